"""Raw tables under `prepare=True`, against a scikit-learn pipeline with an imputer, one-hot encoding and a lasso."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LassoCV
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_squared_error
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import jaxdca
from tests import textbook

from . import data
from .common import report, table


class Study(NamedTuple):
    """The `identifiers` are dropped by hand for the pipeline alone."""

    file: str
    loss: str
    target: Callable[[pd.DataFrame], Any]
    outcomes: list[str]
    identifiers: list[str]


STUDIES = {
    "ames": Study("ames_train.csv", "squared", lambda t: np.log(t.SalePrice), ["SalePrice"], ["Id"]),
    "telco": Study("telco.csv", "logistic", lambda t: t.Churn == "Yes", ["Churn"], ["customerID"]),
    "dataCar": Study("dataCar.csv.gz", "poisson", lambda t: t.numclaims, ["clm", "numclaims", "claimcst0"], []),
    "pbc": Study("pbc.csv", "cox", lambda t: np.column_stack([t.time, t.status == 2]), ["time", "status"], ["id"]),
}


def _error(loss: str, y: np.ndarray, predicted: np.ndarray) -> float:
    if loss == "cox":
        return 2 * textbook.mean_loss("cox", np.log(predicted), y, np.ones(len(y)))[0]
    return {"squared": mean_squared_error, "logistic": log_loss, "poisson": mean_poisson_deviance}[loss](y, predicted)


def _by_pipeline(study: Study, train: pd.DataFrame, y: np.ndarray, test: pd.DataFrame) -> np.ndarray:
    """scikit-learn has no lasso path for the other families, so there the pipeline ends in ours."""
    tables = [each.drop(columns=study.identifiers) for each in (train, test)]
    if "TotalCharges" in train:
        tables = [each.assign(TotalCharges=pd.to_numeric(each.TotalCharges, "coerce")) for each in tables]
    levels = make_pipeline(
        SimpleImputer(strategy="constant", fill_value="missing"),
        OneHotEncoder(handle_unknown="ignore", sparse_output=False),
    )
    columns = make_column_transformer(
        (SimpleImputer(strategy="median"), make_column_selector(dtype_include="number")),
        (levels, make_column_selector(dtype_exclude="number")),
    )
    steps = make_pipeline(columns, StandardScaler()).fit(tables[0])
    X, new = map(steps.transform, tables)
    if study.loss == "squared":
        return LassoCV(cv=KFold(5, shuffle=True, random_state=0)).fit(X, y).predict(new)
    return jaxdca.cross_validate(X, y, loss=study.loss, penalty="l1").predict(new)


def compare(study: Study, seed: int, most_rows: int | None = None) -> tuple[float, float]:
    """Return our error and the pipeline's, on a random quarter of the rows."""
    whole = pd.read_csv(data.locate(study.file))[:most_rows]
    y = np.asarray(study.target(whole), float)
    X = whole.drop(columns=study.outcomes)
    held = np.random.default_rng(seed).permutation(len(X)) % 4 == 0
    ours = jaxdca.cross_validate(X[~held], y[~held], loss=study.loss, penalty="lasso", prepare=True).predict(X[held])
    theirs = _by_pipeline(study, X[~held], y[~held], X[held])
    return _error(study.loss, y[held], ours), _error(study.loss, y[held], theirs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=5)
    seeds = range(parser.parse_args().splits)
    rows = []
    for name, study in STUDIES.items():
        with warnings.catch_warnings(action="ignore"):
            ours, theirs = np.transpose([compare(study, seed) for seed in seeds])
        ratios = ours / theirs
        rows.append([name, f"{ours.mean():.4g}", f"{theirs.mean():.4g}", f"{ratios.min():.3f} to {ratios.max():.3f}"])
    report("tables", table(["study", "prepare=True", "pipeline", "ratio in each split"], rows))


if __name__ == "__main__":
    main()

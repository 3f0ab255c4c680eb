"""`penalty="auto"` against single penalties, on rows that no choice has seen."""

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn import datasets
from sklearn.model_selection import KFold

import jaxdca
from jaxdca import losses, penalties

from .common import report, table
from .data import load, locate
from .prediction import SETTINGS, instance

FOLDS = 10
SINGLES = "lasso", "mild MCP", "strong SCAD", "default MCP", "default SCAD"
Rows = tuple[Any, np.ndarray]
REAL = {
    "riboflavin.npz": "squared", "bardet.npz": "squared", "Prostate.npz": "squared", "cpusmall": "squared",
    "Prostate-GE.mat": "logistic", "Heart.npz": "logistic", "CINA.test": "logistic", "bioChemists.npz": "poisson",
}  # fmt: skip


def nested(X: np.ndarray, y: np.ndarray) -> list[tuple[Rows, Rows]]:
    return [((X[a], y[a]), (X[b], y[b])) for a, b in KFold(FOLDS, shuffle=True, random_state=0).split(X)]


def cases() -> Iterator[tuple[str, str, list[tuple[Rows, Rows]]]]:
    for name, loss in REAL.items():
        X, y = load(name)
        yield name.split(".")[0], loss, nested(X, 1.0 * (y == y.max()) if loss == "logistic" else y)
    yield "breast cancer", "logistic", nested(*datasets.load_breast_cancer(return_X_y=True))
    frame = pd.read_csv(locate("veteran.csv"))
    X = pd.get_dummies(frame.drop(columns=["time", "status"])).to_numpy(float)
    yield "veteran", "cox", nested(X, frame[["time", "status"]].to_numpy(float))
    for loss, (_, _, variances) in SETTINGS.items():
        for variance in variances:
            yield f"{loss}, signal {variance}", loss, nested(*instance(loss, 0, variance)[0][0])
    for variance in SETTINGS["squared"][2]:
        draws = (instance("squared", seed, variance)[0] for seed in range(FOLDS))
        yield f"squared, signal {variance}, fresh rows", "squared", [(train, test) for train, _, test in draws]


def held_out(loss: str, cv: jaxdca.CrossValidation, X: np.ndarray, y: np.ndarray) -> list[float]:
    """Twice the mean loss, the share of wrong classes, and the non-zeros."""
    kind = {"squared": losses.Squared, "logistic": losses.Logistic, "poisson": losses.Poisson, "cox": losses.Cox}[loss]
    value = 2 * float(kind(cv.decision_function(X)[:, None], y)(np.ones(1)))
    return [
        value,
        np.mean(cv.predict_class(X) != y) if loss == "logistic" else np.nan,
        cv.path.n_nonzero[cv.index_best],
    ]


def one_split(loss: str, train: Rows, test: Rows, more: list[Any]) -> tuple[np.ndarray, float, bool]:
    """`held_out` of auto, `SINGLES` and `more`; auto's time over the default's; and whether it kept the lasso."""
    found, seconds = [], []
    for penalty in "auto", "mcp", "scad", *more:
        began = time.perf_counter()
        found.append(jaxdca.cross_validate(*train, loss=loss, penalty=penalty))
        seconds.append(time.perf_counter() - began)
    results = [found[0], *found[0].candidates, *found[1:]]
    return np.array([held_out(loss, cv, *test) for cv in results]), seconds[0] / seconds[1], found[0].penalty == "l1"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the cases whose names hold this text")
    only, rows, text = parser.parse_args().only, [], ""
    warnings.simplefilter("ignore")
    for name, loss, splits in (case for case in cases() if only in case[0]):
        more = [penalties.MCP(gamma=100)] * (name == "Prostate-GE")
        found, costs, kept = map(np.array, zip(*(one_split(loss, *split, more) for split in splits), strict=True))
        means = found.mean(axis=0)
        best = 1 + np.argmin(means[1 : 1 + len(SINGLES), 0])
        behind = (means[:, 0] - means[best, 0]) / (found[:, best, 0].std(ddof=1) / np.sqrt(FOLDS))
        gaps = [f"{behind[i]:.1f}" for i in (1, 4, 0)]
        rows.append(
            [name, SINGLES[best - 1], f"{means[best, 0]:.4g}", *gaps, int(kept.sum()), f"{np.median(costs):.1f}"]
        )
        print(rows[-1], flush=True)
        if more:
            names = ["auto", *SINGLES, "MCP, gamma 100"]
            lines = [[label, f"{a:.3f}", f"{b:.1%}", f"{c:.1f}"] for label, (a, b, c) in zip(names, means, strict=True)]
            text = "\n" + table([name, "deviance", "errors", "non-zeros"], lines)
    header = ["data", "best single", "its loss", "lasso", "default", "auto", "lasso kept", "cost"]
    report("choice", table(header, rows) + text)


if __name__ == "__main__":
    main()

"""How closely each family's coefficients agree with a peer's. It needs glum, and R with glmnet and survival."""

import itertools
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import jaxdca
from tests.textbook import regression

from . import data
from .common import report, table

# file: (features, times, strata)
SURVIVAL = {
    "veteran": (["karno", "age", "diagtime", "trt"], ["time", "status"], "celltype"),
    "lung": (["age", "ph.ecog", "wt.loss"], ["time", "status"], "sex"),
    "stanford_heart": (["age", "year", "transplant"], ["start", "stop", "event"], "surgery"),
}
LAMS = [0.2, 0.05, 0.01]
Row = tuple[str, str, np.ndarray, np.ndarray, float]  # the fit, the peer, our coefficients, theirs, and the bound


def survival_case(name: str, ties: str, everything: bool) -> tuple[Any, Any, dict[str, Any]]:
    """X, y and keywords; with `everything`, strata and weights too."""
    features, times, strata = SURVIVAL[name]
    frame = pd.read_csv(data.locate(f"{name}.csv")).dropna(subset=features)
    frame[times[-1]] = frame[times[-1]] == frame[times[-1]].max()
    more = {"strata": frame[strata], "sample_weight": 0.5 + np.arange(len(frame)) % 4} if everything else {}
    return frame[features], frame[times], {"ties": ties, **more}


def in_r(expression: str, package: str = "glmnet", **arrays: Any) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        for name, values in arrays.items():
            np.savetxt(f"{folder}/{name}", np.asarray(values, float))
        reads = "".join(f"{name} <- drop(as.matrix(read.table('{name}'))); " for name in arrays)
        script = f"library(survival); library({package}); {reads} cat(sprintf('%.17g', {expression}))"
        done = subprocess.run(["Rscript", "-e", script], cwd=folder, check=True, capture_output=True, text=True)
    return np.array(done.stdout.split(), float)


def _unpenalised() -> Iterator[Row]:
    for name, ties, everything in itertools.product(SURVIVAL, ("efron", "breslow"), (False, True)):
        X, y, options = survival_case(name, ties, everything)
        s, w = pd.factorize(options.get("strata", np.zeros(len(X))))[0], options.get("sample_weight", np.ones(len(X)))
        times = ", ".join(f"y[, {j + 1}]" for j in range(y.shape[1]))
        call = f"coef(coxph(Surv({times}) ~ X + strata(s), weights = w, ties = '{ties}', eps = 1e-11))"
        ours = jaxdca.fit_path(X, y, loss="cox", penalty="l1", lams=[0], tol=1e-10, **options).coef[0]
        theirs = in_r(call, X=X, y=y, s=s, w=w)
        yield "unpenalised Cox: three data sets, both ties, strata and weights", "coxph", ours, theirs, 1e-6


def _lasso(X: np.ndarray, y: np.ndarray, **options: Any) -> np.ndarray:
    return jaxdca.fit_path(X, y, penalty="l1", lams=LAMS, standardize=False, tol=1e-10, **options).coef


def _penalised() -> Iterator[Row]:
    from glum import GeneralizedLinearRegressor, NegativeBinomialDistribution, TweedieDistribution

    w, offset = 0.5 + np.arange(200) % 4, np.sin(np.arange(200))
    for loss, y_in_r, family, options in (
        ("cox", "Surv(y[, 1], y[, 2])", "'cox', cox.ties = 'efron'", {"loss": "cox"}),
        ("cox", "Surv(y[, 1], y[, 2])", "'cox', cox.ties = 'breslow'", {"loss": "cox", "ties": "breslow"}),
        ("outputs", "y", "'mgaussian'", {"grouped": True}),
        ("multinomial", "y", "'multinomial', type.multinomial = 'grouped'", {"loss": "multinomial", "grouped": True}),
    ):
        X, y = regression(0, 200, 20, loss)
        fit = f"glmnet(X, {y_in_r}, {family}, weights = w, lambda = lams, standardize = FALSE, thresh = 1e-20)"
        theirs = in_r(f"unlist(lapply(c({fit}$beta), as.matrix))", X=X, y=y, w=w, lams=LAMS)
        ours = _lasso(X, y, sample_weight=w, **options).reshape(3, 20, -1).transpose(2, 0, 1).ravel()
        yield "grouped " * (loss != "cox") + f"lasso, {loss}", "glmnet", ours, theirs, 1e-5
    for loss, peer, own in (
        ("gamma", "gamma", {}),
        ("tweedie", TweedieDistribution(1.3), {"tweedie_power": 1.3}),
        ("negative-binomial", NegativeBinomialDistribution(0.7), {"dispersion": 0.7}),
        ("binomial", "binomial", {}),
    ):
        X, y = regression(0, 200, 20, loss)
        common = {
            "family": peer,
            "l1_ratio": 1,
            "gradient_tol": 1e-10,
            "link": "logit" if loss == "binomial" else "log",
        }
        fits = [GeneralizedLinearRegressor(alpha=lam, **common).fit(X, y, w, offset).coef_ for lam in LAMS]
        yield (
            f"lasso, {loss}",
            "glum",
            _lasso(X, y, loss=loss, sample_weight=w, offset=offset, **own),
            np.array(fits),
            1e-5,
        )


def main() -> None:
    worst: dict[tuple[str, str, float], float] = {}
    for fit, peer, ours, theirs, bound in itertools.chain(_unpenalised(), _penalised()):
        worst[fit, peer, bound] = max(worst.get((fit, peer, bound), 0), np.max(abs(ours - theirs)))
    rows = [[fit, peer, f"{error:.0e}"] for (fit, peer, _), error in worst.items()]
    report("agreement", table(["fit", "peer", "largest difference of a coefficient"], rows))
    sys.exit(any(not error <= bound for (_, _, bound), error in worst.items()))


if __name__ == "__main__":
    main()

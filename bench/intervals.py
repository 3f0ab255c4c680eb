"""The intervals against statsmodels and R's coxph where columns are few, and against hidimstat where they are many."""

import argparse
import itertools
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import jaxdca

from . import data
from .agreement import SURVIVAL, in_r, survival_case
from .common import median_time, report, table, two_processes
from .coverage import FAMILIES, KINDS, Setting, draw, kinds_of

Pair = tuple[str, jaxdca.Intervals, np.ndarray, np.ndarray]  # the peer, ours, and its estimates and standard errors
WIDTHS = Setting("squared", rows=150, columns=200)
TIMED = Setting("squared", rows=200, columns=2000)


def pension() -> tuple[np.ndarray, np.ndarray]:
    """Return the treatment with all monomials of nine controls up to degree 3, and the households' assets."""
    from sklearn.preprocessing import PolynomialFeatures

    frame = pd.read_csv(data.locate("pension.csv"))
    controls = frame[["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]].astype(float)
    monomials = PolynomialFeatures(3, include_bias=False).fit_transform(controls)
    return np.column_stack([frame.e401, monomials]), frame.net_tfa.to_numpy()


def _generalised() -> Iterator[Pair]:
    import statsmodels.api as sm

    log = sm.families.links.Log()
    families = sm.families.Gaussian(), sm.families.Binomial(), sm.families.Poisson(), sm.families.Gamma(log)
    for loss, family in zip(FAMILIES, [*families, sm.families.Tweedie(log, 1.5)], strict=False):
        X, y, _, options = draw(Setting(loss, rows=3000, columns=8), 0)
        rng = np.random.default_rng(0)
        for everything in False, True:
            weights = rng.uniform(0.5, 2, len(y)) if everything else None
            offset = rng.normal(0, 0.2, len(y)) if everything else None
            groups = rng.integers(300, size=len(y)) if everything else None
            how = {"cov_type": "cluster", "cov_kwds": {"groups": groups}} if everything else {"cov_type": "HC0"}
            theirs = sm.GLM(1.0 * y, sm.add_constant(X), family, offset, var_weights=weights).fit(**how)
            ours = jaxdca.intervals(X, y, sample_weight=weights, offset=offset, groups=groups, **options)
            yield f"statsmodels: {loss}, 3000 x 8", ours, theirs.params[1:], theirs.bse[1:]


def _survival() -> Iterator[Pair]:
    X, y, _, _ = draw(Setting("cox", rows=3000, columns=8), 0)
    y[:, 0] = np.ceil(20 * y[:, 0])
    for name, ties, everything in itertools.product(["3000 x 8", *SURVIVAL], ("efron", "breslow"), (False, True)):
        rows = np.arange(len(X))
        case = X, y, {"ties": ties} | ({"strata": rows % 3, "sample_weight": 0.5 + rows % 4} if everything else {})
        features, times, options = survival_case(name, ties, everything) if name in SURVIVAL else case
        rows = np.arange(len(features))
        arrays = {"s": pd.factorize(options.get("strata", 0 * rows))[0], "w": options.get("sample_weight", rows**0)}
        groups = rows // 2 if everything else rows
        surv = ", ".join(f"y[, {j + 1}]" for j in range(times.shape[1]))
        fit = f"coxph(Surv({surv}) ~ X + strata(s), weights = w, ties = '{ties}', cluster = g)"
        theirs = in_r(
            f"{{f <- {fit}; c(coef(f), sqrt(diag(f$var)))}}", "survival", X=features, y=times, g=groups, **arrays
        )
        ours = jaxdca.intervals(features, times, loss="cox", groups=groups if everything else None, **options)
        size = f", {len(rows)} x {features.shape[1]}" if name in SURVIVAL else ""
        yield f"coxph: {name}{size}", ours, *np.split(theirs, 2)


def agreement() -> tuple[str, bool]:
    worst: dict[str, np.ndarray] = {}
    for peer, ours, estimate, stderr in itertools.chain(_generalised(), _survival()):
        ends = np.maximum(abs(ours.lower - estimate + 1.96 * stderr), abs(ours.upper - estimate - 1.96 * stderr))
        gaps = np.max([abs(ours.estimate - estimate) / stderr, ends / stderr], axis=1)
        worst[peer] = np.maximum(worst.get(peer, 0), gaps)
    rows = [[peer, f"{gaps[0]:.0e}", f"{gaps[1]:.3f}"] for peer, gaps in worst.items()]
    effect = jaxdca.intervals(*pension(), columns=[0])
    text = table(["peer", "estimates differ by, in standard errors", "ends differ by"], rows)
    text += f"\npension: e401 has the effect {effect.estimate[0]:.0f}, with the standard error {effect.stderr[0]:.0f}\n"
    return text, all(gaps.max() <= 0.1 for peer, gaps in worst.items() if "3000" in peer)


def _hidimstat(X: np.ndarray, y: np.ndarray, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    import hidimstat

    model = hidimstat.DesparsifiedLasso(**options)
    model.fit_importance(X, y)
    return model.confidence_bound_min_, model.confidence_bound_max_


def _one_draw(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the masks of `KINDS`, and for each method the errors and half widths."""
    from sklearn.linear_model import Lasso

    X, y, coef, _ = draw(WIDTHS, seed)
    ours = jaxdca.intervals(X, y)
    nodewise = Lasso(np.sqrt(np.log(WIDTHS.columns) / WIDTHS.rows))
    tuned = _hidimstat(X, y, model_x=nodewise, dof_ajdustement=True)
    lower, upper = np.stack([(ours.lower, ours.upper), _hidimstat(X, y), tuned], axis=1)
    return np.array(kinds_of(coef)), abs((lower + upper) / 2 - coef), (upper - lower) / 2


def widths(draws: int) -> str:
    """A method's intervals are all stretched alike, until they cover 95% of each kind of coefficient."""
    with two_processes() as pool:
        kinds, errors, reaches = map(np.hstack, zip(*pool.map(_one_draw, range(draws)), strict=True))
    rows = []
    for name, error, reach in zip(["jaxdca", "hidimstat", "hidimstat, tuned"], errors, reaches, strict=True):
        covered = [f"{100 * np.mean(error[kind] <= reach[kind]):.1f}" for kind in kinds]
        stretch = max(np.quantile((error / reach)[kind], 0.95) for kind in kinds)
        rows.append([name, *covered, f"{2 * reach.mean():.3f}", f"{2 * stretch * reach.mean():.3f}"])
    return table(["method", *KINDS, "mean width", "width for 95% of each"], rows)


def times() -> str:
    X, y, _, _ = draw(TIMED, 0)
    ours = median_time(lambda: jaxdca.intervals(X, y), 3)
    began = time.perf_counter()
    _hidimstat(X, y, n_jobs=2)
    return f"all columns of {TIMED}: {ours:.2f} s, and {time.perf_counter() - began:.1f} s for hidimstat on two cores\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=200, help="for the widths")
    draws = parser.parse_args().draws
    text, agrees = agreement()
    print(text, file=sys.stderr, flush=True)
    report("intervals", "\n".join([text, widths(draws), times()]))
    sys.exit(0 if agrees else "some interval on many rows is over a tenth of a standard error from its peer's")


if __name__ == "__main__":
    main()

"""Random problems against an independent optimality check. It fails if any certificate is false.

Shapes come from a short list, so that thousands of problems share a few compiled programs.
"""

import argparse
import functools
import itertools
import sys
import warnings
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

import jaxdca
from jaxdca import constraints
from jaxdca.regression.table.response import LOSSES
from jaxdca.regression.table.terms import PENALTIES
from jaxdca.tracing.process import double_precision
from tests import textbook

from .common import report, table

SHAPES, LARGE = ((40, 8), (12, 24)), ((600, 110), (80, 820))
FAMILIES = [*LOSSES, "outputs"]  # that is least squares with three
_FIRST_ROWS = {  # so that an optimum exists
    "logistic": [0, 1, 0], "multinomial": [0, 1, 2], "binomial": [0.2, 1, 0], "cox": [[1, 1], [2, 0], [2, 1]],
} | dict.fromkeys(("poisson", "tweedie", "negative-binomial"), [1, 0, 2])  # fmt: skip


@dataclass(frozen=True)
class Case:
    """A random problem. Everything but the first five fields follows from the seed."""

    loss: str
    penalty: str
    shape: tuple[int, int]
    dtype: type
    bounded: bool
    seed: int

    @property
    def options(self) -> dict[str, Any]:
        """The name of the loss, and its own keywords."""
        strata = {"strata": np.arange(self.shape[0]) // 3 % (1 + self.seed % 3)} if self.loss == "cox" else {}
        return {"loss": self.loss.replace("outputs", "squared"), **textbook.needs(self.loss), **strata}

    def draw(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.random.Generator]:
        """X, y and weights: scales over many decades, with duplicate, empty or thinned columns."""
        rng, (n, p) = np.random.default_rng(self.seed), self.shape
        X, y = textbook.regression(self.seed, n, p, self.loss)
        X *= rng.random((n, p)) < rng.choice([0.3, 1])
        X[:, -1] = [X[:, -1], X[:, 0], 0 * X[:, 0], X[:, 1] + 1e-3 * X[:, -1]][rng.integers(4)]
        X *= 10 ** (rng.uniform(-3, 3) + rng.choice([0, 2]) * rng.uniform(-1, 1, p))
        weights = np.ones(n) if rng.random() < 0.5 else rng.integers(0, 4, n).astype(float)
        weights[:3], y[:3] = 1, _FIRST_ROWS.get(self.loss, y[:3])
        y = y * 10 ** rng.uniform(-3, 3) if self.loss in ("squared", "outputs", "gamma", "tweedie") else y
        if self.loss == "cox" and self.shape[0] < self.shape[1]:  # late entry
            y = np.column_stack([np.floor(y[:, 0] * rng.random(n) * (np.arange(n) > 2)), y])
        return X.astype(self.dtype), y.astype(self.dtype), weights.astype(self.dtype), rng


def check_solve(case: Case, path: bool = False) -> tuple[list[int], list[str]]:
    """The status of `solve` on the case, or those of a short `path`, and what is wrong with the answer."""
    X, y, w, rng = case.draw()
    exact, outputs = X.astype(float), (3,) if case.loss in ("multinomial", "outputs") else ()
    kind = LOSSES[(own := case.options).pop("loss")]

    def loss_at(x: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            value, slope = textbook.mean_loss(case.loss, exact @ x, y.astype(float), w.astype(float), own.get("strata"))
            return value, exact.T @ slope

    scale = np.max(abs(loss_at(np.zeros((X.shape[1], *outputs)))[1]))
    lam, size = float(case.dtype(scale * 10 ** rng.uniform(-2, 0.1))), float(case.dtype(1 / np.max(abs(X))))
    bounds = (0, 4 * size) if case.bounded else (-np.inf, np.inf)
    x0 = np.clip(rng.choice([0, size]) * rng.standard_normal((X.shape[1], *outputs)), *bounds).astype(case.dtype)
    with double_precision():
        loss, box = kind(X, y, sample_weight=w, **own), constraints.Box(*bounds)
        penalty, options = PENALTIES[case.penalty](lam), {"x0": x0, "constraint": box if case.bounded else None}
        lams = lam * np.array([4, 2.5, 1.5, 1] if path else [1], case.dtype)
        sol = (
            jaxdca.solve_path(loss, penalty, lams, batch_size=2, **options)
            if path
            else jaxdca.solve(loss, penalty, **options)
        )
    statuses, x0, faults = np.ravel(sol.status).tolist(), x0.astype(float), []
    tol, eps = 1e-8 if case.dtype == np.float64 else 1e-5, np.finfo(case.dtype).eps
    for i, x in enumerate(np.asarray(sol.x, float).reshape(-1, *x0.shape)):
        (value, gradient), lam = loss_at(x), float(lams[i])
        if statuses[i] == 0 and not textbook.violation(case.penalty, x, gradient, lam, *bounds) <= 1.1 * tol * scale:
            faults.append("false certificate")
        first = loss_at(x0)[0] + textbook.penalty_value(case.penalty, x0, lam)
        if not value + textbook.penalty_value(case.penalty, x, lam) <= first + 100 * eps * (abs(first) + 1):
            faults.append("the objective rose")
    return statuses, faults


def check_working_sets(case: Case) -> tuple[list[int], list[str]]:
    """`solve_path` on a problem that is large enough for them."""
    return check_solve(replace(case, shape=LARGE[SHAPES.index(case.shape)]), path=True)


def check_fit_path(case: Case) -> tuple[list[int], list[str]]:
    """The statuses of a path of five lambdas, and what is wrong with it."""
    X, y, w, rng = case.draw()
    options: dict[str, Any] = {
        **case.options,
        "penalty": case.penalty,
        "sample_weight": w,
        "standardize": rng.random() < 0.7,
        "fit_intercept": rng.random() < 0.8,
        "l1_ratio": rng.choice([1, 1, 0.5]),
        "bounds": (0, float(case.dtype(4 / np.max(abs(X))))) if case.bounded else None,
    }
    given = scipy.sparse.csr_array(X) if rng.random() < 0.3 else X
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxdca.ConvergenceWarning)
        warnings.simplefilter("ignore", jaxdca.SeparationWarning)
        path = jaxdca.fit_path(given, y, n_lams=5, lam_ratio=0.03, **options)
    violations = textbook.check_path(path, X, y, **options)[0]
    scale = textbook.null_gradient(X, y, **options | {"loss": case.loss})
    tol = 1e-6 if case.dtype == np.float64 else 1e-4
    faults = ["false certificate"] * bool(np.any(path.converged & ~(violations <= 1.1 * tol * scale)))
    return path.status.tolist(), faults + ["not finite"] * (not np.isfinite(path.coef).all())


def _family(i: int, per_kind: int) -> dict[tuple[str, str], Counter[Any]]:
    """For each level and dtype, how often each status and fault occurred."""
    counts: defaultdict[tuple[str, str], Counter[Any]] = defaultdict(Counter)
    seeds = itertools.count(3 * i * len(PENALTIES) * per_kind)
    for j, penalty in enumerate(PENALTIES):
        # A Latin square: every loss and every penalty meets both shapes, both dtypes and bounds.
        kind = SHAPES[(i + j) % 2], (np.float64, np.float32)[(i + j // 2) % 3 == 0], (2 * i + j) % 4 == 1
        for check, _ in itertools.product((check_solve, check_working_sets, check_fit_path), range(per_kind)):
            statuses, faults = check(case := Case(FAMILIES[i], penalty, *kind, next(seeds)))
            found = counts[check.__name__.removeprefix("check_"), case.dtype.__name__]
            found.update(["problems", *statuses, *faults, *["faulty"] * bool(faults)])
            if faults or any(statuses):
                print(check.__name__, case, statuses, *faults, file=sys.stderr, flush=True)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--per-kind", type=int, default=40, help="problems of each kind, at each level")
    one = functools.partial(_family, per_kind=parser.parse_args().per_kind)
    counts: defaultdict[tuple[str, str], Counter[Any]] = defaultdict(Counter)
    # One process could not hold all the compiled programs.
    with ProcessPoolExecutor(2, max_tasks_per_child=1) as pool:
        for found in pool.map(one, reversed(range(len(FAMILIES)))):
            for key, counter in found.items():
                counts[key].update(counter)
    columns = ["problems", *jaxdca.Status, "false certificate"]
    rows = [
        [level.replace("working_sets", "solve_path").join("``"), dtype, *(found[c] for c in columns)]
        for (level, dtype), found in sorted(counts.items())
    ]
    report("sweep", table(["level", "dtype", *(getattr(c, "label", c) for c in columns)], rows))
    sys.exit(any(found["faulty"] for found in counts.values()))


if __name__ == "__main__":
    main()

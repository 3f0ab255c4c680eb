"""Random problems against an independent optimality check. It fails if any certificate is false.

Shapes come from a short list, so that thousands of problems share a few compiled programs.
"""

import argparse
import contextlib
import functools
import itertools
import sys
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import scipy.sparse

import jaxdca
from jaxdca import constraints, penalties
from jaxdca.regression.host.eager.working_set import WorkingSet
from jaxdca.regression.many import squares
from jaxdca.regression.table import terms
from jaxdca.regression.table.response import LOSSES
from jaxdca.tracing.process import double_precision
from tests import textbook

from .common import report, table

SHAPES, LARGE = ((40, 8), (12, 24)), ((600, 110), (80, 820))
# The last is least squares with three outputs. The losses with kinks are in `sweep_multipliers`.
FAMILIES = [*(name for name, kind in LOSSES.items() if kind.is_smooth), "outputs"]
ON_GROUPS = {"group-l1": penalties.GroupLasso, "group-mcp": penalties.GroupMCP, "group-scad": penalties.GroupSCAD}
PENALTIES = [*terms.PENALTIES, *ON_GROUPS]
_FIRST_ROWS = {  # so that an optimum exists
    "logistic": [0, 1, 0], "multinomial": [0, 1, 2], "binomial": [0.2, 1, 0], "cox": [[1, 1], [2, 0], [2, 1]],
} | dict.fromkeys(("poisson", "tweedie", "negative-binomial"), [1, 0, 2])  # fmt: skip


class Outcome(NamedTuple):
    statuses: list[int]
    faults: list[str]
    hessians: frozenset[str] = frozenset()  # the forms that the host route used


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

    @property
    def groups(self) -> np.ndarray | None:
        """Scattered groups of unequal size, about three columns in the mean."""
        p = self.shape[1]
        return np.random.default_rng([self.seed, 1]).integers(p // 3, size=p) if self.penalty in ON_GROUPS else None

    @property
    def formula(self) -> str:
        return self.penalty.removeprefix("group-")

    def make_penalty(self, lam: float = 1.0) -> Any:
        return terms.PENALTIES[self.penalty](lam) if self.groups is None else ON_GROUPS[self.penalty](lam, self.groups)

    def bounds(self, X: np.ndarray) -> tuple[float, float] | None:
        """No box but the non-negative one has an exact prox with groups."""
        return (0, float(self.dtype(4 / np.max(abs(X))))) if self.bounded and self.groups is None else None

    def draw(self, density: float | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.random.Generator]:
        """X, y and weights: scales over many decades, with duplicate, dead or thinned columns, and zero weights."""
        rng, (n, p) = np.random.default_rng(self.seed), self.shape
        X, y = textbook.regression(self.seed, n, p, self.loss)
        X *= rng.random((n, p)) < (np.where(np.arange(p) < 3, 0.2, density) if density else rng.choice([0.3, 1]))
        X[:, -1] = [X[:, -1], X[:, 0], 0 * X[:, 0], X[:, 1] + 1e-3 * X[:, -1]][rng.integers(4)]
        weights = np.ones(n) if rng.random() < 0.5 else rng.integers(0, 4, n).astype(float)
        weights[:3], y[:3] = 1, _FIRST_ROWS.get(self.loss, y[:3])
        dead = (rng.random(p) < rng.choice([0, 0.2])) & (np.arange(p) > 2)
        X[np.ix_(weights > 0, dead)] = 0  # as a level is in a fold that lacks it
        X *= 10 ** (rng.uniform(-3, 3) + rng.choice([0, 2]) * rng.uniform(-1, 1, p))
        y = y * 10 ** rng.uniform(-3, 3) if self.loss in ("squared", "outputs", "gamma", "tweedie") else y
        if self.loss == "cox" and self.shape[0] < self.shape[1]:  # late entry
            y = np.column_stack([np.floor(y[:, 0] * rng.random(n) * (np.arange(n) > 2)), y])
        return X.astype(self.dtype), y.astype(self.dtype), weights.astype(self.dtype), rng


def check_solve(case: Case, path: bool = False, n_targets: int = 1) -> Outcome:
    """`solve` on the case, or a short `path`. Further targets are the first plus noise, in one `vmap` with it."""
    X, y, w, rng = case.draw()
    exact, outputs = X.astype(float), (3,) if case.loss in ("multinomial", "outputs") else ()
    kind = LOSSES[(own := case.options).pop("loss")]

    def loss_at(x: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            value, slope = textbook.mean_loss(case.loss, exact @ x, y.astype(float), w.astype(float), own.get("strata"))
            return value, exact.T @ slope

    def scale_of(y: np.ndarray) -> float:
        return np.max(abs(loss_at(np.zeros((X.shape[1], *outputs)), y)[1]))

    lam, size = float(case.dtype(scale_of(y) * 10 ** rng.uniform(-2, 0.1))), float(case.dtype(1 / np.max(abs(X))))
    bounds = case.bounds(X) or (-np.inf, np.inf)
    x0 = np.clip(rng.choice([0, size]) * rng.standard_normal((X.shape[1], *outputs)), *bounds).astype(case.dtype)
    lams = lam * np.array([4, 2.5, 1.5, 1] if path else [1], case.dtype)
    noises = [rng.random() * y.std() * rng.standard_normal(len(y)) for _ in range(n_targets - 1)]
    targets = [y, *(y + noise.astype(y.dtype) for noise in noises)]

    def solve(y: Any) -> jaxdca.Solution:
        loss, penalty = kind(X, y, sample_weight=w, **own), case.make_penalty(lam)
        options = {"x0": x0, "constraint": case.bounds(X) and constraints.Box(*bounds)}
        if path:
            return jaxdca.solve_path(loss, penalty, lams, batch_size=2, **options)
        return jaxdca.solve(loss, penalty, **options)

    with double_precision():
        sol = jax.vmap(solve)(np.array(targets)) if n_targets > 1 else solve(y)
    statuses, start, faults = np.ravel(sol.status).tolist(), x0.astype(float), []
    tol, eps = 1e-8 if case.dtype == np.float64 else 1e-5, np.finfo(case.dtype).eps
    found = np.asarray(sol.x, float).reshape(-1, *x0.shape)
    for (y, lam), x, status in zip(itertools.product(targets, lams.tolist()), found, statuses, strict=True):
        value, gradient = loss_at(x, y)
        violation = textbook.violation(case.formula, x, gradient, lam, *bounds, groups=case.groups)
        if status == 0 and not violation <= 1.1 * tol * scale_of(y):
            faults.append("false certificate")
        first = loss_at(start, y)[0] + textbook.penalty_value(case.formula, start, lam, case.groups)
        last = value + textbook.penalty_value(case.formula, x, lam, case.groups)
        if not last <= first + 100 * eps * (abs(first) + 1):
            faults.append("the objective rose")
    return Outcome(statuses, faults)


def _large(case: Case) -> Case:
    return replace(case, shape=LARGE[SHAPES.index(case.shape)])


def check_working_sets(case: Case) -> Outcome:
    """`solve_path` on a problem that is large enough for them."""
    return check_solve(_large(case), path=True)


def check_targets(case: Case) -> Outcome:
    """`vmap` of `solve_path` over enough targets of least squares for them to share a Gram matrix."""
    return check_solve(_large(case), path=True, n_targets=128)


@contextlib.contextmanager
def _hessians_used() -> Iterator[set[str]]:
    seen, update = set[str](), WorkingSet.update

    def noting(ws: WorkingSet, wanted: np.ndarray) -> None:
        update(ws, wanted)
        seen.add("rounded " * bool(ws.hessian.rounded) + type(ws.hessian).__name__)

    with mock.patch.object(WorkingSet, "update", noting):
        yield seen


def check_fit_path(
    case: Case, density: float | None = None, fit: Callable[..., jaxdca.Path] = jaxdca.fit_path, **fixed: Any
) -> Outcome:
    """A path of five lambdas. With a `density`, X is sparse. The `fixed` options replace those that are drawn."""
    X, y, w, rng = case.draw(density)
    options: dict[str, Any] = {
        **case.options,
        "sample_weight": w,
        "standardize": rng.random() < 0.7,
        "fit_intercept": rng.random() < 0.8,
        "l1_ratio": rng.choice([1, 1, 0.5]),
        "bounds": case.bounds(X),
        "lam_ratio": 0.03,
        **fixed,
    }
    is_sparse = rng.random() < 0.3 and "route" not in fixed  # each pattern of zeros would be a program of its own
    given = scipy.sparse.csr_array(X) if density or is_sparse else X
    with warnings.catch_warnings(), _hessians_used() as hessians:
        warnings.simplefilter("ignore", jaxdca.ConvergenceWarning)
        warnings.simplefilter("ignore", jaxdca.SeparationWarning)
        path = fit(given, y, penalty=case.make_penalty(), n_lams=5, **options)
    violations = textbook.check_path(path, X, y, penalty=case.formula, groups=case.groups, **options)[0]
    scale = textbook.null_gradient(X, y, **options | {"loss": case.loss})
    tol = options.get("tol", 1e-6 if case.dtype == np.float64 else 1e-4)
    faults = ["false certificate"] * bool(np.any(path.converged & ~(violations <= 1.1 * tol * scale)))
    faults += ["not finite"] * (not np.isfinite(path.coef).all())
    return Outcome(path.status.tolist(), faults, frozenset(hessians))


def check_many(case: Case) -> Outcome:
    """One of several targets of least squares on a Gram matrix. Every other case is loose enough to run in float32."""

    def last_of_many(X: Any, y: np.ndarray, **options: Any) -> jaxdca.Path:
        Y = np.column_stack([y[::-1], 1e3 * np.roll(y, 1), y])
        with mock.patch.object(squares, "LEAST_FITS", 1):
            return jaxdca.fit_many(X, Y, **options)[-1]

    return check_fit_path(_large(case), fit=last_of_many, **({"tol": 1e-4} if case.seed % 2 else {}))


def check_large_gram(case: Case) -> Outcome:
    """A ridge share keeps enough columns in the model for a Gram matrix in float32."""
    return check_fit_path(replace(case, shape=(300, 400)), l1_ratio=0.1, standardize=True, lam_ratio=0.01)


def check_products(case: Case) -> Outcome:
    """A sparse table that is large enough for products with the columns to be chosen over a Gram matrix."""
    return check_fit_path(replace(case, shape=(4200, 1100)), density=0.003, standardize=True)


def check_device(case: Case) -> Outcome:
    """The device route, on a table that is large enough for its working sets."""
    return check_fit_path(_large(case), route="device", fit_intercept=True)


LEVELS = {
    "`solve`": check_solve,
    "`solve_path`": check_working_sets,
    "`vmap(solve_path)`": check_targets,
    "`fit_many`": check_many,
    "`fit_path`": check_fit_path,
    "`fit_path`, large Gram matrix": check_large_gram,
    "`fit_path`, products": check_products,
    "`fit_path`, device route": check_device,
}
Counts = dict[tuple[str, str], Counter[Any]]


def _kind(indices: tuple[int, int], per_kind: int) -> Counts:
    """For one family and penalty: at each level, how often each status and fault occurred."""
    (i, j), counts = indices, defaultdict[tuple[str, str], Counter[Any]](Counter)
    seeds = itertools.count(len(LEVELS) * per_kind * (i * len(PENALTIES) + j))
    # A Latin square: every loss and every penalty meets both shapes, both dtypes and bounds.
    kind = SHAPES[(i + j) % 2], (np.float64, np.float32)[(i + j // 2) % 3 == 0], (2 * i + j) % 4 == 1
    for (level, check), _ in itertools.product(LEVELS.items(), range(per_kind)):
        if check in (check_targets, check_many) and FAMILIES[i] != "squared":
            continue
        statuses, faults, hessians = check(case := Case(FAMILIES[i], PENALTIES[j], *kind, next(seeds)))
        reached = {"rounded": hessians & {"rounded Gram", "rounded Repeated"}, "products": "Products" in str(hessians)}
        found = counts[level, case.dtype.__name__]
        found.update(["problems", *statuses, *faults, *["faulty"] * bool(faults), *filter(reached.get, reached)])
        if faults or any(statuses):
            print(check.__name__, case, statuses, *faults, file=sys.stderr, flush=True)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--per-kind", type=int, default=4, help="problems of each kind, at each level")
    parser.add_argument("--every", type=int, default=1, metavar="K", help="pair each family with one penalty in K")
    args = parser.parse_args()
    one = functools.partial(_kind, per_kind=args.per_kind)
    kinds = [pair for pair in np.ndindex(len(FAMILIES), len(PENALTIES)) if sum(pair) % args.every == 0]
    counts: defaultdict[tuple[str, str], Counter[Any]] = defaultdict(Counter)
    # One process could not hold all the compiled programs.
    with ProcessPoolExecutor(2, max_tasks_per_child=1) as pool:
        for found in pool.map(one, kinds):
            for key, counter in found.items():
                counts[key].update(counter)
    columns = ["problems", "rounded", "products", *list(jaxdca.Status)[:5], "false certificate"]
    rows = [[*key, *(found[c] for c in columns)] for key, found in sorted(counts.items())]
    report("sweep", table(["level", "dtype", *(getattr(c, "label", c) for c in columns)], rows))
    sys.exit(any(found["faulty"] for found in counts.values()))


if __name__ == "__main__":
    main()

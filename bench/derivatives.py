"""Gradients of a held-out loss against finite differences, over every loss, penalty and constraint.

It fails on a NaN or an error above 1%, wherever the differences on the left and on the right agree with each other.
"""

import argparse
import functools
import itertools
import multiprocessing
import sys
from collections import Counter, defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxdca
from jaxdca import constraints, losses, penalties
from jaxdca.regression.table.response import LOSSES
from jaxdca.tracing.process import double_precision
from tests import catalogue, textbook

from .common import report, table

FAMILIES = [*(name for name in LOSSES if name not in textbook.KINKED), "outputs", "rowwise", "kl"]
COLUMNS = "plain", "duplicate", "one-hot"
SMALL = 80, 12
LARGE = 600, 120  # This one gets working sets.
STEP = 1e-5
AGREEMENT = 2e-3
ALLOWED = 0.01
MORE_PENALTIES: dict[str, Callable[[Any], Any]] = {
    "Analysis": lambda lam: penalties.Analysis(functools.partial(jnp.diff, n=2), penalties.L1(lam / 4)),
    "Sum": lambda lam: penalties.L1(lam / 4) + penalties.TotalVariation(lam / 4),
    "SparseGroupLasso": lambda lam: penalties.SparseGroupLasso(lam, np.arange(SMALL[1]) // 3),
}
MORE_CONSTRAINTS = {
    "Linear": constraints.Linear(np.cos(np.outer([0, 1, 2], np.arange(SMALL[1]))), [1, -0.1, -0.1], [1, 0.1, 0.1]),
    "Ball": constraints.Ball(0.5),
}


class Kind(NamedTuple):
    """Problems that share their compiled programs."""

    loss: str
    penalty: str
    constraint: str
    shape: tuple[int, int]
    centred: bool  # It has `fit_intercept` and `standardize`.


class Table(NamedTuple):
    """The first half of the rows is fitted, and the second is held out. `ways` has a direction for each parameter."""

    X: Any
    y: Any
    ways: Any
    lam: Any


def _can_be_kept(penalty: str, constraint: str) -> bool:
    return constraint == "None" if penalty.startswith("Spectral") else catalogue.is_exact(penalty, constraint)


def kinds() -> list[Kind]:
    """Return each penalty with each constraint that it takes. The losses go round."""
    pairs = itertools.product(catalogue.CONSTRAINTS, [*catalogue.PENALTIES, *catalogue.ON_MATRICES])
    found = []
    for i, (constraint, penalty) in enumerate(pair for pair in pairs if _can_be_kept(*pair[::-1])):
        loss = FAMILIES[i % len(FAMILIES)]
        if loss == "kl" and constraint != "NonNegative":
            loss = "squared"
        is_vector = penalty in catalogue.PENALTIES
        is_large = is_vector and i % 3 == 0 and not penalty.startswith("Total")
        centred = is_vector and loss != "kl" and i % 4 < 3 and (constraint != "Box" or not penalty.startswith("Total"))
        found.append(Kind(loss, penalty, constraint, LARGE if is_large else SMALL, centred))
    # These go through the method of multipliers, but for the ball and the sparse group lasso.
    found += [Kind(loss, penalty, "None", SMALL, True) for loss in textbook.KINKED for penalty in ("L1", "GroupLasso")]
    found += [Kind("logistic", penalty, "None", SMALL, False) for penalty in MORE_PENALTIES]
    found += [Kind("squared", "L1", constraint, SMALL, False) for constraint in MORE_CONSTRAINTS]
    return found


def draw(kind: Kind, seed: int, dtype: type) -> Table:
    n, p = kind.shape
    rng = np.random.default_rng([seed, 1])
    family = {"rowwise": "squared", "kl": "poisson"}.get(kind.loss, kind.loss)
    X, y = textbook.regression(seed, 2 * n, p, family)
    columns = COLUMNS[seed % len(COLUMNS)]
    if columns == "duplicate":
        X[:, -3:] = X[:, :3]
    if columns == "one-hot":  # There are three factors with all their levels, and so several dependent columns.
        levels = [np.argsort(np.argsort(X[:, j])) * count // len(X) for j, count in enumerate((2, 3, 4))]
        X[:, :9] = np.hstack([np.eye(level.max() + 1)[level] for level in levels])
    if kind.loss == "kl":
        X = (abs(X) + 0.1) / n
        y = (y + 0.5) / n
    ways = rng.uniform(-1, 1, (3, n))
    if kind.centred and columns == "one-hot":  # Rows of other sizes would tell the intercept from the levels.
        ways[1] = 0
    share = 10 ** rng.uniform(-2, -0.7)
    return Table(*(np.asarray(part, dtype) for part in (X, y, ways, share * (X.std() + 0.1))))


def _loss(name: str, X: Any, y: Any, **options: Any) -> Any:
    if name == "rowwise":
        return losses.Rowwise(X, y, lambda u, b: jnp.hypot(1, u - b), **options)
    own = {"n_classes": 3} if name == "multinomial" else textbook.needs(name)
    return (LOSSES | {"outputs": losses.Squared, "kl": losses.KullbackLeibler})[name](X, y, **own, **options)


def _penalty(kind: Kind, lam: Any) -> Any:
    if kind.penalty in MORE_PENALTIES:
        return MORE_PENALTIES[kind.penalty](lam)
    if kind.penalty.startswith("Group"):
        return getattr(penalties, kind.penalty)(lam, np.arange(kind.shape[1]) // 3)
    return (catalogue.PENALTIES | catalogue.ON_MATRICES)[kind.penalty][0](lam)


def held_out_loss(kind: Kind, theta: Any, data: Table, x0: Any = None, tol: Any = None) -> tuple[Any, Any]:
    """The parameters move lambda, the weights, the sizes of the rows and the offset."""
    n = kind.shape[0]
    outputs = (3,) if kind.loss in ("multinomial", "outputs") else ()
    weights, sizes, offset = theta[1:, None] * data.ways
    if outputs:
        offset = offset[:, None] * jnp.array([[1, 0, -1]], offset.dtype)
    options = {"sample_weight": 1 + weights, "offset": offset / n if kind.loss == "kl" else offset}
    train = _loss(kind.loss, data.X[:n] * (1 + sizes[:, None]), data.y[:n], **options)
    shape = kind.shape[1], *outputs
    loss = train
    if kind.penalty in catalogue.ON_MATRICES:
        loss = lambda x: train(x.reshape(shape))  # noqa: E731
        x0 = jnp.reshape(train.start(), (4, -1)) if x0 is None else x0
    constraint: Any = (catalogue.CONSTRAINTS | MORE_CONSTRAINTS)[kind.constraint]
    penalty = _penalty(kind, data.lam * (1 + theta[0]))
    centred = dict.fromkeys(("fit_intercept", "standardize"), kind.centred)
    sol = jaxdca.solve(loss, penalty, x0, constraint=constraint, tol=tol, **centred)  # type: ignore[arg-type]
    intercept = jnp.broadcast_to(sol.intercept, (n, *outputs))
    return _loss(kind.loss, data.X[n:], data.y[n:], offset=intercept)(sol.x.reshape(shape)), sol


def _both_modes(kind: Kind, data: Table) -> tuple[Any, ...]:
    theta = jnp.zeros(4, data.X.dtype)
    value, forward, sol = jax.linearize(lambda theta: held_out_loss(kind, theta, data), theta, has_aux=True)
    backward = jax.linear_transpose(forward, theta)(jnp.ones_like(value))[0]
    return value, sol, jnp.stack([jax.vmap(forward)(jnp.eye(4, dtype=theta.dtype)), backward])


def _differences(exact: Callable[..., Any], data: Table, x0: Any, value: float) -> np.ndarray | None:
    """Return central differences in float64, or `None` unless they belong to this solution and agree on both sides."""
    data = Table(*(np.asarray(part, float) for part in data))
    middle, sol = exact(np.zeros(4), data, np.asarray(x0, float), 1e-12)
    sides = [[exact(way * STEP * e, data, sol.x, 1e-12) for e in np.eye(4)] for way in (-1, 1)]
    left, right = np.array([[found[0] - middle for found in side] for side in sides]) * [[-1 / STEP], [1 / STEP]]
    is_exact = all(found[1].residual < 1e-10 for side in sides for found in side)
    agree = np.linalg.norm(left - right) <= AGREEMENT * np.linalg.norm(left) + 1e-9
    return (left + right) / 2 if is_exact and agree and abs(middle - value) <= 1e-3 * abs(value) else None


def check(kind: Kind, per_kind: int, dtypes: tuple[type, ...] = (np.float32, np.float64)) -> dict[Any, Counter[str]]:
    """Count the outcomes for each precision and type of columns."""
    counts: dict[Any, Counter[str]] = defaultdict(Counter)
    tested = jax.jit(functools.partial(_both_modes, kind))
    exact = jax.jit(functools.partial(held_out_loss, kind))
    for dtype, seed in itertools.product(dtypes, range(per_kind)):
        data = draw(kind, seed, dtype)
        with double_precision():
            value, sol, gradients = jax.device_get(tested(data))
            expected = _differences(exact, data, sol.x, value)
        outcome = "no reference"
        if expected is not None:
            error = np.linalg.norm(gradients - expected[None], axis=1).max() / (np.linalg.norm(expected) + 1e-6)
            outcome = "NaN" if np.isnan(error) else "right" if error <= ALLOWED else "wrong"
            if outcome != "right":
                print(kind, dtype.__name__, seed, sol, sol.at_kink, expected, *gradients, file=sys.stderr, flush=True)
        counts[dtype.__name__, COLUMNS[seed % len(COLUMNS)]][outcome] += 1
    jax.clear_caches()  # One process could not hold all the compiled programs.
    return dict(counts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--per-kind", type=int, default=12, help="problems of each kind, in each precision")
    parser.add_argument("--only", type=int, nargs="+", metavar="K", help="the numbers of the kinds to run")
    args = parser.parse_args()
    chosen = kinds() if args.only is None else [kinds()[number] for number in args.only]
    counts: dict[Any, Counter[str]] = defaultdict(Counter)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for found in pool.map(functools.partial(check, per_kind=args.per_kind), chosen):
            for key, counter in found.items():
                counts[key].update(counter)
    outcomes = ["right", "wrong", "NaN", "no reference"]
    rows = [[*key, *(found[outcome] for outcome in outcomes)] for key, found in sorted(counts.items())]
    report("derivatives", table(["dtype", "columns", *outcomes], rows))
    sys.exit(any(found["wrong"] or found["NaN"] for found in counts.values()))


if __name__ == "__main__":
    main()

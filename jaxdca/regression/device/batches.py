"""The compiled side of the device route: the core's driver under a `vmap` over folds and lambdas."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ...problem.constraints import Box
from ...problem.losses.loss import Loss
from ...problem.losses.rows import RowLoss
from ...problem.operators.operator import Operator, dot
from ...problem.penalties.penalty import Penalty
from ...problem.problem import Problem
from ...solver.curvature import hessian_diagonal, positive
from ...solver.loop.driver import Driver, Run
from ...solver.loop.flattened import advance_flattened
from ...solver.loop.gauge import Gauge
from ...solver.spdcae import SPDCAe
from ...tracing.layout import Layout
from ...tracing.process import at_full_precision
from ...tracing.types import Array, Data, Floats, Module, PyTree, Scalar, Taken, static
from ..table.gauge import ColumnGauge


class Fold(Module):
    """What differs between weightings of the rows. Stacked along a first axis, it is a batch of folds."""

    weights: Taken[Floats, Array]  # (rows,)
    centre: Taken[Floats, Array]  # (columns,)
    gain: Taken[Floats, Array]
    ridge_gain: Data | None
    box: Box | None
    gauge: Taken[None, ColumnGauge]  # known once the null model is
    coef: Taken[Floats, Array]  # the start
    intercept: Taken[Floats, Array]


class Shared(Module):
    """What all lanes have in common."""

    A: Operator
    rows: RowLoss
    penalty: Penalty
    layout: Layout = static()
    fit_intercept: bool = static()

    def problem(self, fold: Fold, lam: Scalar) -> Problem:
        rows = self.rows.replace(sample_weight=fold.weights)
        loss = Regression(self.A, rows, fold.centre, fold.gain, self.fit_intercept)
        return Problem(loss, self.penalty.replace(lam=lam, ridge_gain=fold.ridge_gain), fold.box, None, self.layout)


class Regression(Loss):
    """The loss of `x = (coef, intercept)` on the columns `(A - centre) * gain`, which are never formed."""

    A: Operator
    rows: RowLoss
    centre: Array
    gain: Array
    fit_intercept: bool = static()

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        return self.rows.quadratic

    def _per_column(self, values: Array) -> Array:
        return values.reshape(values.shape + (1,) * len(self.rows.outputs))

    def image(self, x: PyTree) -> Array:
        coef = self._per_column(self.gain) * x[0]
        return self.A.apply(coef) + (x[1] * self.fit_intercept - dot(self.centre, coef))[None]

    def evaluate(self, x: PyTree, z: Array) -> tuple[Array, Array]:
        return self.rows.evaluate(x, z)

    def secant(self, dx: PyTree, dz: Array, dslope: Array) -> Array:
        return self.rows.secant(dx, dz, dslope)

    def pullback(self, slope: Array) -> PyTree:
        total = jnp.sum(slope, axis=0)
        raw = self.A.adjoint(slope) - self._per_column(self.centre) * total[None]
        return self._per_column(self.gain) * raw, total * self.fit_intercept

    def hessian_diagonal(self, x: PyTree, z: Array) -> PyTree:
        w, centre = self.rows.row_curvature(z), self._per_column(self.centre)
        total = jnp.sum(w, axis=0)
        raw = jnp.asarray(self.A.gram_diagonal(w)) - 2 * centre * self.A.adjoint(w) + centre**2 * total[None]
        return self._per_column(self.gain**2) * raw, total


def _over_lanes(lane: Callable[..., PyTree], folds: Fold, lams: Array, *states: PyTree) -> PyTree:
    """`lane(fold, lam, *states)` for every fold and lambda."""
    over_lams = jax.vmap(lane, (None, 0, *[0] * len(states)))
    return jax.vmap(over_lams, (0, None, *[0] * len(states)))(folds, lams, *states)


def _first_point(fold: Fold) -> Array:
    return jnp.append(fold.coef, fold.intercept)


@jax.jit
def centred(X: Array, weights: Array) -> tuple[Array, Array]:
    """X less nearly its column means, and those. A constant column becomes exactly 0."""
    row = X[jnp.argmax(weights)]
    shift = row + jnp.sum(weights[:, None] * (X - row[None]), axis=0)
    return X - shift[None], shift


@jax.jit
def moments(X: Array, weights: Array) -> Array:
    """Each column's mean and variance, without cancellation, and 1 if it varies among the rows that have weight."""
    rest, mean = centred(X, weights)
    varies = jnp.any((weights[:, None] > 0) & (rest != 0), axis=0)
    return jnp.array([mean, jnp.sum(weights[:, None] * rest**2, axis=0), varies])


@jax.jit
@at_full_precision
def gradients(shared: Shared, folds: Fold) -> tuple[Array, Array]:
    """The loss and the gradient of the coefficients at each fold's start."""

    def one(fold: Fold) -> tuple[Array, Array]:
        problem = shared.problem(fold, 0.0)
        point = problem.point(_first_point(fold))
        return point.f, problem.head(problem.gradient(point))

    return jax.vmap(one)(folds)


@jax.jit
@at_full_precision
def start(shared: Shared, folds: Fold, lams: Array, tol: Array, max_iter: Array) -> tuple[Driver, Run]:
    """The drivers come back without their problem, so that the matrix is not copied for each lane."""

    def lane(fold: Fold, lam: Array) -> tuple[Driver, Run]:
        problem, x0 = shared.problem(fold, lam), _first_point(fold)
        scales = fold.gauge
        # A tenth of the tolerance goes to what the intercept's gradient leaks into uncentred columns.
        intercept_unit = jnp.minimum(scales.intercept_unit, 0.1 * jnp.min(scales.units / scales.leak))
        units = jnp.concatenate([0.9 * scales.units, jnp.full(fold.intercept.shape, intercept_unit)])
        gauge = Gauge(positive(hessian_diagonal(problem, problem.point(x0))), units)
        driver, run = Driver.start(problem, SPDCAe(), x0, tol, max_iter, gauge=gauge)
        return driver.replace(problem=None, solver=None), run

    return _over_lanes(lane, folds, lams)


@jax.jit
@at_full_precision
def advance(shared: Shared, folds: Fold, lams: Array, drivers: Driver, runs: Run, until: Array) -> Run:
    def lane(fold: Fold, lam: Array, driver: Driver, run: Run) -> Run:
        problem = shared.problem(fold, lam)
        return advance_flattened(driver.replace(problem=problem, solver=SPDCAe().resolve(problem)), run, until)

    return _over_lanes(lane, folds, lams, drivers, runs)


@jax.jit
@at_full_precision
def report(shared: Shared, folds: Fold, lams: Array, runs: Run) -> dict[str, Array]:
    """The fields of a `RawPath`."""

    def lane(fold: Fold, lam: Array, run: Run) -> dict[str, Array]:
        problem, state = shared.problem(fold, lam), run.state
        x = state.point.x
        violation = problem.violation(x, problem.gradient(state.point), state.step, state.dual)
        return {
            "coef": problem.head(x),
            "intercept": problem.tail(x),
            "objective": state.objective,
            "loss": state.point.f,
            "residual": fold.gauge.measure(problem.head(violation), problem.tail(violation))[0],
            "n_iter": state.k,
            "status": run.status,
        }

    return _over_lanes(lane, folds, lams, runs)

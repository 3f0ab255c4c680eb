"""The device route's programs on the whole matrix: the core's driver under a `vmap` over folds and lambdas."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ...solver.loop.driver import Driver, Run
from ...solver.loop.flattened import advance_flattened
from ...solver.spdcae import SPDCAe
from ...tracing.process import at_full_precision
from ...tracing.types import Array, PyTree
from .folds import Fold, Shared


def _over_lanes(lane: Callable[..., PyTree], folds: Fold, lams: Array, *states: PyTree) -> PyTree:
    """`lane(fold, lam, *states)` for every fold and lambda."""
    over_lams = jax.vmap(lane, (None, 0, *[0] * len(states)))
    return jax.vmap(over_lams, (0, None, *[0] * len(states)))(folds, lams, *states)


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
    return jnp.array([mean, jnp.sum(weights[:, None] * rest**2, axis=0), varies.astype(mean.dtype)])


@jax.jit
@at_full_precision
def gradients(shared: Shared, folds: Fold) -> tuple[Array, Array]:
    """The loss and the gradient of the coefficients at each fold's start."""

    def one(fold: Fold) -> tuple[Array, Array]:
        problem = shared.problem(fold, 0.0)
        point = problem.point(fold.x)
        return point.f, problem.head(problem.gradient(point))

    return jax.vmap(one)(folds)


@jax.jit
@at_full_precision
def start(shared: Shared, folds: Fold, lams: Array, x0: Array, tol: Array, max_iter: Array) -> tuple[Driver, Run]:
    """Each lane has its own `x0` and `max_iter`. The drivers come back without their problem, and so its matrix."""

    def lane(fold: Fold, lam: Array, x0: Array, max_iter: Array) -> tuple[Driver, Run]:
        problem = shared.problem(fold, lam)
        gauge = fold.core_gauge(problem, problem.point(fold.x))
        driver, run = Driver.start(problem, SPDCAe(), x0, tol, max_iter, gauge=gauge, slope_share=shared.slope_share)
        return driver.replace(problem=None, solver=None), run

    return _over_lanes(lane, folds, lams, x0, max_iter)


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
        violation = problem.violation(state.point.x, problem.gradient(state.point), state.step, state.dual)
        return fold.report(problem, state.point, violation) | {"n_iter": state.k, "status": run.status}

    return _over_lanes(lane, folds, lams, runs)


@jax.jit
@at_full_precision
def hessian(shared: Shared, fold: Fold, entries: Array) -> Array:
    """Among some entries of the fold's start."""
    problem = shared.problem(fold, 0.0)
    if problem.loss.matrix_size() is not None:
        return problem.loss.hessian_block(problem.image(fold.x), entries)
    return jax.lax.map(lambda j: problem.hessian_times(fold.x, jnp.zeros_like(fold.x).at[j].set(1))[entries], entries)

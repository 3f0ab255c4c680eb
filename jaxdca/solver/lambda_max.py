"""`lambda_max`: where a path begins."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ..problem.constraints import Constraint
from ..problem.losses.loss import Loss
from ..problem.penalties.entrywise import L1
from ..problem.penalties.penalty import LEAST_L1_RATIO, Penalty
from ..problem.problem import Problem
from ..tracing.process import at_full_precision
from ..tracing.types import Array, PyTree
from .batching import run_alone
from .derivatives.implicit import differentiable
from .spdcae import SPDCAe
from .task import Task


def lambda_max(
    loss: Loss | Callable[[PyTree], Array],
    penalty: Penalty | PyTree = None,
    x0: PyTree = None,
    *,
    constraint: Constraint | None = None,
    fit_intercept: bool = False,
    standardize: bool = False,
) -> Array:
    """Return the smallest lambda at which all penalised entries are 0. It works under `jit`, `vmap` and `grad`.

    The intercept and any other unpenalised entries are fitted first, and if that fails the result is NaN. For a
    nonconvex penalty it is the lambda of the convex part, such as the lasso for MCP. If many rows tie at a kink of the
    loss, as under the hinge, the result can be larger than the smallest.

    Args:
        loss: As in `solve`.
        penalty: The lasso by default. It may be one on entries, groups or singular values. Its `lam` is ignored, as in
            `solve_path`, and an `l1_ratio` counts as at least 0.001.
        x0: Only its shape matters. It is optional with a loss object.
        constraint: Bounds, such as `NonNegative()`.
        fit_intercept: As in `solve`.
        standardize: As in `solve`.

    Examples:
        >>> import numpy as np
        >>> import jaxdca
        >>> float(jaxdca.lambda_max(jaxdca.losses.Squared(np.eye(2), [4.0, 1.0])))
        2.0
    """
    task = Task.of(loss, L1() if penalty is None else penalty, x0, constraint, SPDCAe(), None, 10_000, False)
    if task.constraint is not None and task.problem()[0].box is None:
        raise ValueError(f"lambda_max takes only bounds as its constraint, not {constraint!r}")
    return _lambda_max(task.with_options(fit_intercept, standardize))


@jax.jit
@at_full_precision
def _lambda_max(task: Task) -> Array:
    l1_ratio = jnp.maximum(task.penalty.l1_ratio, LEAST_L1_RATIO)
    penalty = task.penalty.replace(lam=jnp.ones_like(task.tol), l1_ratio=l1_ratio)
    task = task.replace(penalty=penalty).in_solver_units()[0]
    problem, x0 = task.problem()
    x = problem.project(jnp.zeros_like(x0))
    # Beside centred columns, the intercept of least squares does not affect the gradient.
    fits_tail = problem.layout.n_free and not (task.is_stacked and (problem.loss.quadratic or not task.fit_intercept))
    if fits_tail or not problem.penalty.weighted_l1 or problem.penalty.factor is not None or not problem.loss.is_smooth:
        x, gradient = _null_model(task, problem, x)
    else:
        gradient = problem.gradient(problem.point(x))
    gradient = problem.feasible_part(x, gradient)
    return jnp.where(jnp.all(jnp.isfinite(gradient)), problem.penalty.lambda_max(problem.head(gradient)), jnp.nan)


def _null_model(task: Task, problem: Problem, start: Array) -> tuple[Array, Array]:
    """Return the fit in which the penalised entries are 0, and the gradient of the loss there.

    At a kink, that is the subgradient which makes the fit stationary.
    """
    held = problem.penalty.slopes(jnp.ones_like(problem.head(start))) != 0
    held = jnp.broadcast_to(held if problem.held is None else held | problem.held, problem.head(start).shape)
    null = problem.replace(penalty=L1().replace(lam=0 * task.tol, l1_ratio=jnp.ones_like(task.tol)), held=held)
    job = task.job(1).replace(problem=jax.lax.stop_gradient(null))
    found = run_alone(job, jax.lax.stop_gradient(start))
    equation, z, _ = differentiable(null, found, job.tol, None, False)
    z = jnp.where(found.solution.residual <= jnp.sqrt(job.tol), z, jnp.nan)
    return equation.x_of(z), equation.x_of(equation.force(z))

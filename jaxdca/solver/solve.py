"""`solve` and `solve_path`: the traceable level."""

import functools
from collections.abc import Callable, Sequence
from typing import Literal

import jax
from jax import lax

from ..arguments import checks
from ..problem.constraints import Constraint
from ..problem.losses.loss import Loss
from ..problem.penalties.penalty import Penalty
from ..tracing.arrays import cast
from ..tracing.lanes import map_in_batches
from ..tracing.meshes import require_auto_context
from ..tracing.process import at_full_precision
from ..tracing.types import Array, ArrayInput, Count, PyTree, Scalar
from .batching import run_alone, run_path
from .derivatives.implicit import with_derivatives
from .devices import mesh_of, over_devices
from .job import Found
from .loop.result import Solution
from .paths import Grid
from .state import Solver
from .task import Task


def solve(
    loss: Loss | Callable[[PyTree], Array] | None,
    penalty: Penalty | PyTree = None,
    x0: PyTree = None,
    *,
    constraint: Constraint | Sequence[Constraint] | None = None,
    solver: Solver | None = None,
    tol: Scalar | None = None,
    max_iter: Count = 10_000,
    history: bool = False,
    fit_intercept: bool = False,
    standardize: bool = False,
    derivatives: Literal["strict", "lenient"] = "strict",
) -> Solution:
    """Find a critical point of `loss(x) + penalty(x)` within `constraint`.

    It works under `jit`, `vmap` and `grad`, in the dtype of its input. Trouble with values shows in the
    result's `status`, not as an exception.

    Args:
        loss: An object from `losses`, or any smooth convex function from a pytree to a scalar. `None` is 0.
        penalty: An object from `penalties`, or a sum of them; none by default. Or a pytree of them that is shaped like
            `x0`, where `None` leaves a leaf alone and one penalty may stand for a whole subtree.
        x0: The start, which need not be feasible. Optional with a loss object. Its complex leaves
            are solved for as complex numbers, and penalised by their moduli.
        constraint: An object from `constraints`, or a list of those that must all hold.
        solver: An object from `solvers`, which runs on the whole matrix. The default is `SPDCAe()`, on working sets
            wherever they pay, and with `Backtracking(shrink=0.98)` for a `Spectral` penalty.
        tol: The residual to reach: by default 1e-8 in float64 and 1e-5 in float32, and less where that would allow a
            violation of over a hundredth of the penalty's slope.
        max_iter: The limit of `Solution.n_iter`. With `history` it must not be traced.
        history: Whether to record every iteration. It goes without working sets.
        fit_intercept: Whether to add an unpenalised intercept to a loss object. The Cox loss never has one.
        standardize: Penalise the coefficients of columns scaled to unit weighted variance. `x0`, the constraint and the
            result stay in the units of A.
        derivatives: `"strict"` ones are exact, and NaN where there is none or the solve has not converged. `"lenient"`
            ones are damped and finite at whatever point was reached, and take at most 100 products with the Hessian.

    Examples:
        >>> import numpy as np
        >>> import jaxdca
        >>> from jaxdca import losses, penalties
        >>> sol = jaxdca.solve(losses.Squared(np.eye(2), [4.0, 0.2]), penalties.MCP(0.5))
        >>> bool(sol.converged), [round(x, 3) for x in sol.x.tolist()]
        (True, [4.0, 0.0])
    """
    task = Task.of(loss, penalty, x0, constraint, solver, tol, max_iter, history)
    return _solve(task.with_options(fit_intercept, standardize, derivatives))


def solve_path(
    loss: Loss | Callable[[PyTree], Array] | None,
    penalty: Penalty | PyTree,
    lams: ArrayInput,
    x0: PyTree = None,
    *,
    batch_size: int | None = None,
    constraint: Constraint | Sequence[Constraint] | None = None,
    solver: Solver | None = None,
    tol: Scalar | None = None,
    max_iter: Count = 10_000,
    history: bool = False,
    mesh: jax.sharding.Mesh | None = None,
    fit_intercept: bool = False,
    standardize: bool = False,
    derivatives: Literal["strict", "lenient"] = "strict",
) -> Solution:
    """Solve for each of `lams` in place of the penalty's `lam`. The other arguments are those of `solve`.

    Args:
        loss: As in `solve`.
        penalty: Its `lam` is ignored. In a sum or a pytree of penalties, each `lam` is multiplied by the path's.
        lams: The strengths. Every field of the result gains a leading axis in this order.
        x0: As in `solve`.
        batch_size: A number solves that many lambdas at a time, from large to small, each batch starting from the last
            solution of the one before; 1 follows a nonconvex path as `fit_path` does, with its waypoints and escapes.
            `None` takes the batches that are fastest. Under a nonconvex penalty each lambda then starts from `x0`.
        mesh: Share the lambdas among the devices of this mesh, which then work without communicating.
            By default, the mesh that `lams` is already sharded over, if any.

    Examples:
        >>> import numpy as np
        >>> import jaxdca
        >>> from jaxdca import losses, penalties
        >>> sols = jaxdca.solve_path(losses.Squared(np.eye(2), [4.0, 1.0]), penalties.L1(), [1.0, 0.25])
        >>> (sols.x != 0).sum(axis=1).tolist()
        [1, 2]
    """
    require_auto_context()
    if penalty is None:
        raise TypeError("solve_path needs a penalty, whose lam it replaces")
    grid = checks.as_lams(checks.as_float(lams, "lams"))
    if batch_size is not None:
        batch_size = int(checks.as_count(batch_size, "batch_size"))
    task = Task.of(loss, penalty, x0, constraint, solver, tol, max_iter, history)
    task = task.with_options(fit_intercept, standardize, derivatives)
    task.require_memory(len(grid), min(batch_size or len(grid), len(grid)))
    strengths = cast(grid, task.tol.dtype)
    if mesh is None:
        mesh = mesh_of(strengths)
    if mesh is None:
        return _solve_path(task, strengths, batch_size)
    return over_devices(_solve_path, task, strengths, batch_size, mesh)


@jax.jit
@at_full_precision
def _solve(task: Task) -> Solution:
    task, to_user = task.in_solver_units()
    problem, x0 = task.problem()
    job = task.job(1)
    found = run_alone(job, lax.stop_gradient(x0))
    return to_user(with_derivatives(problem, found, job.tol, job.plan, task.lenient))


@functools.partial(jax.jit, static_argnames="batch_size")
@at_full_precision
def _solve_path(task: Task, lams: Array, batch_size: int | None) -> Solution:
    task, to_user = task.in_solver_units()
    job = task.job(len(lams), escapes=batch_size == 1)
    x0, grid = lax.stop_gradient((task.problem()[1], Grid(task.penalty, lams, batch_size)))

    def attach(each: tuple[Array, Found]) -> Solution:
        lam, found = each
        return to_user(with_derivatives(task.at(lam).problem()[0], found, job.tol, job.plan, task.lenient))

    solved = lams, run_path(job, x0, grid)
    if grid.widest == len(lams):
        return jax.vmap(attach)(solved)
    return map_in_batches(attach, solved, grid.widest)

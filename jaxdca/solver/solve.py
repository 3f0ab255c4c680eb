"""`solve` and `solve_path`: the traceable level."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from ..arguments import checks
from ..arguments.alignment import by_name, in_column_order
from ..problem.constraints import Constraint
from ..problem.losses.loss import Function, Loss
from ..problem.penalties.entrywise import L1
from ..problem.penalties.penalty import Penalty
from ..problem.penalties.per_leaf import PerLeaf, is_tree_of_penalties
from ..problem.problem import Problem
from ..tracing.arrays import cast, working_dtype
from ..tracing.forks import require_unforked
from ..tracing.lanes import map_in_batches
from ..tracing.meshes import require_auto_context
from ..tracing.process import at_full_precision
from ..tracing.types import Array, ArrayInput, Count, Module, PyTree, Scalar, is_traced, static
from .batching import run_alone, run_path
from .certificate import DEFAULT_TOL, SLOPE_SHARE
from .derivatives.implicit import with_derivatives
from .devices import mesh_of, over_devices
from .job import Found, Job
from .loop.result import Solution
from .newton.traced.plan import Plan
from .paths import Grid
from .spdcae import SPDCAe
from .state import Solver
from .steps import Backtracking


def solve(
    loss: Loss | Callable[[PyTree], Array],
    penalty: Penalty | PyTree = None,
    x0: PyTree = None,
    *,
    constraint: Constraint | None = None,
    solver: Solver | None = None,
    tol: Scalar | None = None,
    max_iter: Count = 10_000,
    history: bool = False,
) -> Solution:
    """Find a critical point of `loss(x) + penalty(x)` within `constraint`.

    It works under `jit`, `vmap` and `grad`, in the dtype of its input. Trouble with values shows in the
    result's `status`, not as an exception.

    Args:
        loss: An object from `losses`, or any smooth convex function from a pytree to a scalar.
        penalty: An object from `penalties`; none by default. Or a pytree of them that is shaped like `x0`, where `None`
            leaves a leaf alone and one penalty may stand for a whole subtree.
        x0: The start, which is projected onto the constraint. Optional with a loss object. Its complex leaves
            are solved for as complex numbers, and penalised by their moduli.
        constraint: An object from `constraints`.
        solver: An object from `solvers`, which runs on the whole matrix. The default is `SPDCAe()`, on working sets
            wherever they pay, and with `Backtracking(shrink=0.98)` for a `Spectral` penalty.
        tol: The residual to reach: by default 1e-8 in float64 and 1e-5 in float32, and less where that would allow a
            violation of over a hundredth of the penalty's slope.
        max_iter: The limit of `Solution.n_iter`. With `history` it must not be traced.
        history: Whether to record every iteration. It goes without working sets.

    Examples:
        >>> import numpy as np
        >>> import jaxdca
        >>> from jaxdca import losses, penalties
        >>> sol = jaxdca.solve(losses.Squared(np.eye(2), [4.0, 0.2]), penalties.MCP(0.5))
        >>> bool(sol.converged), [round(x, 3) for x in sol.x.tolist()]
        (True, [4.0, 0.0])
    """
    return _solve(Task.of(loss, penalty, x0, constraint, solver, tol, max_iter, history))


def solve_path(
    loss: Loss | Callable[[PyTree], Array],
    penalty: Penalty | PyTree,
    lams: ArrayInput,
    x0: PyTree = None,
    *,
    batch_size: int | None = None,
    constraint: Constraint | None = None,
    solver: Solver | None = None,
    tol: Scalar | None = None,
    max_iter: Count = 10_000,
    history: bool = False,
    mesh: jax.sharding.Mesh | None = None,
) -> Solution:
    """Solve for each of `lams` in place of the penalty's `lam`. The other arguments are those of `solve`.

    Args:
        loss: As in `solve`.
        penalty: Its `lam` is ignored. In a pytree of penalties, each `lam` is multiplied by the path's.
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
    task.require_memory(len(grid), min(batch_size or len(grid), len(grid)))
    strengths = cast(grid, task.tol.dtype)
    if mesh is None:
        mesh = mesh_of(strengths)
    if mesh is None:
        return _solve_path(task, strengths, batch_size)
    return over_devices(_solve_path, task, strengths, batch_size, mesh)


class Task(Module):
    """The arguments of `solve`, checked, with one dtype, and ready to pass through `jit`."""

    loss: Loss
    penalty: Penalty
    x0: PyTree
    constraint: Constraint | None
    solver: Solver
    tol: Array
    slope_share: Scalar  # It is infinite if `tol` was given.
    max_iter: Array
    history: int | None = static()
    working_sets: bool = static()  # This tells whether they are allowed.

    @staticmethod
    def of(
        loss: Any, penalty: Any, x0: PyTree, constraint: Any, solver: Any, tol: Any, max_iter: Any, history: bool
    ) -> "Task":
        working_sets = penalty is not None and solver is None and not history
        penalty = L1(0.0) if penalty is None else penalty
        solver = _default_solver(penalty) if solver is None else solver
        for name, value, kind, example in (
            ("penalty", penalty, Penalty, "penalties.MCP(0.1)"),
            ("constraint", constraint, Constraint | None, "constraints.NonNegative()"),
            ("solver", solver, Solver, "solvers.SPDCAe()"),
        ):
            if not (isinstance(value, kind) or (name == "penalty" and is_tree_of_penalties(value))):
                raise TypeError(f"{name} must be an object such as {example}, not {value!r}")

        require_unforked()
        require_auto_context()
        is_object = isinstance(loss, Loss)
        names = loss._labels.get("A") if is_object else None
        if names is not None:
            x0 = by_name(x0, names, "x0", "the columns of A")
            penalty = in_column_order(penalty, names, "the columns of A") if isinstance(penalty, Penalty) else penalty
            constraint = constraint and in_column_order(constraint, names, "the columns of A")
        if isinstance(penalty, Penalty):
            penalty.check_factor(penalty.factor)
        x0 = checks.as_start((loss if is_object else Loss()).start() if x0 is None else x0)
        dtype = working_dtype(x0, loss if is_object else None)
        x0 = cast(x0, dtype)
        loss = loss.bind(x0) if is_object else Function.of(loss, x0)
        penalty = penalty.trace(penalty.layout(x0), x0) if isinstance(penalty, Penalty) else PerLeaf.of(penalty, x0)

        slope_share = SLOPE_SHARE if tol is None else np.inf
        tol = checks.as_tol(DEFAULT_TOL[dtype.name] if tol is None else tol)
        max_iter = checks.as_count(max_iter, "max_iter", least=0)
        if history and is_traced(max_iter):
            raise ValueError("history=True needs a max_iter that is not traced: it is the history's length")
        length = int(max_iter) if history else None
        task = Task(loss, penalty, x0, constraint, solver, tol, slope_share, max_iter, length, working_sets)
        task = cast(task, dtype)
        task.require_memory(1, 1)
        return task

    def require_memory(self, n_results: int, n_lanes: int) -> None:
        n = sum(leaf.size for leaf in jax.tree.leaves(self.x0))
        rows = getattr(getattr(self.loss, "b", None), "size", 0)
        numbers = n_results * (n + 2 * (self.history or 0)) + n_lanes * 8 * (n + rows)
        remedy = "lower max_iter or drop the history" if self.history else "use fewer lambdas or a batch_size"
        if jax.process_count() == 1:
            checks.require_memory(numbers * self.tol.dtype.itemsize, "this solve", remedy)

    def problem(self) -> tuple[Problem, Array]:
        """Return the problem on a flat vector, and the start."""
        layout = self.penalty.layout(self.x0)
        return Problem.of(self.loss, self.penalty, self.constraint, layout), layout.flatten(self.x0)

    def at(self, lam: Array) -> "Task":
        return self.replace(penalty=self.penalty.replace(lam=lam))

    def job(self, n_lams: int, escapes: bool = False) -> Job:
        """Return the job for one of so many lambdas. `escapes` is as in `Plan`."""
        task = lax.stop_gradient(self)
        problem = task.problem()[0]
        plan = Plan.of(problem, n_lams, escapes) if self.working_sets else None
        return Job(
            problem, task.solver, task.tol, task.slope_share, task.max_iter, self.history, self.working_sets, plan
        )


def _default_solver(penalty: PyTree) -> SPDCAe:
    """Where a rejected trial costs a decomposition, it pays to lengthen the step more slowly."""
    parts = jax.tree.leaves(penalty, is_leaf=lambda node: isinstance(node, Penalty))
    is_dear = any(isinstance(part, Penalty) and part.dear_prox for part in parts)
    return SPDCAe(step=Backtracking(shrink=0.98)) if is_dear else SPDCAe()


@jax.jit
@at_full_precision
def _solve(task: Task) -> Solution:
    problem, x0 = task.problem()
    job = task.job(1)
    return with_derivatives(problem, run_alone(job, lax.stop_gradient(x0)), job.tol, job.plan)


@functools.partial(jax.jit, static_argnames="batch_size")
@at_full_precision
def _solve_path(task: Task, lams: Array, batch_size: int | None) -> Solution:
    job = task.job(len(lams), escapes=batch_size == 1)
    x0, grid = lax.stop_gradient((task.problem()[1], Grid(task.penalty, lams, batch_size)))

    def attach(each: tuple[Array, Found]) -> Solution:
        lam, found = each
        return with_derivatives(task.at(lam).problem()[0], found, job.tol, job.plan)

    solved = lams, run_path(job, x0, grid)
    if grid.widest == len(lams):
        return jax.vmap(attach)(solved)
    return map_in_batches(attach, solved, grid.widest)

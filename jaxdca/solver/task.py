"""The arguments of `solve`, from the user's call to a job for the solver."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arguments import checks
from ..arguments.alignment import by_name
from ..problem.constraints import Constraint
from ..problem.linear import Intersection
from ..problem.losses.loss import Function, Loss, Zero
from ..problem.losses.rows import RowLoss
from ..problem.penalties.entrywise import NoPenalty
from ..problem.penalties.penalty import Penalty
from ..problem.penalties.per_leaf import PerLeaf, is_tree_of_penalties
from ..problem.problem import Problem
from ..problem.standardization import Standardization, require_table
from ..tracing.arrays import cast, working_dtype
from ..tracing.forks import require_unforked
from ..tracing.layout import Stacked
from ..tracing.meshes import require_auto_context
from ..tracing.types import Array, Module, PyTree, Scalar, is_traced, static
from .certificate import DEFAULT_TOL, SLOPE_SHARE
from .job import Job
from .loop.result import Solution, Status
from .newton.traced.plan import Plan
from .spdcae import SPDCAe
from .state import Solver
from .steps import Backtracking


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
    lenient: bool = static(default=False)  # This is the kind of its derivatives.
    fit_intercept: bool = static(default=False)
    standardize: bool = static(default=False)
    is_stacked: bool = static(default=False)  # The last row of x is an intercept, as in `Standardization`.

    @staticmethod
    def of(
        loss: Any, penalty: Any, x0: PyTree, constraint: Any, solver: Any, tol: Any, max_iter: Any, history: bool
    ) -> "Task":
        working_sets = penalty is not None and solver is None and not history
        penalty = NoPenalty(0.0) if penalty is None else penalty
        loss = Zero() if loss is None else loss
        solver = _default_solver(penalty) if solver is None else solver
        for name, value, kind, example in (
            ("penalty", penalty, Penalty, "penalties.MCP(0.1)"),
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
            penalty = penalty.in_column_order(names, "the columns of A") if isinstance(penalty, Penalty) else penalty
        constraint = Intersection.of(constraint, names)
        if isinstance(penalty, Penalty):
            penalty.check_factor(penalty.factor)
        x0 = checks.as_start((loss if is_object else Loss()).start() if x0 is None else x0)
        dtype = working_dtype(x0, loss if is_object else None)
        x0 = cast(x0, dtype)
        loss = loss.bind(x0) if is_object else Function.of(loss, x0)
        penalty = penalty.trace(penalty.layout(x0), x0) if isinstance(penalty, Penalty) else PerLeaf.of(penalty, x0)
        constraint = constraint and constraint.trace(x0)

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

    def with_options(self, fit_intercept: Any, standardize: Any, derivatives: Any = "strict") -> Self:
        """Check these options and take them in."""
        if not isinstance(derivatives, str) or derivatives not in ("strict", "lenient"):
            raise ValueError(f"unknown derivatives {derivatives!r}; choose from strict, lenient")
        flags = {"fit_intercept": fit_intercept, "standardize": standardize}
        for name, flag in flags.items():
            if not isinstance(flag, int | np.bool_) or flag not in (0, 1):
                raise TypeError(f"{name} must be True or False, and not traced, but is {flag!r}")
            if flag:
                require_table(self.loss, self.x0, name)
        return self.replace(lenient=derivatives == "lenient", **{name: bool(flag) for name, flag in flags.items()})

    def in_solver_units(self) -> tuple[Self, Callable[[Solution], Solution]]:
        """Return the task on centred and scaled columns if those are asked for, and the way back for a solution."""
        given = self.problem()[0]
        is_empty = None if given.constraint is None else given.constraint.is_empty

        def unless_empty(solution: Solution) -> Solution:
            if is_empty is None:
                return solution
            return solution.replace(status=jnp.where(is_empty, jnp.int32(Status.INFEASIBLE), solution.status))

        if not (self.fit_intercept or self.standardize):
            return self, unless_empty
        assert isinstance(self.loss, RowLoss)
        units, loss = Standardization.of(self.loss, self.fit_intercept, self.standardize)
        constraint = given.constraint and units.constraint(given.constraint, self.x0)

        def to_user(solution: Solution) -> Solution:
            coef, intercept = units.to_user(solution.x, given.box)
            return unless_empty(solution.replace(x=coef, _intercept=intercept))

        return self.replace(loss=loss, constraint=constraint, x0=units.start(self.x0), is_stacked=True), to_user

    def require_memory(self, n_results: int, n_lanes: int) -> None:
        n = sum(leaf.size for leaf in jax.tree.leaves(self.x0))
        rows = getattr(getattr(self.loss, "b", None), "size", 0)
        numbers = n_results * (n + 2 * (self.history or 0)) + n_lanes * 8 * (n + rows)
        remedy = "lower max_iter or drop the history" if self.history else "use fewer lambdas or a batch_size"
        if jax.process_count() == 1:
            checks.require_memory(numbers * self.tol.dtype.itemsize, "this solve", remedy)

    def problem(self) -> tuple[Problem, Array]:
        """Return the problem on a flat vector, and the start."""
        x0 = self.x0
        layout = Stacked.of_rows(len(x0) - 1, x0.shape[1:]) if self.is_stacked else self.penalty.layout(x0)
        return Problem.of(self.loss, self.penalty, self.constraint, layout), layout.flatten(x0)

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

"""GIST: proximal gradient steps on the whole nonconvex penalty."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from ...arguments.checks import as_count, read_number
from ...problem.problem import Point, Problem
from ...tracing.lanes import select
from ...tracing.types import Array, PyTree, Scalar, static
from ..metrics import Identity
from ..state import Solver, State
from ..steps import MAX_TRIALS, Backtracking, needed_L


class _Trial(NamedTuple):
    point: Point
    objective: Array
    dual: PyTree
    t: Array
    accepted: Array
    tried: Array


class GIST(Solver):
    """The general iterative shrinkage and thresholding of Gong, Zhang, Lu, Huang and Ye.

    It steps to `prox(x - gradient / t)` with the exact prox of all of `g - h`. `t` starts at the Barzilai-Borwein
    value, and doubles until the objective is `sigma t ||x+ - x||^2 / 2` below the largest of its last `memory` values.

    It takes any convex penalty, MCP, SCAD, their group forms, capped l1, log-sum and top-k, but none of the nonconvex
    ones on a simplex; and l1-l2 without factors, alone or with `NonNegative`.
    """

    memory: int = static(default=5)
    sigma: Scalar = 1e-5

    def __post_init__(self) -> None:
        self._set(memory=int(as_count(self.memory, "memory")))
        read_number(self, "sigma", lambda sigma: (sigma > 0) & (sigma < 1), "between 0 and 1")

    def resolve(self, problem: Problem) -> Self:
        reason = _obstacle(problem)
        if reason:
            raise ValueError(
                f"GIST needs the exact prox of the whole penalty g - h, and {reason}. Use solvers.SPDCAe(), which "
                "needs only that of g"
            )
        return self

    def init(self, problem: Problem, point: Point, gradient: Array, curvature: Array) -> State:
        """The state's `L` is the last `t` that passed, and its `theta` the next one to try."""
        metric = Identity().init(problem, point, curvature)
        L = Backtracking().first(problem, point, gradient, metric.diagonal)
        state = State.at(problem, point, gradient, L, metric)
        return state.replace(theta=state.L, recent=jnp.full(self.memory, state.objective))

    def iterate(self, problem: Problem, state: State, running: Array) -> State:
        old = state.point
        gradient = problem.gradient(state.point)
        ones = state.metric.diagonal

        def attempt(last: _Trial) -> _Trial:
            t = 2 * last.t
            if problem.penalty.convex:
                x, dual = problem.prox(old.x - gradient / t, ones / t, state.dual, state.accuracy)
            else:
                x = whole_prox(problem, old.x - gradient / t, ones / t)
                dual = state.dual
            point = problem.point(x)
            objective = problem.objective(point)
            falls = objective <= jnp.max(state.recent) - self.sigma * t / 2 * jnp.sum((x - old.x) ** 2)
            # This implies the first test, and still holds once objectives differ by no more than rounding.
            falls |= needed_L(problem, point, old, gradient, ones) <= (1 - self.sigma) * t
            return _Trial(point, objective, dual, t, falls & jnp.isfinite(objective), last.tried + 1)

        first = _Trial(old, state.objective, state.dual, state.theta / 2, jnp.array(False), jnp.int32(0))
        trial = lax.while_loop(lambda trial: running & ~trial.accepted & (trial.tried < MAX_TRIALS), attempt, first)
        new, objective, t = select(
            trial.accepted, (trial.point, trial.objective, trial.t), (old, state.objective, state.L)
        )
        dx, dz, dslope = jax.tree.map(jnp.subtract, (new.x, new.z, new.slope), (old.x, old.z, old.slope))
        secant = problem.loss.secant(problem.layout.unflatten(dx), dz, dslope) / jnp.sum(dx**2)
        return state.replace(
            k=state.k + 1,
            n_trials=state.n_trials + trial.tried,
            point=new,
            objective=objective,
            pull=-t * dx,
            L=t,
            theta=jnp.where((secant > 0) & jnp.isfinite(secant), jnp.maximum(secant, 1e-12 * t), t / 2),
            dual=trial.dual,
            recent=jnp.roll(state.recent, 1).at[0].set(objective),
            failed=~trial.accepted,
        )


def _obstacle(problem: Problem) -> str | None:
    """Return why the problem's penalty and constraint have no `whole_prox`, if they do not."""
    if problem.penalty.convex:
        return None
    if problem.layout.penalises_complex:
        return "none is written for complex numbers"
    if problem.coupling is not None:
        return f"none is known for {type(problem.penalty).__name__} on a {type(problem.constraint).__name__}"
    return problem.penalty.whole_prox_obstacle(problem.constraint)


@jax.named_scope("whole_prox")
def whole_prox(problem: Problem, v: Array, step: Array) -> Array:
    """Return a global minimiser of `g(x) - h(x) + sum((x - v)^2 / step) / 2` within the constraint, for equal steps."""
    arguments = problem.penalty.without_ridge(problem.head(v), problem.head(step))
    head = problem.penalty.whole_prox(*arguments, problem.boxes()[0])
    return problem.project(jnp.concatenate([head, problem.tail(v)]))

"""ADCA, the one rival in the paper that is not a setting of SPDCAe."""

import jax.numpy as jnp

from ...arguments.checks import as_count
from ...problem.problem import Point, Problem
from ...tracing.lanes import select
from ...tracing.types import Array, Scalar, static
from ..metrics import Identity
from ..momentum import Momentum
from ..state import Solver, State
from ..steps import FixedStep


class ADCA(Solver):
    """The accelerated DC algorithm of Phan, Le and Le Thi, with the fixed step `1 / L`.

    It steps from the extrapolated point only if the objective there is at most the largest of the last
    `q + 1` values.
    """

    L: Scalar | None = None
    q: int = static(default=3)

    def __post_init__(self) -> None:
        self._set(L=FixedStep(self.L).L, q=int(as_count(self.q, "q", least=0)))

    def init(self, problem: Problem, point: Point, gradient: Array, curvature: Array) -> State:
        metric = Identity().init(problem, point, curvature)
        L = FixedStep(self.L).first(problem, point, gradient, metric.diagonal)
        state = State.at(problem, point, gradient, L, metric)
        return state.replace(recent=jnp.full(self.q + 1, state.objective))

    def iterate(self, problem: Problem, state: State, running: Array) -> State:
        theta, beta = Momentum().weights(state.theta, 1.0)
        ahead = problem.extrapolate(state.point, state.previous, beta, state.step)
        y = select(problem.objective(ahead) <= jnp.max(state.recent), ahead, state.point)
        gradient = problem.gradient(y)
        v = y.x - state.step * (gradient - problem.subgradient(y.x, gradient))
        x, dual = problem.prox(v, state.step, state.dual, state.accuracy)
        point = problem.point(x)
        objective = problem.objective(point)
        finite = jnp.isfinite(objective)
        point, objective = select(finite, (point, objective), (state.point, state.objective))
        return state.replace(
            k=state.k + 1,
            n_trials=state.n_trials + 1,
            point=point,
            previous=state.point.replace(f=None, slope=None),
            objective=objective,
            pull=state.L * (y.x - x),
            theta=theta,
            dual=dual,
            recent=jnp.roll(state.recent, 1).at[0].set(objective),
            failed=~finite,
        )

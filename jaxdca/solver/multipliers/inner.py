"""The inner solve of a round: runs of SPDCAe on the augmented Lagrangian, with a Newton step after each."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...tracing.lanes import in_any_lane, in_each_lane, select
from ...tracing.types import Array
from ..loop.result import RUNNING, History
from ..state import Solver, State
from . import settings
from .certificate import Residuals, measure
from .lagrangian import Lagrangian
from .newton import Memory, Newton
from .scaling import Scaling
from .state import Round


class Descent(NamedTuple):
    """The state of an inner solve.

    Attributes:
        turn: It counts the runs and the Newton steps, or their missed turns. An even one is a run's.
    """

    state: State
    memory: Memory
    history: History | None
    residuals: Residuals
    turn: Array
    going: Array


class Inner(NamedTuple):
    """What stays the same during an inner solve.

    Attributes:
        goal: It gives the stationarity that is good enough, given the other residuals.
        objective: It gives the problem's own objective at x, for the history.
        floor: An objective below this is taken to be unbounded.
    """

    problem: Lagrangian
    scaling: Scaling
    solver: Solver
    newton: Newton | None
    goal: Callable[[Residuals], Array]
    objective: Callable[[Array], Array]
    max_iter: Array
    floor: Array

    def minimise(self, old: Round) -> Descent:
        """Descend from the centre. The counts, the history and the prox's dual go on from the `old` round."""
        problem = self.problem
        point = problem.at_centre()
        state = self.solver.init(problem, point, problem.gradient(point), problem.loss.diagonal)
        state = state.replace(
            k=old.k, n_trials=old.n_trials, dual=problem.penalty.dual_at(problem.head(point.x), old.dual)
        )
        going = old.status == RUNNING
        zeros = jnp.zeros_like(point.x)
        gaps = jnp.zeros(len(problem.loss.rho), zeros.dtype)
        unknown = Residuals(jnp.full((), jnp.inf, zeros.dtype), gaps, gaps, zeros, zeros)
        first = Descent(state, old.memory, old.history, unknown, jnp.int32(0), going & (old.k < self.max_iter))
        return lax.while_loop(lambda descent: in_any_lane(descent.going), self._turn, in_each_lane(going, first))

    def _turn(self, old: Descent) -> Descent:
        new = self._run(old) if self.newton is None else self._run_or_step(old)
        state = new.state
        loss = self.problem.loss
        residuals = measure(loss.split, self.scaling, state.point.x, loss.pairs(state.point.z), loss.tilt, state.dual)
        going = (residuals.stationarity > self.goal(residuals)) & (state.k < self.max_iter) & ~state.failed
        going &= (old.turn < 2 * settings.CYCLES) & (state.objective >= self.floor)
        new = select(old.going, new._replace(residuals=residuals, going=going), old)
        return new._replace(turn=old.turn + (2 if self.newton is None else 1))

    def _run_or_step(self, old: Descent) -> Descent:
        assert self.newton is not None
        can_step = old.going & self.newton.can_step(self.problem, old.state.point.x)

        def step(old: Descent) -> Descent:
            return select(can_step, self._step(old), old)

        branch = jnp.where(in_any_lane(old.turn % 2 == 0), 0, jnp.where(in_any_lane(can_step), 1, 2))
        return lax.switch(branch, [self._run, step, lambda same: same], old)

    @jax.named_scope("run")
    def _run(self, old: Descent) -> Descent:
        length = settings.PLAIN_RUN
        if self.newton is not None:
            length = self.newton.run_length(self.problem.loss.split, old.state.point.x)  # type: ignore[assignment]
        until = jnp.minimum(old.state.k + length, self.max_iter)

        def goes_on(carry: tuple[State, History | None]) -> Array:
            return old.going & (carry[0].k < until) & ~carry[0].failed & (carry[0].objective >= self.floor)

        def iterate(carry: tuple[State, History | None]) -> tuple[State, History | None]:
            state = self.solver.iterate(self.problem, carry[0], goes_on(carry))
            return state, self._recorded(state, carry[1])

        state, history = lax.while_loop(goes_on, iterate, (old.state, old.history))
        return old._replace(state=state, history=history)

    def _step(self, old: Descent) -> Descent:
        """Take a Newton step, which counts as an iteration. The momentum starts afresh."""
        assert self.newton is not None
        point, memory = self.newton.step(self.problem, old.state.point, old.residuals.gradient, old.memory)
        state = old.state.moved_to(self.problem, point)
        state = state.replace(k=state.k + 1, n_trials=state.n_trials + 1, theta=jnp.zeros_like(state.theta))
        state = state.replace(previous=point.replace(f=None, slope=None))
        return old._replace(state=state, memory=memory, history=self._recorded(state, old.history))

    def _recorded(self, state: State, history: History | None) -> History | None:
        return history and history._after(state.k, self.objective(state.point.x), state.n_trials)

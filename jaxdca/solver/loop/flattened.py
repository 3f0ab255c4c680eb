"""The driver's loop for a `vmap` of lanes, with SPDCAe's two loops merged into one.

In the nested form, which is the reference, every lane waits while any lane backtracks. Here each pass makes
one trial for every lane, whichever iteration it is in. A lane goes through the same iterates either way.
"""

from typing import NamedTuple, Self, cast

import jax.numpy as jnp
from jax import lax

from ...problem.problem import Problem
from ...tracing.lanes import in_each_lane, select
from ...tracing.types import Array
from ..spdcae import SPDCAe
from ..state import State
from .driver import Driver, Run


class Retry(NamedTuple):
    """What to try after a rejected trial. The count is 0 between iterations."""

    L: Array
    momentum: Array
    tried: Array

    @classmethod
    def none(cls, state: State) -> Self:
        return cls(state.L, state.L, jnp.int32(0))


def one_trial(solver: SPDCAe, problem: Problem, state: State, retry: Retry, running: Array) -> tuple[State, Retry]:
    """Make one pass of `solver.iterate`'s loop, with what comes before it if it is the first, and
    after it if the last.
    """
    fresh = retry.tried == 0
    metric = solver.metric.refresh(state.metric, problem, state.point, state.k + 1, running & fresh)
    state = state if metric is state.metric else state.replace(metric=select(fresh, metric, state.metric))
    first = solver.first_trial(state, state.metric)
    L, momentum, count = select(fresh, Retry(first.L, first.momentum, first.count), retry)
    trial = solver.attempt(problem, state, state.metric, first.replace(L=L, momentum=momentum, count=count))
    trial = trial.replace(accepted=trial.accepted & jnp.isfinite(L))
    again = solver.tries_again(trial)
    retry = Retry(trial.L, trial.momentum, jnp.where(again, trial.count, 0))
    return select(again, state, solver.accept(state, trial, first.L)), retry


def advance_flattened(driver: Driver, run: Run, until: Array | None = None) -> Run:
    """Do the same as `driver.advance(run, until)`."""
    solver = cast(SPDCAe, driver.solver)
    if not solver.runs_trial_by_trial:
        return driver.advance(run, until)

    def step(carry: tuple[Run, Retry]) -> tuple[Run, Retry]:
        run = carry[0]
        running = carry[0].goes_on(until)
        state, retry = one_trial(solver, driver.problem_if(running, run.state), run.state, carry[1], running)
        done = driver.record(run, state, running & (retry.tried == 0))
        return select(retry.tried > 0, run.replace(state=None), done.replace(state=None)).replace(state=state), retry

    first = in_each_lane(run.goes_on(until), (run, Retry.none(run.state)))
    return lax.while_loop(lambda carry: carry[0].goes_on(until), step, first)[0]

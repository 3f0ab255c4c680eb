"""The driver's loop for a `vmap` of lanes, with SPDCAe's two loops merged into one.

In the nested form, which is the reference, every lane waits while any lane backtracks. Here each pass makes
one trial for every lane, whichever iteration it is in. A lane goes through the same iterates either way.
"""

import jax.numpy as jnp
from jax import lax

from ...tracing.lanes import select
from ...tracing.types import Array
from ..spdcae import SPDCAe
from .driver import Driver, Run

Carry = tuple[Run, tuple[Array, Array, Array]]  # with the `L`, `momentum` and `count` of a rejected trial


def advance_flattened(driver: Driver, run: Run, until: Array | None = None) -> Run:
    """The same as `driver.advance(run, until)`."""
    solver, problem = driver.solver, driver.problem
    if not isinstance(solver, SPDCAe) or type(solver).iterate is not SPDCAe.iterate or not solver.step.backtracks:
        return driver.advance(run, until)

    def step(carry: Carry) -> Carry:
        run, retry = carry
        state, running, fresh = run.state, run.goes_on(until), retry[2] == 0
        metric = solver.metric.refresh(state.metric, problem, state.point, state.k + 1, running & fresh)
        state = state.replace(metric=select(fresh, metric, state.metric))
        first = solver.first_trial(state, state.metric)
        L, momentum, count = select(fresh, (first.L, first.momentum, first.count), retry)
        trial = first.replace(L=L, momentum=momentum, count=count)
        trial = solver.attempt(driver.problem_if(running, state), state, state.metric, trial)
        trial = trial.replace(accepted=trial.accepted & jnp.isfinite(L))
        again = solver.tries_again(trial)
        done = driver.record(run, solver.accept(state, trial, first.L), running & ~again)
        return select(again, run.replace(state=state), done), (trial.L, trial.momentum, trial.count * again)

    nothing = run.state.L, run.state.L, jnp.int32(0)
    return lax.while_loop(lambda carry: carry[0].goes_on(until), step, (run, nothing))[0]

"""For comparison only: SPDCAe with its two loops merged, so that no lane waits for another's backtracking."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdca import penalties
from jaxdca.problem.lanes import select
from jaxdca.solver.driver import Driver
from jaxdca.solver.result import RUNNING
from jaxdca.solver.solve import Task
from jaxdca.solver.spdcae import SPDCAe


@jax.jit
def flattened_path(loss: Any, lams: Any, tol: float) -> Any:
    """The lasso for each of `lams`, with one trial per pass of a single loop."""
    task = Task.of(loss, penalties.L1(), None, None, None, tol, 10_000, False)

    def lane(lam: Any) -> Any:
        problem, x0 = task.at(lam, task.x0).problem()
        driver, run = Driver.start(problem, SPDCAe(), x0, task.tol, task.max_iter)
        solver: Any = driver.solver

        def step(carry: Any) -> Any:
            run, L, guess = carry
            state, running = run.state, run.status == RUNNING
            metric = solver.metric.refresh(state.metric, problem, state.point, state.k + 1, running & (guess == L))
            trial = solver.attempt(problem, state, metric, solver.first_trial(state, metric).replace(L=L))
            ahead = driver.record(run, solver.accept(state, trial, guess), running & trial.accepted)
            next_guess = solver.step.guess(ahead.state.L, ahead.state.k + 1, ahead.state.streak)
            retry = run.replace(state=state.replace(metric=metric)), trial.L, guess
            return select(trial.accepted, (ahead, next_guess, next_guess), retry)

        end = jax.lax.while_loop(lambda carry: carry[0].status == RUNNING, step, (run, run.state.L, run.state.L))[0]
        return jnp.where(end.status == 0, end.state.point.x, jnp.nan)

    return jax.vmap(lane)(lams)

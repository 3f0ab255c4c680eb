"""SPDCAe on a working set's model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...problem.penalties.penalty import Embedded
from ...tracing.lanes import Team, select
from ...tracing.types import Array
from ..loop.flattened import Retry, one_trial
from ..metrics import Curvature
from ..spdcae import SPDCAe
from ..state import State
from . import settings
from .model import Subproblem, Unvalued
from .newton import confine, newton, signs, within_support

SOLVER = SPDCAe(Curvature())


class _Inner(NamedTuple):
    state: State
    retry: Retry
    violation: Array
    going: Array
    wait: Array  # iterations for which the support must yet stand still before a Newton step
    patience: Array


@jax.named_scope("working_set")
def minimise(
    problem: Subproblem,
    guess: Array | None,
    diagonal: Array,
    L: Array,
    allowed: Array,
    max_iter: Array,
    max_newton: Array,
    team: Team,
) -> State:
    """Until no violation is above what is `allowed`. A convex model starts from its centre if `guess` is no lower.

    Runs of trials alternate with Newton steps, which the lanes take together: those
    whose support has stood still. Among several lanes, one such step has at most `max_newton` iterations.
    """
    centre = problem.loss.centre
    point = problem.point(centre, jnp.zeros_like(centre))
    if guess is not None and not problem.penalty.convex:
        point = problem.point(guess, near=point)
    elif guess is not None:
        guessed = problem.point(confine(problem, guess, centre), near=point)
        point = select(problem.objective(guessed) < problem.objective(point), guessed, point)
    state = State.at(problem, point, point.slope, L, SOLVER.metric.init(problem, point, diagonal))
    in_trials = Unvalued(**vars(problem)) if problem.penalty.convex else problem
    offers = not isinstance(problem.penalty, Embedded)

    def due(inner: _Inner) -> Array:
        return offers & inner.going & (inner.wait <= 0) & (inner.retry.tried == 0)

    def trial(carry: tuple[_Inner, Array]) -> tuple[_Inner, Array]:
        old, count = carry
        state, retry = one_trial(SOLVER, in_trials, old.state, old.retry, old.going)
        x = state.point.x
        violation = problem.violation(x, state.point.slope, state.step, None)
        # One reduction for both tests: 1 stands for an entry yet to settle, 2 for one that has changed its sign.
        unsettled, turned = abs(violation) > allowed, signs(problem, x) != signs(problem, old.state.point.x)
        marks = unsettled.astype(jnp.int32) + 2 * turned.astype(jnp.int32)
        marks = lax.reduce(marks, np.int32(0), lax.bitwise_or, (0,))
        going = (marks % 2 == 1) & (state.k < max_iter) & ~state.failed
        new = _Inner(state, retry, violation, going, jnp.where(marks < 2, old.wait - 1, old.patience), old.patience)
        new = new if team.size == 1 else select(old.going, new, old)
        return new._replace(state=_without_values(new.state) if problem.penalty.convex else new.state), count + 1

    def keeps_trying(carry: tuple[_Inner, Array]) -> Array:
        least = settings.TRIALS_IN_A_ROW if team.size > 1 else 1
        return team.any(carry[0].going) & ((carry[1] < least) | ~team.any(due(carry[0])))

    def offer(inner: _Inner) -> _Inner:
        state, taking = inner.state, due(inner)
        most = max_iter - 1  # a trial must follow, to test the step
        most = most if team.size == 1 else jnp.minimum(most, state.k + max_newton)
        x, k = newton(problem, state, inner.violation, allowed, jnp.where(taking, most, 0))
        point = problem.point(within_support(problem, x, state.point.x, inner.patience > 1), near=state.point)
        objective = problem.objective(point)
        before = state.objective
        if problem.penalty.convex:
            before = problem.objective(problem.point(state.point.x, state.point.z))
        better = taking & (objective <= before)
        state = select(better, state.replace(point=point, objective=objective, theta=0 * state.theta), state)
        patience = jnp.where(better, 1, jnp.where(taking, 2 * inner.patience, inner.patience))
        state = state.replace(k=k, n_trials=state.n_trials + k - state.k)
        return inner._replace(state=state, wait=jnp.where(taking, patience, inner.wait), patience=patience)

    def step(inner: _Inner) -> _Inner:
        inner = lax.while_loop(keeps_trying, trial, (inner, jnp.int32(0)))[0]
        return offer(inner) if offers else inner

    one = jnp.int32(1)
    first = _Inner(state.replace(streak=state.k), Retry.none(state), centre, max_iter > 0, one, one)
    return lax.while_loop(lambda inner: team.any(inner.going), step, first).state


def _without_values(state: State) -> State:
    """Return the state with constants for its values, which the compiler then leaves out of the loop."""
    zero = jnp.zeros_like(state.objective)
    return state.replace(point=state.point.replace(f=zero), objective=zero)

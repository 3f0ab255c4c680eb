"""SPDCAe on a working set's model.

On so few numbers a trial costs what its kernels cost to launch, and each value that a loop carries takes one. So the
loop carries only what the next trial needs. All lanes of all `vmap`s share its trips, which spares it their masks.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from ...problem.penalties.embedded import Embedded
from ...problem.problem import Point
from ...tracing.lanes import in_any_lane, select
from ...tracing.types import Array, Module
from ..metrics import Curvature
from ..spdcae import SPDCAe
from ..state import State
from . import settings
from .model import Subproblem, Unvalued
from .newton import confine, newton, signs, within_support

SOLVER = SPDCAe(Curvature())


class Descent(NamedTuple):
    """One lane between two trials. Its points have only `x` and `z`."""

    point: Point
    previous: Point
    objective: Array | None  # The trials of a convex model need none.
    theta: Array
    L: Array
    next_L: Array
    k: Array
    n_trials: Array
    going: Array


class _Pace(NamedTuple):
    """When a lane is next offered a Newton step."""

    wait: Array  # runs of trials after which its support must yet stand still
    patience: Array  # what that is set to when the support moves


@jax.named_scope("working_set")
def minimise(
    problem: Subproblem, guess: Array | None, diagonal: Array, L: Array, allowed: Array, max_iter: Array,
    max_newton: Array, in_a_row: int,
) -> Descent:  # fmt: skip
    """Descend until no violation is above what is `allowed`.

    Runs of so many trials `in_a_row` alternate with Newton steps of at most `max_newton` iterations. The lanes whose
    support has stood still take those together.
    """
    point = _first_point(problem, guess)
    first = State.at(problem, point, point.slope, L, SOLVER.metric.init(problem, point, diagonal))
    inner = _Inner(problem, first, allowed, max_iter)

    def trials(descent: Descent, most: Array) -> Descent:
        def goes_on(carry: tuple[Descent, Array]) -> Array:
            return in_any_lane(carry[0].going) & (carry[1] > 0)

        return lax.while_loop(goes_on, lambda carry: (inner.trial(carry[0]), carry[1] - 1), (descent, most))[0]

    def run(carry: tuple[Descent, _Pace, Array]) -> tuple[Descent, _Pace, Array]:
        descent, pace = trials(carry[0], carry[2]), carry[1]
        if not isinstance(problem.penalty, Embedded):
            offer = functools.partial(inner.offer, max_newton=max_newton)
            descent, pace = lax.cond(in_any_lane(descent.going), offer, lambda *same: same, descent, pace)
        return descent, pace, jnp.int32(in_a_row)

    objective = None if problem.penalty.convex else first.objective
    descent = Descent(_bare(point), _bare(point), objective, first.theta, L, L, first.k, first.k, max_iter > 0)
    pace = _Pace(jnp.int32(1), jnp.int32(1))
    start = descent, pace, jnp.int32(settings.FIRST_RUN * in_a_row)
    return lax.while_loop(lambda carry: in_any_lane(carry[0].going), run, start)[0]


def _first_point(problem: Subproblem, guess: Array | None) -> Point:
    """Return the `guess`. A convex model starts from its centre if that is lower."""
    centre = problem.loss.centre
    point = problem.point(centre, jnp.zeros_like(centre))
    if guess is None:
        return point
    if not problem.penalty.convex:
        return problem.point(guess, near=point)
    guessed = problem.point(confine(problem, guess, centre), near=point)
    return select(problem.objective(guessed) < problem.objective(point), guessed, point)


def _bare(point: Point) -> Point:
    return point.replace(f=None, slope=None)


class _Inner(Module):
    """What stays the same during a descent. The `first` state fills in what a `Descent` leaves out."""

    problem: Subproblem
    first: State
    allowed: Array
    max_iter: Array

    def state(self, descent: Descent) -> State:
        point = self.problem.point(descent.point.x, descent.point.z)
        objective = self.problem.objective(point) if descent.objective is None else descent.objective
        known = {name: getattr(descent, name) for name in ("previous", "theta", "L")}
        return self.first.replace(point=point, objective=objective, k=jnp.int32(1), streak=jnp.int32(0), **known)

    def violation(self, state: State) -> Array:
        return self.problem.violation(state.point.x, state.point.slope, state.step, None)

    def unvalued(self) -> Self:
        return self.replace(problem=Unvalued(**vars(self.problem)))

    def trial(self, old: Descent) -> Descent:
        """Make one pass of `SPDCAe.iterate`'s loop, whichever iteration the lane is in."""
        inner = self.unvalued() if old.objective is None else self
        state = inner.state(old)
        trial = SOLVER.first_trial(state, state.metric).replace(L=old.next_L)
        trial = SOLVER.attempt(inner.problem, state, state.metric, trial)
        moves = trial.accepted & old.going
        accepted = SOLVER.accept(state, trial.replace(accepted=moves), old.next_L)
        k, n_trials = old.k + moves.astype(jnp.int32), old.n_trials + old.going.astype(jnp.int32)
        unsettled = jnp.max(abs(self.violation(accepted)) - self.allowed) > 0
        return Descent(
            point=_bare(accepted.point),
            previous=select(moves, old.point, old.previous),
            objective=None if old.objective is None else accepted.objective,
            theta=jnp.where(moves, accepted.theta, old.theta * trial.momentum),
            L=accepted.L,
            next_L=jnp.where(moves, SOLVER.step.guess(trial.L, accepted.k, state.streak), trial.L),
            k=k,
            n_trials=n_trials,
            going=old.going & (unsettled | ~moves) & (k < self.max_iter) & jnp.isfinite(trial.L),
        )

    def offer(self, old: Descent, pace: _Pace, max_newton: Array) -> tuple[Descent, _Pace]:
        """Take a Newton step on the support, if one is due and it descends."""
        problem, state = self.problem, self.state(old).replace(k=old.k)
        stands = jnp.all(signs(problem, old.point.x) == signs(problem, old.previous.x))
        wait = jnp.where(stands, pace.wait - 1, pace.patience)
        due = old.going & (wait <= 0)
        most = jnp.minimum(self.max_iter - 1, old.k + max_newton)  # A trial must follow, to test the step.
        x, k = newton(problem, state, self.violation(state), self.allowed, jnp.where(due, most, 0))
        point = problem.point(within_support(problem, x, old.point.x, pace.patience > 1), near=state.point)
        objective = problem.objective(point)
        better = due & (objective <= state.objective)
        carried = None if old.objective is None else objective
        new = select(better, old._replace(point=_bare(point), objective=carried, theta=0 * old.theta), old)
        patience = jnp.where(better, 1, jnp.where(due, 2 * pace.patience, pace.patience))
        return new._replace(k=k, n_trials=old.n_trials + k - old.k), _Pace(jnp.where(due, patience, wait), patience)

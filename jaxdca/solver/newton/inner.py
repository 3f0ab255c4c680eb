"""The inner solve: SPDCAe on the model of a working set, alternating with subspace steps.

On so few numbers a trial costs what its kernels cost to launch, and each value that a loop carries takes one. So the
loop carries only what the next trial needs. All lanes of all `vmap`s share its trips, which spares it their masks.
An accelerator tests for convergence only between blocks of trials, which it runs without waiting for the host.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from ...problem.problem import Point
from ...tracing.lanes import in_any_lane, in_each_lane, select
from ...tracing.types import Array, Module
from ..metrics import Curvature
from ..spdcae import SPDCAe
from ..state import State
from . import settings
from .model import Subproblem, Unvalued
from .subspace import confine, conjugate_gradients, signs, within_support

SOLVER = SPDCAe(Curvature())
FIRST_L = 4.0  # The first solve of a search backtracks from this guess, and later ones from the last `L`.


class Descent(NamedTuple):
    """The state of one lane between two trials. Its points have only `x` and `z`."""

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
    """When a lane is next offered a subspace step."""

    wait: Array  # The support must yet stand still after this many runs of trials.
    patience: Array  # `wait` is set to this when the support moves.


def warm_start(problem: Subproblem, point: Point, guess: Array) -> Point:
    """Return the `guess`, kept to the signs of `point`, if the model is lower there. Otherwise return `point`."""
    guessed = problem.point(confine(problem, guess, point.x), near=point)
    return select(problem.objective(guessed) < problem.objective(point), guessed, point)


@jax.named_scope("working_set")
def minimise(
    problem: Subproblem, point: Point, diagonal: Array, L: Array, allowed: Array, max_iter: Array,
    max_subspace: Array | None = None,
) -> Descent:  # fmt: skip
    """Descend from `point` until no violation is above what is `allowed`.

    Args:
        problem: The model with its penalty and bounds.
        point: The start.
        diagonal: The diagonal of the model's Hessian, which is SPDCAe's metric.
        L: The first guess of the backtracking.
        allowed: The tolerance of each entry.
        max_iter: The most iterations, counting those of subspace steps.
        max_subspace: The most iterations in one subspace step, if this is one of several lanes. The lanes whose
            support has stood still take those steps together, while the others wait.
    """
    first = State.at(problem, point, point.slope, L, SOLVER.metric.init(problem, point, diagonal))
    inner = _Inner(problem, first, allowed, max_iter)
    in_a_row = settings.TRIALS if max_subspace is None else 2 * settings.TRIALS
    offer = functools.partial(inner.offer, longest=max_iter if max_subspace is None else max_subspace)

    def trials(descent: Descent) -> Descent:
        def goes_on(carry: tuple[Descent, Array]) -> Array:
            descent, left = carry
            return in_any_lane(descent.going) & (left > 0)

        def step(carry: tuple[Descent, Array]) -> tuple[Descent, Array]:
            descent, left = carry
            return inner.trial(descent), left - 1

        return lax.while_loop(goes_on, step, (descent, jnp.int32(in_a_row)))[0]

    def run(carry: tuple[Descent, _Pace]) -> tuple[Descent, _Pace]:
        descent, pace = carry
        descent = trials(descent)
        if not problem.penalty.has_kinks:
            return descent, pace
        return lax.cond(in_any_lane(descent.going), offer, lambda *same: same, descent, pace)

    def block(carry: tuple[Descent, _Pace]) -> tuple[Descent, _Pace]:
        descent, pace = carry
        descent = lax.fori_loop(0, settings.BLOCK, lambda _, old: inner.trial(old, tests=False), descent)
        has_moved = descent.k > 0
        descent = descent._replace(going=descent.going & (inner.is_unsettled(inner.state(descent)) | ~has_moved))
        return offer(descent, pace, block=settings.BLOCK // 2) if problem.penalty.has_kinks else (descent, pace)

    objective = None if problem.penalty.convex else first.objective
    descent = Descent(_bare(point), _bare(point), objective, first.theta, L, L, first.k, first.k, max_iter > 0)
    start = in_each_lane(descent.going, (descent, _Pace(jnp.int32(1), jnp.int32(1))))
    return lax.while_loop(lambda carry: in_any_lane(carry[0].going), block if problem.accelerated else run, start)[0]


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

    def is_unsettled(self, state: State) -> Array:
        return jnp.max(abs(self.violation(state)) - self.allowed) > 0

    def unvalued(self) -> Self:
        return self.replace(problem=Unvalued(**vars(self.problem)))

    def trial(self, old: Descent, tests: bool = True) -> Descent:
        """Make one pass of `SPDCAe.iterate`'s loop, whichever iteration the lane is in. It `tests` for convergence."""
        inner = self.unvalued() if old.objective is None else self
        state = inner.state(old)
        trial = SOLVER.first_trial(state, state.metric).replace(L=old.next_L)
        trial = SOLVER.attempt(inner.problem, state, state.metric, trial)
        moves = trial.accepted & old.going
        accepted = SOLVER.accept(state, trial.replace(accepted=moves), old.next_L)
        k = jnp.where(moves, old.k + 1, old.k)
        unsettled = (self.is_unsettled(accepted) | ~moves) if tests else True
        return Descent(
            point=_bare(accepted.point),
            previous=select(moves, old.point, old.previous),
            objective=None if old.objective is None else accepted.objective,
            theta=jnp.where(moves, accepted.theta, old.theta * trial.momentum),
            L=accepted.L,
            next_L=jnp.where(moves, SOLVER.step.guess(trial.L, accepted.k, state.streak), trial.L),
            k=k,
            n_trials=jnp.where(old.going, old.n_trials + 1, old.n_trials),
            going=old.going & unsettled & (k < self.max_iter) & jnp.isfinite(trial.L),
        )

    @jax.named_scope("subspace")
    def offer(self, old: Descent, pace: _Pace, longest: Array, block: int = 1) -> tuple[Descent, _Pace]:
        """Take a subspace step, if one is due and it descends."""
        problem = self.problem
        state = self.state(old).replace(k=old.k)
        stands = jnp.all(signs(problem, old.point.x) == signs(problem, old.previous.x))
        wait = jnp.where(stands, pace.wait - 1, pace.patience)
        due = old.going & (wait <= 0)
        most = jnp.minimum(self.max_iter - 1, old.k + longest)  # A trial must follow, to test the step.
        most = jnp.where(due, most, 0)
        x, k = conjugate_gradients(problem, state, self.violation(state), self.allowed, most, block)
        point = problem.point(within_support(problem, x, old.point.x, pace.patience > 1), near=state.point)
        objective = problem.objective(point)
        better = due & (objective <= state.objective)
        carried = None if old.objective is None else objective
        new = select(better, old._replace(point=_bare(point), objective=carried, theta=0 * old.theta), old)
        patience = jnp.where(better, 1, jnp.where(due, 2 * pace.patience, pace.patience))
        return new._replace(k=k, n_trials=old.n_trials + k - old.k), _Pace(jnp.where(due, patience, wait), patience)

"""The eager driver's compiled program: the inner solve for each lambda of a window in turn."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from ....problem.constraints import Box
from ....problem.penalties.penalty import Penalty
from ....solver.newton import inner, predict
from ....solver.newton.model import Hessian, Quadratic, Subproblem
from ....tracing.lanes import select
from ....tracing.layout import Layout
from ....tracing.types import Array, Floats
from ...programs.options import for_small_loops
from ...programs.program import Program
from .chord import ChordData, Minimiser, chord_iterations


class Vectors(NamedTuple):
    """What the program takes for each lambda and each slot."""

    centre: Any  # The model is taken here.
    gradient: Any  # This is the loss's gradient at the centre.
    guess: Any  # This start may be better than the centre.
    scale: Any  # As in `View`. A convex penalty's program ignores it.


class Numbers(NamedTuple):
    """What the program takes for each lambda.

    Attributes:
        onward: If it is not negative, the model has the same centre as the one before, and starts from that one's
            solution. It is then the `predict.step_ratio` from there.
        goal: If it is positive, this is the residual to reach by chord iterations on the data.
        level: The model's intercept less that of the `ChordData`, where the columns are centred.
    """

    lam: Any
    damping: Any = 0.0
    tol: Any = 0.0
    max_iter: Any = 0
    onward: Any = -1.0
    goal: Any = 0.0
    level: Any = 0.0


class Results(NamedTuple):
    """What the program gives for each lambda. They come as one row, since each array takes time to fetch."""

    x: Any
    force: Any  # This is a subgradient of the penalty.
    penalty: Any
    n_iter: Any
    rise: Any  # Chord iterations have added this much to the intercept.

    def row(self) -> Array:
        return jnp.hstack(self)

    @classmethod
    def of(cls, rows: Floats) -> "Results":
        slots = (rows.shape[1] - 3) // 2
        return cls(rows[:, :slots], rows[:, slots:-3], *rows[:, -3:].T)


class _Carry(NamedTuple):
    rows: Array
    last: Minimiser
    before: Array  # This is the x from which `last` was reached.
    corrections: Array  # These are the chord iterations' last two.


def solve_window(*arguments: Any) -> Array:
    """Call `_solve_window`, compiled."""
    return _compiled()(*arguments)


@functools.cache
def _compiled() -> Callable[..., Array]:
    return Program(_solve_window, "window", functools.partial(for_small_loops, True))


def _solve_window(
    hessian: Hessian,
    penalty: Penalty,
    box: Box | None,
    slots: Array,
    data: ChordData | None,
    vectors: Array,
    numbers: Array,
    turns: Array,
) -> Array:
    """Solve some of the models, and return a row of `Results` for each. The rows of the others are 0.

    Arguments are stacked, because each takes time to pass.

    Args:
        hessian: The Hessian that all models share.
        penalty: The penalty on the slots.
        box: The bounds on the slots.
        slots: The Hessian's diagonal, the unit of the damping and the unit of the residual.
        data: What chord iterations need, if there are to be any.
        vectors: The fields of `Vectors`.
        numbers: The fields of `Numbers`.
        turns: The first model to solve, the stride and the count.
    """
    diagonal, curvature, units = slots

    def take_turn(turn: Array, carry: _Carry) -> _Carry:
        i = turns[0] + turn * turns[1]
        given = Vectors(*_column(vectors, i))
        asked = Numbers(*_column(numbers, i))
        damping = asked.damping * curvature
        scale = None if penalty.convex else given.scale
        metric = damping + (diagonal if scale is None else diagonal * scale**2)

        def model(gradient: Array) -> Subproblem:
            loss = Quadratic(hessian, given.centre, gradient, damping, scale)
            return Subproblem(loss, penalty.replace(lam=asked.lam), box, None, Layout.of(diagonal))

        def solve(start: Minimiser, gradient: Array, tol: Array) -> Minimiser:
            problem = model(gradient)
            point = problem.point(start.x, start.image)
            allowed = tol * units
            # A start that is good enough stays as it is. At lambda_max, a trial could move a 0 by its rounding error.
            violation = problem.violation(point.x, point.slope, 1 / (start.L * metric), None)
            left = jnp.where(jnp.any(abs(violation) > allowed), asked.max_iter.astype(jnp.int32) - start.k, 0)
            end = inner.minimise(problem, point, metric, start.L, allowed, left)
            return Minimiser(end.point.x, end.point.z, end.L, start.k + end.k)

        last = carry.last
        goes_on = asked.onward >= 0
        from_last = last.x, last.image, predict.extrapolate(last.x, last.x - carry.before, asked.onward)
        x, image, guess = select(goes_on, from_last, (given.centre, 0.0, given.guess))
        known = jnp.where(goes_on, carry.corrections, 0)
        correction = predict.extrapolate(known[0], known[0] - known[1], asked.onward)
        problem = model(given.gradient if data is None else given.gradient + correction[1:])
        point = inner.warm_start(problem, problem.point(x, image), guess)
        start = Minimiser(point.x, point.z, last.L, jnp.int32(0))

        if data is None:
            end = solve(start, given.gradient, asked.tol)
            row = _results(problem, end, metric, jnp.float64(0))
            return _Carry(_with_row(carry.rows, row, i), end, x, carry.corrections)
        end, gradient, correction = chord_iterations(data, solve, start, given.gradient, correction, asked)
        row = _results(model(gradient), end, metric, correction[0])
        return _Carry(_with_row(carry.rows, row, i), end, x, jnp.stack([correction, known[0]]))

    m = len(diagonal)
    zeros = jnp.zeros(m)
    nothing = Minimiser(zeros, zeros, jnp.float64(inner.FIRST_L), jnp.int32(0))
    first = _Carry(jnp.zeros((numbers.shape[1], 2 * m + 3)), nothing, zeros, jnp.zeros((2, m + 1)))
    return lax.fori_loop(0, turns[2], take_turn, first).rows


def _results(problem: Subproblem, end: Minimiser, metric: Array, rise: Array) -> Results:
    slope = problem.point(end.x, end.image).slope
    # The bounds are left out, because the check accounts for them itself.
    force = slope - problem.subgradient(end.x, slope)
    violation = problem.penalty.violation(end.x, force, None, 1 / (end.L * metric), None)
    return Results(end.x, violation - slope, problem.penalty_at(end.x), end.k.astype(end.x.dtype), rise)


def _column(rows: Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, i, 1, keepdims=False, allow_negative_indices=False)


def _with_row(rows: Array, results: Results, i: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, results.row(), i, 0, allow_negative_indices=False)

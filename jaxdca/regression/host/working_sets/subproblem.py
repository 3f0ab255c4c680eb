"""The compiled core of `fit_path`: SPDCAe on a working set's quadratic model, for a window of lambdas.

For least squares the model is the loss. For other losses, minimising it is one proximal step in the full
metric of the working set's Hessian.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ....problem.constraints import Box
from ....problem.losses.loss import Loss
from ....problem.operators.operator import dot
from ....problem.penalties.penalty import Penalty
from ....problem.problem import Point, Problem
from ....solver.metrics import Curvature
from ....solver.spdcae import SPDCAe
from ....solver.state import State
from ....tracing.lanes import select
from ....tracing.layout import Layout
from ....tracing.types import Array
from ...runtime import small_loops_jit
from .. import settings

_SOLVER = SPDCAe(Curvature())


class Quadratic(Loss):
    """`d' (G + diag(damping)) d / 2 + gradient' d` for `d = x - centre`; `bucket` selects `G` from `grams`."""

    grams: tuple[Array, ...]
    bucket: Array
    centre: Array
    gradient: Array
    damping: Array

    quadratic: ClassVar[bool] = True

    def times(self, v: Array) -> Array:
        def product(gram: Array) -> Callable[[], Array]:
            size = len(gram)
            return lambda: jnp.pad(dot(v[:size].astype(gram.dtype), gram).astype(v.dtype), (0, len(v) - size))

        return lax.switch(self.bucket, [product(gram) for gram in self.grams])

    def evaluate(self, x: Array, z: Array) -> tuple[Array, Array]:
        slope = z + self.damping * (x - self.centre) + self.gradient
        return jnp.sum((x - self.centre) * (slope + self.gradient)) / 2, slope


class Subproblem(Problem):
    """Multiplies steps rather than points, so that the rounding of a float32 product shrinks with them."""

    loss: Quadratic
    constraint: Box | None

    def image(self, x: Array, near: Point | None = None) -> Array:
        assert near is not None
        return near.z + self.loss.times(x - near.x)


class Vectors(NamedTuple):
    """For each lambda, one value per slot."""

    centre: Any  # where the model is taken
    gradient: Any  # of the loss at the centre
    guess: Any  # a start that may be better than the centre


class Numbers(NamedTuple):
    """For each lambda, one value."""

    lam: float
    damping: float
    tol: float
    max_iter: float
    trend: float  # if not negative: start from the lambda before (of the same centre), plus this share of its step


def solve_window(grams: tuple[np.ndarray, ...], *arguments: Any) -> Array:
    """`_solve_window`, compiled."""
    return _compiled(len(grams[-1]) <= settings.THREADS_PAY_ABOVE)(grams, *arguments)


@functools.cache
def _compiled(one_thread: bool) -> Callable[..., Array]:
    return small_loops_jit(_solve_window, one_thread=one_thread)


def _solve_window(
    grams: tuple[Array, ...],
    bucket: Array,
    penalty: Penalty,
    box: Box | None,
    slots: Array,
    vectors: Array,
    numbers: Array,
    count: Array,
) -> Array:
    """Solve the first `count` models in turn.

    `vectors` and `numbers` stack the fields of their named tuples, and `slots` stacks the Gram matrix's
    diagonal, the shape of the damping and the units of the residual: each argument costs time to pass.
    Each row of the result holds the solution, a subgradient of the penalty there, the penalty's value, and
    the number of products that it took.
    """
    diagonal, spread, units = slots

    def solve(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        results, last, last_image, before, L = carry
        given, (lam, damping, tol, max_iter, trend) = Vectors(*_column(vectors, i)), _column(numbers, i)
        damping = damping * spread
        loss = Quadratic(grams, bucket, given.centre, given.gradient, damping)
        problem = Subproblem(loss, penalty.replace(lam=lam), box, None, Layout.of(last))
        onward = last, last_image, last + trend * (last - before)
        start, image, guess = select(trend >= 0, onward, (given.centre, 0.0, given.guess))
        point = problem.point(start, image)
        state = State.at(problem, point, point.slope, L, _SOLVER.metric.init(problem, point, diagonal + damping))
        state = state.replace(streak=state.k)
        state, violation = _minimise(problem, state, guess, tol * units, max_iter.astype(jnp.int32))
        x, slope = state.point.x, state.point.slope
        if box is not None:  # the host accounts for the bounds itself
            violation = problem.penalty.violation(x, slope - problem.subgradient(x, slope), None, state.step, None)
        totals = jnp.stack([state.objective - state.point.f, state.k.astype(x.dtype)])
        row = jnp.concatenate([x, violation - slope, totals])
        results = lax.dynamic_update_index_in_dim(results, row, i, 0, allow_negative_indices=False)
        return results, x, state.point.z, start, state.L

    zeros = jnp.zeros_like(diagonal)
    results = jnp.zeros((settings.WINDOW, 2 * len(zeros) + 2))
    return lax.fori_loop(0, count, solve, (results, zeros, zeros, zeros, jnp.float64(4)))[0]


def _column(rows: Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, i, 1, keepdims=False, allow_negative_indices=False)


class _Search(NamedTuple):
    state: State
    violation: Array
    wait: Array  # iterations for which the support must yet stand still before a Newton step
    patience: Array


def _minimise(problem: Subproblem, state: State, guess: Array, allowed: Array, max_iter: Array) -> tuple[State, Array]:
    """SPDCAe, which is offered `guess` and then, whenever the support has stood still for a while, a Newton step.

    Each step of the search is written once, because compiling takes most of a first call.
    """

    def offer(search: _Search) -> _Search:
        state, first = search.state, search.patience == 0
        new, k = _newton(problem, state, search.violation, allowed, jnp.where(first, 0, max_iter))
        new = _within_support(problem, jnp.where(first, guess, new), state.point.x, search.patience > 1)
        point = problem.point(new, near=state.point)
        objective = problem.objective(point)
        better = objective <= state.objective
        state = select(better, state.replace(point=point, objective=objective, theta=0 * state.theta), state)
        patience = jnp.where(better, 1, jnp.maximum(2 * search.patience, 2))
        return search._replace(state=state.replace(k=k), wait=patience, patience=patience)

    def iterate(search: _Search) -> _Search:
        new = _SOLVER.iterate(problem, search.state, jnp.array(True))
        same = jnp.all(jnp.sign(new.point.x) == jnp.sign(new.previous.x))
        return search._replace(state=new, wait=jnp.where(same, search.wait - 1, search.patience))

    def step(carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
        search = lax.cond(carry[0].wait == 0, offer, iterate, carry[0])
        state = search.state
        violation = problem.violation(state.point.x, state.point.slope, state.step, None)
        going = jnp.any(abs(violation) > allowed) & (state.k < max_iter) & ~state.failed
        return search._replace(violation=violation), going

    end = lax.while_loop(lambda carry: carry[1], step, (_Search(state, guess, state.k, state.k), jnp.array(True)))[0]
    return end.state, end.violation


def _confine(problem: Subproblem, new: Array, old: Array) -> Array:
    return problem.project(problem.penalty.stop_at_zero(new, old))


def _within_support(problem: Subproblem, new: Array, old: Array, careful: Array) -> Array:
    """`new`, confined. Among correlated columns that can lead uphill, so if `careful`, stop at the first edge."""
    confined = _confine(problem, new, old)
    reach = jnp.where(confined == new, 1, (confined - old) / (new - old))
    share = jnp.where(careful, jnp.min(reach), 1)
    return jnp.where(reach <= share, confined, problem.project(old + share * (new - old)))


def _newton(
    problem: Subproblem, state: State, violation: Array, allowed: Array, max_iter: Array
) -> tuple[Array, Array]:
    """Conjugate gradients on the support, until they leave it or meet negative curvature."""
    x, diagonal = state.point.x, state.metric.diagonal
    free, inverse = x != 0, 1 / diagonal
    if problem.constraint is not None:
        free &= (x > problem.constraint.lower) & (x < problem.constraint.upper)
    bend = jax.linearize(lambda x: problem.violation(x, jnp.zeros_like(x), diagonal, None), x)[1]

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        new, residual, direction, before, k, _ = carry
        size = jnp.sum(residual**2 * inverse)
        direction = residual * inverse + size / before * direction
        product = jnp.where(free, problem.loss.times(direction) + problem.loss.damping * direction + bend(direction), 0)
        curvature = jnp.sum(direction * product)
        length = jnp.where(curvature > 0, size / curvature, 0)
        new, residual = new + length * direction, residual - length * product
        # One reduction for both tests: 2 stands for an entry that left the support, 1 for one yet to settle.
        worst = jnp.max(jnp.where(_confine(problem, new, x) != new, 2, abs(residual) > 0.7 * allowed).astype(jnp.int32))
        going = (length > 0) & (worst == 1)
        return new, residual, direction, size, k + 1, going & (k + 1 < max_iter)

    residual, one = jnp.where(free, -violation, 0), jnp.ones((), x.dtype)
    first: tuple[Array, ...] = x, residual, jnp.zeros_like(x), one, state.k, state.k < max_iter
    end = lax.while_loop(lambda carry: carry[-1], iterate, first)
    return end[0], end[-2]

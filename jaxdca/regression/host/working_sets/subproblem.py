"""The compiled core of the host route: SPDCAe on a working set's model, for a window of lambdas in turn."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ....problem.constraints import Box
from ....problem.penalties.penalty import Penalty
from ....solver.state import State
from ....solver.working_sets.inner import SOLVER
from ....solver.working_sets.model import Grams, Hessian, Quadratic, Subproblem
from ....solver.working_sets.newton import newton, signs, within_support
from ....tracing.lanes import select
from ....tracing.layout import Layout
from ....tracing.types import Array
from ...programs.options import for_small_loops
from ...programs.program import Program
from .. import settings
from .stretch import Minimiser, Sample, corrected


class Vectors(NamedTuple):
    """For each lambda, one value per slot."""

    centre: Any  # where the model is taken
    gradient: Any  # of the loss at the centre
    guess: Any  # a start that may be better than the centre


class Numbers(NamedTuple):
    """For each lambda, one value."""

    lam: Any
    damping: Any = 0.0
    tol: Any = 0.0
    max_iter: Any = 0
    trend: Any = -1.0  # if not negative: start from the lambda before (of the same centre), plus this share of its step
    goal: Any = 0.0  # if positive: the residual to reach on the `Sample`, and not only on the model
    level: Any = 0.0  # the model's intercept, from the `Sample`'s, where the columns are centred


def solve_window(hessian: Hessian, penalty: Penalty, *arguments: Any) -> Array:
    """`_solve_window`, compiled. A convex path has a strand on each core, so its products need no threads."""
    small = not isinstance(hessian, Grams) or len(hessian.grams[-1]) <= settings.THREADS_PAY_ABOVE
    return _compiled(small or penalty.convex)(hessian, penalty, *arguments)


@functools.cache
def _compiled(one_thread: bool) -> Callable[..., Array]:
    return Program(_solve_window, f"window {one_thread}", functools.partial(for_small_loops, one_thread))


def _solve_window(
    hessian: Hessian,
    penalty: Penalty,
    box: Box | None,
    slots: Array,
    sample: Sample | None,
    vectors: Array,
    numbers: Array,
    turns: Array,
) -> Array:
    """Solve some of the models in turn: `turns` holds the first, the stride and the count.

    `vectors` and `numbers` stack the fields of their named tuples, and `slots` stacks the Gram matrix's
    diagonal, the shape of the damping and the units of the residual: each argument costs time to pass.
    Each row of the result holds the solution, a subgradient of the penalty there, the penalty's value,
    the number of products that it took, and what the `sample` adds to the intercept.
    """
    diagonal, spread, units = slots

    def take_turn(turn: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (results, last, before, shifts), i = carry, turns[0] + turn * turns[1]
        given, asked = Vectors(*_column(vectors, i)), Numbers(*_column(numbers, i))
        damping, trend = asked.damping * spread, asked.trend
        onward = last.x, last.image, last.x + trend * (last.x - before)
        x, image, guess = select(trend >= 0, onward, (given.centre, 0.0, given.guess))

        def solve(start: Minimiser, gradient: Array, tol: Array, again: Array) -> Minimiser:
            loss = Quadratic(hessian, given.centre, gradient, damping)
            problem = Subproblem(loss, penalty.replace(lam=asked.lam), box, None, Layout.of(x))
            point = problem.point(start.x, start.image)
            metric = SOLVER.metric.init(problem, point, diagonal + damping)
            state = State.at(problem, point, point.slope, start.L, metric).replace(k=start.k, streak=np.int32(0))
            state, violation = _minimise(problem, state, guess, again, tol * units, asked.max_iter.astype(jnp.int32))
            end = state.point
            if box is not None:  # the host accounts for the bounds itself
                force = end.slope - problem.subgradient(end.x, end.slope)
                violation = problem.penalty.violation(end.x, force, None, state.step, None)
            return Minimiser(end.x, end.z, violation - end.slope, state.objective - end.f, state.L, state.k)

        start, rise = last._replace(x=x, image=image, k=jnp.int32(0)), jnp.float64(0)
        if sample is None:
            end = solve(start, given.gradient, asked.tol, jnp.array(False))
        else:
            known = jnp.where(trend >= 0, shifts, 0)
            shift = known[0] + trend * (known[0] - known[1])
            end, shift = corrected(sample, solve, start, given.gradient, shift, asked)
            shifts, rise = jnp.stack([shift, known[0]]), shift[0]
        row = jnp.concatenate([end.x, end.force, jnp.stack([end.penalty, end.k.astype(x.dtype), rise])])
        return lax.dynamic_update_index_in_dim(results, row, i, 0, allow_negative_indices=False), end, x, shifts

    zeros, m = jnp.zeros_like(diagonal), len(diagonal)
    none = Minimiser(zeros, zeros, zeros, jnp.float64(0), jnp.float64(4), jnp.int32(0))
    first = jnp.zeros((numbers.shape[1], 2 * m + 3)), none, zeros, jnp.zeros((2, m + 1))
    return lax.fori_loop(0, turns[2], take_turn, first)[0]


def _column(rows: Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, i, 1, keepdims=False, allow_negative_indices=False)


class _Inner(NamedTuple):
    state: State
    violation: Array
    wait: Array  # iterations for which the support must yet stand still before a Newton step
    patience: Array


def _minimise(
    problem: Subproblem, state: State, guess: Array, again: Array, allowed: Array, max_iter: Array
) -> tuple[State, Array]:
    """SPDCAe, which is offered `guess` and then, whenever the support has stood still for a while, a Newton step.

    If it is solving a model `again`, it needs no guess. Each step of the search is written once, because
    compiling takes most of a first call.
    """

    def offer(inner: _Inner) -> _Inner:
        state, first = inner.state, inner.patience == 0
        new, k = newton(problem, state, inner.violation, allowed, jnp.where(first, 0, max_iter))
        new = within_support(problem, jnp.where(first, guess, new), state.point.x, inner.patience > 1)
        point = problem.point(new, near=state.point)
        objective = problem.objective(point)
        better = objective <= state.objective
        state = select(better, state.replace(point=point, objective=objective, theta=0 * state.theta), state)
        patience = jnp.where(better, 1, jnp.maximum(2 * inner.patience, 2))
        return inner._replace(state=state.replace(k=k), wait=patience, patience=patience)

    def iterate(inner: _Inner) -> _Inner:
        new = SOLVER.iterate(problem, inner.state, jnp.array(True))
        same = jnp.all(signs(problem, new.point.x) == signs(problem, new.previous.x))
        return inner._replace(state=new, wait=jnp.where(same, inner.wait - 1, inner.patience))

    def step(carry: tuple[_Inner, Array]) -> tuple[_Inner, Array]:
        inner = lax.cond(carry[0].wait == 0, offer, iterate, carry[0])
        state = inner.state
        violation = problem.violation(state.point.x, state.point.slope, state.step, None)
        going = jnp.any(abs(violation) > allowed) & (state.k < max_iter) & ~state.failed
        return inner._replace(violation=violation), going

    wait = again.astype(np.int32)
    end = lax.while_loop(lambda carry: carry[1], step, (_Inner(state, guess, wait, wait), jnp.array(True)))[0]
    return end.state, end.violation

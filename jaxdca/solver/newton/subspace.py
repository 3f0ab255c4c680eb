"""Subspace steps: Newton's method on the support of a model, by preconditioned conjugate gradients.

The inner solve is offered such a step once the support has stood still, and keeps it if it descends.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...problem.problem import Problem
from ...tracing.lanes import in_any_lane, in_each_lane
from ...tracing.types import Array
from ..state import State
from .model import Subproblem

_SETTLED, _UNSETTLED, _LEFT = range(3)


def confine(problem: Problem, new: Array, old: Array) -> Array:
    """Return `new`, with each entry stopped at any kink or bound that it passed on its way from `old`."""
    head = problem.penalty.stop_at_zero(problem.head(new), problem.head(old))
    return problem.project(jnp.concatenate([head, problem.tail(new)]))


def signs(problem: Subproblem, x: Array) -> Array:
    """Return labels that stay the same as long as the support stands still."""
    return jnp.concatenate([problem.penalty.signs(problem.head(x)).astype(x.dtype), jnp.sign(problem.tail(x))])


def within_support(problem: Subproblem, new: Array, old: Array, careful: Array) -> Array:
    """Confine `new`. Among correlated columns that can lead uphill, so a `careful` step ends at the first kink."""
    confined = confine(problem, new, old)
    reach = jnp.where(confined == new, 1, (confined - old) / (new - old))
    head = problem.penalty.way_to_zero(problem.head(new), problem.head(old), problem.head(reach))
    reach = jnp.concatenate([head, problem.tail(reach)])
    share = jnp.where(careful, jnp.min(reach), 1)
    return jnp.where(reach <= share, confined, problem.project(old + share * (new - old)))


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    size: Array  # This is the last residual's square, in the preconditioner's norm.
    k: Array
    going: Array


def conjugate_gradients(
    problem: Subproblem, state: State, violation: Array, allowed: Array, max_iter: Array, block: int = 1
) -> tuple[Array, Array]:
    """Return the point and the iteration count at which they converge, leave the support or meet negative curvature.

    The loop is tested after every `block` of iterations. Those beyond the end change nothing.
    """
    x = state.point.x
    diagonal = state.metric.diagonal
    free = x != 0
    if problem.box is not None:
        free &= (x > problem.box.lower) & (x < problem.box.upper)
    on_head = problem.penalty.preconditioner(problem.head(x), problem.head(diagonal))
    _, penalty_hessian = jax.linearize(lambda x: problem.violation(x, jnp.zeros_like(x), diagonal, None), x)

    def iterate(old: _Iterate) -> _Iterate:
        on_tail = problem.tail(old.residual) / problem.tail(diagonal)
        scaled = jnp.concatenate([on_head(problem.head(old.residual)), on_tail])
        size = jnp.sum(old.residual * scaled)
        direction = scaled + size / old.size * old.direction
        product = problem.loss.times(direction) + problem.loss.damping * direction + penalty_hessian(direction)
        product = jnp.where(free, product, 0)
        curvature = jnp.sum(direction * product)
        length = jnp.where(curvature > 0, size / curvature, 0)
        new = old.x + length * direction
        residual = old.residual - length * product
        # One reduction serves both tests, since each would be a kernel of its own.
        verdicts = jnp.where(abs(residual) > 0.7 * allowed, _UNSETTLED, _SETTLED)
        worst = jnp.max(jnp.where(confine(problem, new, x) != new, _LEFT, verdicts).astype(jnp.int32))
        going = (length > 0) & (worst == _UNSETTLED) & (old.k + 1 < max_iter)
        return _Iterate(new, residual, direction, size, old.k + 1, going)

    def unless_ended(_: int, old: _Iterate) -> _Iterate:
        new = iterate(old)
        return new._replace(
            x=jnp.where(old.going, new.x, old.x), k=jnp.where(old.going, new.k, old.k), going=old.going & new.going
        )

    residual = jnp.where(free, -violation, 0)
    first = _Iterate(x, residual, jnp.zeros_like(x), jnp.ones((), x.dtype), state.k, state.k < max_iter)
    first = in_each_lane(first.going, first)
    if block == 1:
        end = lax.while_loop(lambda last: last.going, iterate, first)
    else:
        in_a_block = functools.partial(lax.fori_loop, 0, block, unless_ended)
        end = lax.while_loop(lambda last: in_any_lane(last.going), in_a_block, first)
    return end.x, end.k

"""Newton steps on the support of a working set's model. They are offered to the iteration, and kept if they descend."""

import jax
import jax.numpy as jnp
from jax import lax

from ...tracing.types import Array
from ..state import State
from .model import Subproblem


def confine(problem: Subproblem, new: Array, old: Array) -> Array:
    head = problem.penalty.stop_at_zero(problem.head(new), problem.head(old))
    return problem.project(jnp.concatenate([head, problem.tail(new)]))


def signs(problem: Subproblem, x: Array) -> Array:
    """While these stay the same, the support stands still."""
    return jnp.concatenate([problem.penalty.signs(problem.head(x)).astype(x.dtype), jnp.sign(problem.tail(x))])


def within_support(problem: Subproblem, new: Array, old: Array, careful: Array) -> Array:
    """`new`, confined. Among correlated columns that can lead uphill, so if `careful`, stop at the first edge."""
    confined = confine(problem, new, old)
    reach = jnp.where(confined == new, 1, (confined - old) / (new - old))
    head = problem.penalty.way_to_zero(problem.head(new), problem.head(old), problem.head(reach))
    reach = jnp.concatenate([head, problem.tail(reach)])
    share = jnp.where(careful, jnp.min(reach), 1)
    return jnp.where(reach <= share, confined, problem.project(old + share * (new - old)))


def newton(problem: Subproblem, state: State, violation: Array, allowed: Array, max_iter: Array) -> tuple[Array, Array]:
    """Conjugate gradients on the support, until they leave it or meet negative curvature."""
    x, diagonal = state.point.x, state.metric.diagonal
    free, on_head = x != 0, problem.penalty.preconditioner(problem.head(x), problem.head(diagonal))
    if problem.constraint is not None:
        free &= (x > problem.constraint.lower) & (x < problem.constraint.upper)
    bend = jax.linearize(lambda x: problem.violation(x, jnp.zeros_like(x), diagonal, None), x)[1]

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        new, residual, direction, before, k, _ = carry
        scaled = jnp.concatenate([on_head(problem.head(residual)), problem.tail(residual) / problem.tail(diagonal)])
        size = jnp.sum(residual * scaled)
        direction = scaled + size / before * direction
        product = jnp.where(free, problem.loss.times(direction) + problem.loss.damping * direction + bend(direction), 0)
        curvature = jnp.sum(direction * product)
        length = jnp.where(curvature > 0, size / curvature, 0)
        new, residual = new + length * direction, residual - length * product
        # One reduction for both tests: 2 stands for an entry that left the support, 1 for one yet to settle.
        worst = jnp.max(
            jnp.where(confine(problem, new, x) != new, 2, (abs(residual) > 0.7 * allowed).astype(jnp.int32))
        )
        going = (length > 0) & (worst == 1)
        return new, residual, direction, size, k + 1, going & (k + 1 < max_iter)

    residual, one = jnp.where(free, -violation, 0), jnp.ones((), x.dtype)
    first: tuple[Array, ...] = x, residual, jnp.zeros_like(x), one, state.k, state.k < max_iter
    end = lax.while_loop(lambda carry: carry[-1], iterate, first)
    return end[0], end[-2]

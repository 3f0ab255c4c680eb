"""Which entries of a certified solution are non-zero only by the tolerance.

A small residual can hide a long way to the exact solution, if columns are nearly dependent. An entry that would reach 0
on that way must not count as active, for it would change the derivative by a finite amount. So we take Newton steps on
the quadratic model, and drop whatever entry arrives first, as an active-set method does. The same goes for a bound.
"""

import jax
import jax.numpy as jnp
from jax import lax

from ...tracing.types import Array
from ..curvature import noise
from .fixed_point import FixedPoint
from .minres import Limits
from .system import Map, System, scaled_prox

_ROUGH = Limits(1e-3)  # A step only has to show which entry arrives first.
_MOST_DROPS = 16


def refined(equation: FixedPoint, x: Array, force: Array, M: Map, wanted: Array) -> Array:
    """Return the argument of the prox at the exact solution, as far as that changes the active set.

    `M` is the scaled Jacobian of the force among the active entries.
    """
    root = jnp.sqrt(equation.step)
    digits = jnp.finfo(x.dtype).nmant

    def newton_step(v: Array) -> Array:
        at, d_prox = jax.linearize(equation.prox, v)
        P = scaled_prox(d_prox, root)
        gap = jnp.where(wanted, (v - at) / root + root * force + M((at - x) / root), 0)
        u = System(P, M, lambda: M).reduced_solve(-P(gap), _ROUGH)[0]
        return jnp.where(P(noise(x.shape, x.dtype)) != 0, root * (u - M(u) - gap), 0)

    def piece(v: Array) -> tuple[Array, ...]:
        return equation.problem.piece(equation.prox(v))

    def drop_one(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        v, _, count = carry
        way = newton_step(v)
        here = piece(v)

        def bisect(bracket: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            before, beyond, share, k = bracket
            there = piece(v + share * way)
            leaves = jnp.any(jnp.array([jnp.any(old != new) for old, new in zip(here, there, strict=True)]))
            before = jnp.where(leaves, before, share)
            beyond = jnp.where(leaves, share, beyond)
            return before, beyond, (before + beyond) / 2, k + 1

        # The first try is the whole step, which usually stays on the piece and so ends the search.
        one = jnp.ones((), x.dtype)
        first = 0 * one, one, one, jnp.int32(0)
        before, beyond, _, _ = lax.while_loop(lambda b: (b[0] < 1) & (b[3] < digits), bisect, first)
        drops = (before < 1) & jnp.all(jnp.isfinite(way))
        return jnp.where(drops, v + beyond * way, v), drops, count + 1

    start = x - equation.step * force, wanted, jnp.int32(0)
    return lax.while_loop(lambda carry: carry[1] & (carry[2] < _MOST_DROPS), drop_one, start)[0]

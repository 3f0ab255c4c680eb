"""The concave corrections `h(t)` of MCP and SCAD, for a size `t >= 0`: of an entry, a group or a jump."""

import jax.numpy as jnp

from .module import Array


def mcp(t: Array, level: Array, gamma: Array) -> Array:
    return jnp.where(t < gamma * level, t**2 / (2 * gamma), level * (t - gamma * level / 2))


def scad(t: Array, level: Array, gamma: Array) -> Array:
    bent = jnp.where(t < level, 0, (t - level) ** 2 / (2 * (gamma - 1)))
    return jnp.where(t < gamma * level, bent, level * (t - (gamma + 1) * level / 2))


def knots_passed(t: Array, *knots: Array) -> Array:
    """0 at `t = 0`, then one more beyond each knot."""
    return jnp.sign(t) + sum((t > knot).astype(t.dtype) for knot in knots)


def safe_sqrt(square: Array) -> Array:
    """A square root whose derivatives at 0 are 0, not NaN."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))

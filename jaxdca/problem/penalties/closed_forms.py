"""The proximal maps of whole nonconvex penalties `g - h`, for those that have one in closed form.

For a penalty of sizes, a function here lists the local minima other than 0 of the prox's objective. Where there is
none, the list holds 0.
"""

from collections.abc import Callable

import jax.numpy as jnp

from ...tracing.types import Array, Scalar
from ..constraints import Box


def mcp_minima(size: Array, step: Array, level: Scalar, gamma: Scalar) -> list[Array]:
    bent = jnp.where(step < gamma, jnp.maximum(size - step * level, 0) / (1 - step / gamma), 0)
    return [jnp.where(size < gamma * level, bent, size)]


def scad_minima(size: Array, step: Array, level: Scalar, gamma: Scalar) -> list[Array]:
    linear = size < level * (1 + step)
    bent = jnp.where(linear, 0, ((gamma - 1) * size - step * gamma * level) / (gamma - 1 - step))
    return [jnp.where(linear, jnp.maximum(size - step * level, 0), 0), jnp.where(size < gamma * level, bent, size)]


def capped_minima(size: Array, step: Array, level: Scalar, theta: Scalar) -> list[Array]:
    soft = jnp.maximum(size - step * level, 0)
    return [jnp.where(soft < theta, soft, 0), jnp.where(size > theta, size, 0)]


def log_sum_minima(size: Array, step: Array, level: Scalar, eps: Scalar) -> list[Array]:
    """Return the larger root of `(t - size) (t + eps) + step level eps`, in the form that does not cancel."""
    root = jnp.sqrt((size + eps) ** 2 - 4 * step * level * eps)
    found = jnp.where(size < eps, 2 * eps * (size - step * level) / (root + eps - size), (size - eps + root) / 2)
    return [jnp.where(found > 0, found, 0)]


def lowest_minimum(
    v: Array, size: Array, step: Array, minima: list[Array], value: Callable[[Array], Array], box: Box | None
) -> Array:
    """Return the lowest of 0 and the `minima` for each entry or group. A bound is lowest only if one lies beyond it."""
    candidates = [jnp.zeros_like(v), *minima]
    if box is None:
        direction = v / jnp.where(size > 0, size, 1)
        target = size
    else:
        direction = jnp.ones_like(v)
        target = v
        candidates = [box.project(jnp.where(v < 0, -t, t)) for t in candidates]
    costs = jnp.stack([t * (t / 2 - target) / step + value(abs(t)) for t in candidates])
    return direction * jnp.choose(jnp.argmin(costs, axis=0), candidates, mode="clip")


def l1_minus_l2(v: Array, cut: Array, box: Box | None) -> Array:
    """Return Lou and Yan's map: shrink, then lengthen by as much; or keep the largest entry alone."""
    v = v if box is None else box.project(v)
    soft = jnp.sign(v) * jnp.maximum(abs(v) - cut, 0)
    alone = jnp.where(jnp.arange(len(v)) == jnp.argmax(abs(v)), v, 0)
    return jnp.where(jnp.count_nonzero(soft) > 1, soft + cut * (soft / safe_sqrt(jnp.sum(soft**2))), alone)


def top_k(v: Array, step: Array, level: Scalar, k: Scalar, box: Box | None) -> Array:
    """Return the lasso's prox, but for the `k` entries that gain most by going free."""
    free = v
    soft = jnp.sign(v) * jnp.maximum(abs(v) - step * level, 0)
    if box is not None:
        free = box.project(free)
        soft = box.project(soft)
    gain = (soft - free) * ((soft + free) / 2 - v) / step + level * abs(soft)
    return jnp.where(jnp.argsort(jnp.argsort(-gain)).astype(v.dtype) < k, free, soft)


def safe_sqrt(square: Array) -> Array:
    """Return a square root whose derivatives at 0 are 0, not NaN."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))

"""The diagonal of the Hessian, and its largest eigenvalue."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ..problem.problem import Point, Problem
from ..tracing.types import Array, Count

_EXACT_UP_TO = 32
_PROBES = 8


def noise(shape: tuple[int, ...], dtype: jnp.dtype, seed: Count = 0) -> Array:
    """Return fixed pseudo-random numbers in (-1, 1). A hash, because `jax.random` is slow to compile."""
    n = jnp.arange(1, 1 + jnp.empty(shape).size, dtype=jnp.uint32) + jnp.uint32(seed) * jnp.uint32(0x9E3779B9)
    for shift, odd in (16, 0x7FEB352D), (15, 0x846CA68B), (16, 0x9E3779B1):
        n = (n ^ (n >> jnp.uint32(shift))) * jnp.uint32(odd)
    return (((n >> jnp.uint32(9)).astype(dtype) + 0.5) / 2**22 - 1).reshape(shape)


def hessian_diagonal(problem: Problem, point: Point, guess: Array | None = None) -> Array:
    """Return the Hessian's diagonal.

    It is exact if the loss knows it or x is short, and otherwise estimated from `guess`.
    """
    x = point.x
    known = problem.loss.hessian_diagonal(problem.layout.unflatten(x), point.z)
    if known is not None:
        return problem.layout.flatten(known)
    times = jax.vmap(lambda v: problem.hessian_times(x, v))
    if len(x) <= _EXACT_UP_TO:
        return jnp.diagonal(times(jnp.eye(len(x), dtype=x.dtype)))

    # Ruiz's equilibration, with row norms estimated from probes. Unlike Hutchinson's estimate it is
    # positive, and large columns do not drown small ones: each round halves the error of log(diagonal).
    def equilibrate(i: Count, diagonal: Array) -> Array:
        root = jnp.sqrt(jnp.where(diagonal == 0, positive(diagonal), diagonal))[None, :]
        probes = jnp.sign(noise((_PROBES, len(x)), x.dtype, i))
        return root[0] * functools.reduce(jnp.add, abs(times(probes / root))) / _PROBES  # XLA's own mean is far slower

    diagonal = lax.fori_loop(0, 6, equilibrate, jnp.ones_like(x)) if guess is None else equilibrate(6, guess)
    # Differences between entries that the probes' noise can explain would only harm the conditioning.
    logs = jnp.log(diagonal)
    seen = diagonal != 0  # The loss may not depend on an entry, as on a missing pixel.
    kept = jnp.maximum(1 - (0.8 / _PROBES) / jnp.var(logs, where=seen), 0)
    middle = jnp.mean(logs, where=seen)
    return jnp.where(seen, jnp.exp(middle + kept * (logs - middle)), 0)


def positive(values: Array) -> Array:
    """Return `values`, with the mean of the others wherever one is not a positive, finite number."""
    good = (values > 0) & jnp.isfinite(values)
    count = jnp.sum(good, dtype=values.dtype)
    return jnp.where(good, values, jnp.where(count > 0, jnp.sum(jnp.where(good, values, 0)) / count, 1))


def largest_eigenvalue(times: Callable[[Array], Array], like: Array) -> Array:
    """Return the largest eigenvalue of a positive semidefinite matrix, by power iteration."""
    precision = jnp.sqrt(jnp.finfo(like.dtype).eps)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        v, value, _, k = carry
        w = times(v / jnp.linalg.norm(v))
        return w, jnp.linalg.norm(w), value, k + 1

    def unsettled(carry: tuple[Array, ...]) -> Array:
        return (abs(carry[1] - carry[2]) > precision * carry[1]) & (carry[1] > 0) & (carry[3] < 1000)

    one = jnp.ones((), like.dtype)
    start: tuple[Array, ...] = noise(like.shape, like.dtype) + 0.5, one, -one, jnp.int32(0)
    return lax.while_loop(unsettled, iterate, start)[1]

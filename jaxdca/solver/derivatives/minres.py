"""MINRES (Paige and Saunders), because JAX's own solvers need definiteness or do not report failure."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ...tracing.types import Array, Scalar


class Limits(NamedTuple):
    """When to stop. By default the last two are as far as the size and the precision make it worth going.

    Attributes:
        rtol: The relative residual to reach.
        condition: The condition number from which the matrix counts as singular.
    """

    rtol: Scalar
    condition: Scalar | None = None
    max_iter: int | None = None


class _Carry(NamedTuple):
    k: Array
    x: Array
    v: tuple[Array, Array]  # These are the last two Lanczos vectors.
    beta: Array
    w: tuple[Array, Array]  # These are the last two directions.
    cos: tuple[Array, Array]  # These are the last two Givens rotations.
    sin: tuple[Array, Array]
    residual: Array  # It is signed.
    norm: Array  # This is a lower bound on the norm of the matrix.
    singular: Array


def minres(times: Callable[[Array], Array], b: Array, limits: Limits) -> tuple[Array, Array]:
    """Solve a symmetric, possibly indefinite system. Return the solution and its relative residual.

    If the matrix proves singular, it ends with a least-squares solution, whose residual tells whether b is consistent.
    """
    eps = jnp.finfo(b.dtype).eps
    size = jnp.max(abs(b))
    b = b / jnp.where(size > 0, size, 1)
    size = size * jnp.linalg.norm(b)
    b = b / jnp.where(size > 0, jnp.linalg.norm(b), 1)
    worst = eps ** (-0.7) if limits.condition is None else limits.condition  # That leaves a few digits.
    max_iter = limits.max_iter or min(20 * len(b) + 100, 100_000)

    def iterate(c: _Carry) -> _Carry:
        v = times(c.v[1]) - c.beta * c.v[0]
        alpha = jnp.sum(v * c.v[1])
        v = v - alpha * c.v[1]
        beta = jnp.linalg.norm(v)
        norm = jnp.maximum(c.norm, jnp.hypot(alpha, beta))
        far = c.sin[0] * c.beta
        near = c.sin[1] * alpha + c.cos[0] * c.cos[1] * c.beta
        pivot = c.cos[1] * alpha - c.cos[0] * c.sin[1] * c.beta
        length = jnp.hypot(pivot, beta)
        w = (c.v[1] - far * c.w[0] - near * c.w[1]) / length
        singular = ~(norm * jnp.linalg.norm(w) < worst)  # The norm of w bounds that of the inverse.
        return _Carry(
            k=c.k + 1,
            x=jnp.where(singular, c.x, c.x + pivot / length * c.residual * w),
            v=(c.v[1], v / jnp.where(beta > 0, beta, 1)),
            beta=beta,
            w=(c.w[1], w),
            cos=(c.cos[1], pivot / length),
            sin=(c.sin[1], beta / length),
            residual=jnp.where(singular, c.residual, -beta / length * c.residual),
            norm=norm,
            singular=singular,
        )

    def unfinished(c: _Carry) -> Array:
        return (abs(c.residual) > limits.rtol) & ~c.singular & (c.k < max_iter)

    zeros = jnp.zeros_like(b)
    zero = jnp.zeros((), b.dtype)
    one = jnp.ones((), b.dtype)
    first = _Carry(
        jnp.int32(0), zeros, (zeros, b), zero, (zeros, zeros), (one, one), (zero, zero),
        jnp.linalg.norm(b), zero, jnp.array(False),
    )  # fmt: skip
    end = lax.while_loop(unfinished, iterate, first)
    # The recurrence can fall below the true residual, and the true one includes the rounding of a large solution.
    true = jnp.linalg.norm(times(end.x) - b) - 100 * eps * end.norm * jnp.linalg.norm(end.x)
    return size * end.x, jnp.maximum(abs(end.residual), true)

"""Functions of a matrix through its singular values, with derivatives that hold where those repeat or are 0."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...tracing.lanes import largest_of_lanes
from ...tracing.products import dot
from ...tracing.types import Array, PyTree

_ROUNDING = 32  # Below this many times the precision and the largest singular value, a value is 0.
_WORTH_A_BRANCH = 20  # From this many singular values on, a branch pays.


class Factors(NamedTuple):
    """A thin singular value decomposition. The values decrease."""

    left: Array
    values: Array
    right: Array  # They come by rows, as `jnp.linalg.svd` gives them.

    def matrix(self, values: Array) -> Array:
        """Return the matrix with other singular values. The product is short if only the first few are not 0."""

        def up_to(rank: int) -> Array:
            return dot(self.left[:, :rank] * values[None, :rank], self.right[:rank])

        few = len(values) // 5
        if few < _WORTH_A_BRANCH:
            return up_to(len(values))
        return lax.cond(largest_of_lanes(jnp.any(values[few:] != 0)), lambda: up_to(len(values)), lambda: up_to(few))


def _flipped(matrix: Array) -> Array:
    return matrix.conj().T


def _over(top: Array, bottom: Array, otherwise: Array | float = 0.0) -> Array:
    return jnp.where(bottom == 0, otherwise, top / jnp.where(bottom == 0, 1, bottom))


def rounding_of(size: Array) -> Array:
    return _ROUNDING * jnp.finfo(size.dtype).eps * size


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def decompose(matrix: Array, keeps_rank: bool = True) -> Factors:
    """The derivatives of the vectors, which only second derivatives need, are NaN where values repeat.

    If the matrix only moves so that it `keeps_rank`, repeated zeros do no harm.
    """
    finite = jnp.all(jnp.isfinite(matrix))  # LAPACK can loop for ever on an infinity
    left, values, right = jnp.linalg.svd(jnp.where(finite, matrix, 0), full_matrices=False)
    return Factors(left, jnp.where(finite, jnp.where(values <= rounding_of(values[0]), 0, values), jnp.nan), right)


def _split(factors: Factors, change: Array) -> tuple[Array, Array, Array]:
    """Return `change` between the singular vectors, and its parts that leave their span on the left
    and on the right.
    """
    left, _, right = factors
    tall = dot(change, _flipped(right))
    wide = dot(_flipped(left), change)
    inside = dot(_flipped(left), tall)
    return inside, tall - dot(left, inside), wide - dot(inside, right)


@decompose.defjvp
def _decompose_jvp(keeps_rank: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Factors, Factors]:
    left, s, right = factors = decompose(primals[0], keeps_rank)
    inside, tall, wide = _split(factors, tangents[0])
    gaps = s[None] - s[:, None]
    sums = s[None] + s[:, None]
    apart = ~jnp.eye(len(s), dtype=bool)
    repeats = apart & (abs(gaps) <= jnp.finfo(s.dtype).eps ** 0.75 * s[0]) & ((sums > 0) | (not keeps_rank))
    valid = jnp.where(jnp.any(repeats), jnp.nan, jnp.ones_like(s[0]))
    even = (inside + _flipped(inside)) * _over(valid / 2, gaps)
    odd = (inside - _flipped(inside)) * _over(valid / 2, sums)
    inverse = _over(valid, s)
    d_left = dot(left, even + odd) + tall * inverse[None]
    d_right = dot(odd - even, right) + inverse[:, None] * wide
    return factors, Factors(d_left, jnp.diagonal(inside).real, d_right)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def through_values(
    function: Callable[[PyTree, Array], Array], keeps_rank: bool, parameters: PyTree, matrix: Array
) -> tuple[Array, Factors]:
    """Return the matrix whose singular values are `function(parameters, values)`, and its factors, which have no
    derivative.

    The function must not mind the order of the values, and must leave 0 at 0.
    """
    factors = decompose(matrix)
    new = function(parameters, factors.values)
    return factors.matrix(new), factors._replace(values=new)


@through_values.defjvp
def _through_values_jvp(function: Any, keeps_rank: bool, primals: Any, tangents: Any) -> Any:
    """Between the singular vectors, the change is scaled by divided differences and divided sums of the values."""
    left, s, right = factors = decompose(primals[1], keeps_rank)
    inside, tall, wide = _split(factors, tangents[1])
    new, d_new = jax.jvp(function, (primals[0], s), (tangents[0], jnp.diagonal(inside).real))

    # Where two values are equal, the divided difference has a limit, which any direction that parts them shows.
    way = jnp.arange(1, len(s) + 1, dtype=s.dtype)
    along = jax.jvp(lambda s: function(primals[0], s), (s,), (way,))[1]
    rises = new[None] - new[:, None]
    gaps = s[None] - s[:, None]
    limit = along[None] - along[:, None]
    limit = _over(limit, way[None] - way[:, None])
    agrees = abs(limit * gaps - rises) <= rounding_of(jnp.maximum(abs(new[None]), abs(new[:, None]))) / 8
    even = _over(rises, jnp.where(agrees, 0, gaps), limit)
    ratio = _over(new, s, along / way)
    odd = _over(new[None] + new[:, None], s[None] + s[:, None], (ratio[None] + ratio[:, None]) / 2)

    middle = (even * (inside + _flipped(inside)) + odd * (inside - _flipped(inside))) / 2 + jnp.diag(d_new)
    change = dot(dot(left, middle) + tall * ratio[None], right) + dot(left * ratio[None], wide)
    aside = lax.stop_gradient(factors._replace(values=new))
    value = through_values(function, keeps_rank, *primals)[0]
    return (value, aside), (change, jax.tree.map(jnp.zeros_like, aside))

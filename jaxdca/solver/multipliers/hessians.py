"""The matrix of a Newton step on the free variables: dense on some slots, or banded on all variables."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve

from ...problem.terms import Term
from ...tracing.arrays import ceil_div
from ...tracing.lanes import largest_of_lanes
from ...tracing.products import dot
from ...tracing.types import Array
from . import settings

Map = Callable[[Array], Array]
_ROWS_AT_ONCE = 128
_BLOCK = 16  # A banded matrix is factorised as a tridiagonal one of such blocks.


def _cholesky(matrix: Array) -> tuple[Array, bool]:
    """Return the factor, which is NaN unless the matrix is positive definite."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False), True


def _damped(diagonal: Array, damping: Array) -> Array:
    """Return what to add to this diagonal. Rounding must not make a singular matrix indefinite."""
    return damping + 8 * jnp.finfo(diagonal.dtype).eps * abs(diagonal)


def block_of(times: Map, entries: Array, like: Array) -> Array:
    """Return a symmetric matrix among some entries, from its products with vectors `like` this one."""
    return jax.vmap(times)(jax.nn.one_hot(entries, len(like), dtype=like.dtype))[:, entries]


class Dense(NamedTuple):
    """The `matrix` among some `entries` of x."""

    entries: Array
    matrix: Array

    @classmethod
    def of(cls, entries: Array, known: Array, times: Map, damping: Array) -> Self:
        """The Hessian is the `known` block plus the matrix that has the product `times`."""
        matrix = known + block_of(times, entries, damping)
        return cls(entries, matrix + jnp.diag(_damped(jnp.diagonal(matrix), damping[entries])))

    def solve(self, free: Array, gradient: Array, fixed: Array) -> Array:
        """Return the Newton step of the `free` entries, given the step of the others."""
        kept = free[self.entries]
        matrix = jnp.where(kept[:, None] & kept[None], self.matrix, jnp.eye(len(kept), dtype=gradient.dtype))
        gradient = gradient[self.entries] + dot(self.matrix, fixed[self.entries])
        return jnp.zeros_like(fixed).at[self.entries].set(-cho_solve(_cholesky(matrix), jnp.where(kept, gradient, 0)))


def weighted_gram(term: Term, entries: Array, weights: Array) -> Array:
    """Return `K' diag(weights) K` among some entries. Rows without weight, which are most, take no multiplications."""
    columns = term.columns(entries, weights.dtype)
    if len(weights) <= 2 * _ROWS_AT_ONCE:
        scaled = jnp.sqrt(weights)[:, None] * columns
        return dot(scaled.T, scaled)
    length = _ROWS_AT_ONCE * math.ceil(len(weights) / _ROWS_AT_ONCE)
    rows = jnp.nonzero(weights, size=length, fill_value=len(weights))[0].reshape(-1, _ROWS_AT_ONCE)

    def add(i: Array, total: Array) -> Array:
        roots = jnp.sqrt(weights.at[rows[i]].get(mode="fill", fill_value=0))
        scaled = roots[:, None] * columns.at[rows[i]].get(mode="clip")
        return total + dot(scaled.T, scaled)

    count = largest_of_lanes(ceil_div(jnp.count_nonzero(weights), _ROWS_AT_ONCE))
    return lax.fori_loop(0, count, add, jnp.zeros((len(entries),) * 2, weights.dtype))


class Banded(NamedTuple):
    """A matrix with `settings.BANDWIDTH` diagonals on each side. `band[i, k]` is its entry `(i, i + k - bandwidth)`."""

    band: Array

    @classmethod
    def of(cls, times: Map, damping: Array) -> Self:
        """Columns that are far enough apart share no row, so a few products show all entries."""
        reach = settings.BANDWIDTH
        width = 2 * reach + 1
        places = jnp.arange(len(damping))
        images = jax.vmap(times)((places[None] % width == jnp.arange(width)[:, None]).astype(damping.dtype))
        columns = places[:, None] + jnp.arange(-reach, reach + 1)[None]
        band = jnp.where((columns >= 0) & (columns < len(places)), images[columns % width, places[:, None]], 0)
        return cls(band.at[:, reach].add(_damped(band[:, reach], damping)))

    def _neighbours(self, v: Array) -> Array:
        padded = jnp.pad(v, settings.BANDWIDTH)
        return jnp.stack([padded[k : k + len(v)] for k in range(self.band.shape[1])], axis=1)

    def times(self, v: Array) -> Array:
        return jnp.sum(self.band * self._neighbours(v), axis=1)

    def solve(self, free: Array, gradient: Array, fixed: Array) -> Array:
        """As `Dense.solve`, by block Gaussian elimination."""
        reach = settings.BANDWIDTH
        gradient = jnp.where(free, gradient + self.times(fixed), 0)
        extra = -len(free) % _BLOCK
        band = jnp.pad(jnp.where(free[:, None] & self._neighbours(free), self.band, 0), ((0, extra), (0, 1)))
        band = band.at[:, reach].set(jnp.where(jnp.pad(free, (0, extra)), band[:, reach], 1))
        # Each block of rows gets its diagonal block and the next one. The last column of `band` is 0.
        offsets = np.arange(2 * _BLOCK)[None] - np.arange(_BLOCK)[:, None]
        places = np.where(abs(offsets) <= reach, offsets + reach, -1)
        blocks = band.reshape(-1, _BLOCK, band.shape[1])[:, np.arange(_BLOCK)[:, None], places]
        rows = jnp.concatenate([blocks, jnp.pad(-gradient, (0, extra)).reshape(-1, _BLOCK, 1)], axis=2)

        def eliminate(carried: Array, row: Array) -> tuple[Array, Array]:
            factor = _cholesky(row[:, :_BLOCK] - carried[:, :-1])
            solved = cho_solve(factor, row[:, _BLOCK:].at[:, -1].add(-carried[:, -1]))
            return dot(row[:, _BLOCK:-1].T, solved), solved

        def substitute(after: Array, solved: Array) -> tuple[Array, Array]:
            step = solved[:, -1] - dot(solved[:, :-1], after)
            return step, step

        solved = lax.scan(eliminate, jnp.zeros((_BLOCK, _BLOCK + 1), band.dtype), rows)[1]
        return lax.scan(substitute, jnp.zeros(_BLOCK, band.dtype), solved, reverse=True)[1].ravel()[: len(free)]

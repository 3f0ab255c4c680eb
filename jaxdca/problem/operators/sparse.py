"""Sparse matrices in a layout that XLA multiplies quickly, by one vector or by a `vmap` of them."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from ...tracing.arrays import ceil_div
from ...tracing.lanes import with_lanes_last
from ...tracing.types import Array, Data, Module, Scalar, is_traced, namespace, static
from .operator import MatrixSize, Operator, Rows

IN_BOUNDS = "promise_in_bounds"


class Strips(Module):
    """Each row cut into strips of equal width, the last one padded with zeros.

    A product gathers and sums inside the strips in one fused loop, and scatters once per strip instead of
    once per entry. The shapes depend only on the matrix's shape and its number of entries.
    """

    values: Array  # (width, n_strips)
    columns: Array  # (width, n_strips)
    rows: Array  # (n_strips,)
    n_rows: int = static()

    @classmethod
    def of(cls, values: Data, rows: Data, columns: Data, n_rows: int, n_columns: int) -> Self:
        xp: Any = jnp if is_traced((rows, columns)) else np
        width = next(w for w in (8, 4, 2, 1) if w == 1 or w * n_rows <= len(values))
        n_strips = max((len(values) + (width - 1) * n_rows) // width, 1)
        order = xp.argsort(rows, stable=True)
        starts = xp.searchsorted(rows[order], xp.arange(n_rows + 1))
        counts = ceil_div(xp.diff(starts), width)
        ends = xp.cumsum(counts)
        row = xp.minimum(xp.searchsorted(ends, xp.arange(n_strips), side="right"), n_rows - 1)
        place = starts[row] + (xp.arange(n_strips) - (ends - counts)[row]) * width
        place = place[None, :] + xp.arange(width)[:, None]
        source = _padded(order, len(values))[xp.where(place < starts[row + 1][None, :], place, len(values))]
        columns = _padded(columns, 0)
        if n_columns > n_rows:  # Go through the longer vector in order; the shorter one stays in the cache.
            order = xp.argsort(columns[source[0]], stable=True)
            source = source[:, order]
            row = row[order]
        parts = _padded(values, 0)[source], columns[source].astype(np.int32), row.astype(np.int32)
        return cls(jnp.asarray(parts[0]), jnp.asarray(parts[1]), jnp.asarray(parts[2]), n_rows)

    def times(self, x: Array) -> Array:
        """Return the product with `x`, which may have trailing axes."""
        return jax.ops.segment_sum(strip_sums(self.values, self.columns, x), self.rows, self.n_rows, mode=IN_BOUNDS)

    def times_block(self, x: Array) -> Array:
        """Multiply by many vectors. A CPU takes a few strips at a time, so that their sums stay in the cache."""
        n = len(self.rows)
        lanes = x.size // len(x)
        if n * lanes <= 2**20:
            return self.times(x)
        height = max(2**15 // lanes, 1)

        def add(i: Array, total: Array) -> Array:
            start = jnp.minimum(i * height, n - height)  # The last chunk overlaps the one before.
            whole = self.values, self.columns, self.rows
            values, columns, rows = (lax.dynamic_slice_in_dim(a, start, height, a.ndim - 1) for a in whole)
            values = jnp.where(start + jnp.arange(height)[None] >= i * height, values, 0)
            return total.at[rows].add(strip_sums(values, columns, x), mode=IN_BOUNDS, wrap_negative_indices=False)

        zeros = jnp.zeros((self.n_rows, *x.shape[1:]), jnp.result_type(self.values, x))
        return lax.platform_dependent(
            cpu=lambda: lax.fori_loop(0, ceil_div(n, height), add, zeros), default=lambda: self.times(x)
        )


def strip_sums(values: Array, columns: Array, x: Array) -> Array:
    """Return the product of each strip with `x`."""
    trailing = (slice(None),) + (None,) * (x.ndim - 1)
    gathered = (x.at[column].get(mode=IN_BOUNDS, wrap_negative_indices=False) for column in columns)
    return functools.reduce(jnp.add, (value[trailing] * part for value, part in zip(values, gathered, strict=True)))


def _padded(array: Data, fill: int) -> Data:
    xp = namespace(array)
    return xp.concatenate([array, xp.full(1, fill, array.dtype)])


# Gathering a contiguous row of lanes at a time is several times faster than lane by lane.
_product = with_lanes_last(Strips.times, Strips.times_block)


class Sparse(Operator):
    """A sparse matrix, stored by rows and again by columns."""

    by_row: Strips
    by_column: Strips

    gives_row_blocks = True

    @classmethod
    def from_entries(cls, values: Data, rows: Data, columns: Data, shape: tuple[int, int]) -> Self:
        """Build it from coordinates. Repeated entries add up, and those outside `shape` are JAX's padding."""
        if is_traced((rows, columns)):
            values = jnp.asarray(values)
        else:
            rows = np.asarray(rows)
            columns = np.asarray(columns)
        inside = (rows < shape[0]) & (columns < shape[1])
        values = values * inside.astype(values.dtype)
        rows, columns = (index * inside.astype(index.dtype) for index in (rows, columns))
        return cls(Strips.of(values, rows, columns, *shape), Strips.of(values, columns, rows, *shape[::-1]))

    @property
    def in_shape(self) -> tuple[int, ...]:
        return (self.by_column.n_rows,)

    @property
    def out_shape(self) -> tuple[int, ...]:
        return (self.by_row.n_rows,)

    def apply(self, x: Array) -> Array:
        return _product(self.by_row, 1 * x)  # Under `jit`, custom rules reject a `vmap` of a NumPy constant.

    def adjoint(self, r: Array) -> Array:
        return _product(self.by_column, r)

    def gram_diagonal(self, w: Array) -> Array:
        return _product(self.by_column.replace(values=self.by_column.values**2), w)

    def shifted(self, rows: Array) -> tuple[Operator, Scalar]:
        """Only a column without zeros needs it, so the matrix stays as sparse."""
        by_row = self.by_row
        by_column = self.by_column
        stored = jax.ops.segment_sum(jnp.count_nonzero(by_column.values, axis=0), by_column.rows, by_column.n_rows)
        mean = lax.stop_gradient(self.adjoint((rows / jnp.sum(rows)).astype(by_row.values.dtype)))
        shift = jnp.where(stored == len(rows), mean, 0)
        by_row = by_row.replace(values=by_row.values - jnp.where(by_row.values != 0, shift[by_row.columns], 0))
        each = jnp.where(by_column.values != 0, shift[by_column.rows][None], 0)
        return Sparse(by_row, by_column.replace(values=by_column.values - each)), shift

    def size(self) -> MatrixSize:
        return MatrixSize(self.by_row.n_rows, self.by_column.values.shape[-2] * self.by_column.values.shape[-1], True)

    def columns(self, which: Array, dtype: DTypeLike, rows: Rows | None = None) -> Array:
        strips = self.by_column
        k = len(which)
        places = jnp.full(strips.n_rows, k, jnp.int32).at[which].min(jnp.arange(k, dtype=jnp.int32), mode="drop")
        places = jnp.where(strips.values != 0, places[strips.rows][None], k)  # Without the padding, nothing collides.
        zeros = jnp.zeros((k, self.by_row.n_rows if rows is None else rows.height), dtype)
        within = strips.columns if rows is None else strips.columns - rows.first
        return zeros.at[places, within].add(strips.values.astype(dtype), mode="drop", wrap_negative_indices=False).T

"""Compiled products with the columns of a working set. The buffers have room to spare, which takes no time."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from ....problem.operators.sparse import IN_BOUNDS, strip_sums
from ....tracing.arrays import aligned_zeros, ceil_div
from ....tracing.products import dot
from ....tracing.types import Array, Data, Module, static
from ...programs.sharing import size_class

BLOCK = 64  # One pass of a loop takes this many dense columns.
_CHUNK = 1024  # One pass takes this many strips of sparse columns.
_ROW_STRIP = 4  # A strip has this many entries of a row, which are summed before they are scattered.
_COLUMN_STRIP = 8  # A strip of a column has this many entries.


def _chunk(array: Data, i: Array, length: int) -> Array:
    return lax.dynamic_slice_in_dim(array, i * length, length, allow_negative_indices=False)


class Blocks(Module):
    """Dense columns, stored as rows."""

    columns: Data
    count: Any  # This many blocks are in use.

    @classmethod
    def of(cls, columns: np.ndarray, used: int) -> Self:
        return cls(columns, np.int32(ceil_div(used, BLOCK)))

    n_rows = property(lambda self: self.columns.shape[1])
    n_columns = property(lambda self: len(self.columns))

    def apply(self, x: Array) -> Array:
        def add(i: Array, total: Array) -> Array:
            return total + dot(_chunk(x, i, BLOCK).T, _chunk(self.columns, i, BLOCK))

        return lax.fori_loop(0, self.count, add, jnp.zeros((x.shape[1], self.n_rows), x.dtype)).T

    def adjoint(self, r: Array) -> Array:
        def fill(i: Array, total: Array) -> Array:
            part = dot(_chunk(self.columns, i, BLOCK), r)
            return lax.dynamic_update_slice_in_dim(total, part, i * BLOCK, 0, allow_negative_indices=False)

        return lax.fori_loop(0, self.count, fill, jnp.zeros((self.n_columns, r.shape[1]), r.dtype))


class Strips(Module):
    """The rows of a sparse matrix, cut into strips as in `operators.Sparse`."""

    values: Data  # (strips, width)
    columns: Data
    rows: Data  # (strips,)
    count: Any  # This many chunks are in use.
    n_rows: int = static()

    @classmethod
    def of(cls, matrix: Any, width: int, entries: int, n_rows: int, dtype: type, old: Any) -> Self:
        """Cut up a CSR matrix, with room for so many `entries` and rows. It takes over any `old` buffers."""
        room = size_class(entries / width + n_rows + _CHUNK, 1)
        if old is None or len(old.rows) != room:
            shape = room, width
            old = cls(
                aligned_zeros(shape, dtype), aligned_zeros(shape, np.int32), aligned_zeros((room,), np.int32), 0, 0
            )
        lengths = np.diff(matrix.indptr)
        counts = ceil_div(lengths, width)
        total = int(counts.sum())
        places = np.repeat(width * (np.cumsum(counts) - counts) - matrix.indptr[:-1], lengths)
        places += np.arange(len(places))
        old.values[: total + _CHUNK] = 0
        old.values.ravel()[places] = matrix.data
        old.columns.ravel()[places] = matrix.indices
        old.rows[:total] = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        return old.replace(count=np.int32(ceil_div(total, _CHUNK)), n_rows=n_rows)

    def times(self, x: Array) -> Array:
        def add(i: Array, total: Array) -> Array:
            values, columns, rows = (_chunk(a, i, _CHUNK) for a in (self.values, self.columns, self.rows))
            return total.at[rows].add(strip_sums(values.T, columns.T, x), mode=IN_BOUNDS, wrap_negative_indices=False)

        return lax.fori_loop(0, self.count, add, jnp.zeros((self.n_rows, *x.shape[1:]), x.dtype))


class BothStrips(Module):
    """Sparse columns, by rows and again by columns."""

    by_row: Strips
    by_column: Strips

    @classmethod
    def of(cls, columns: Any, entries: int, shape: tuple[int, int], dtype: type, old: Self | None) -> Self:
        """Lay out a CSR matrix that has the columns as its rows."""
        return cls(
            Strips.of(columns.T.tocsr(), _ROW_STRIP, entries, shape[0], dtype, old and old.by_row),
            Strips.of(columns, _COLUMN_STRIP, entries, shape[1], dtype, old and old.by_column),
        )

    n_rows = property(lambda self: self.by_row.n_rows)
    n_columns = property(lambda self: self.by_column.n_rows)

    def apply(self, x: Array) -> Array:
        return self.by_row.times(x)

    def adjoint(self, r: Array) -> Array:
        return self.by_column.times(r)

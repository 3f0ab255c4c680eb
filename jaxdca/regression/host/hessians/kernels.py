"""Compiled products with some columns of X. Their buffers have room to spare, and only the part in use takes time."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from ....problem.operators.operator import dot
from ....problem.operators.sparse import IN_BOUNDS, strip_sums
from ....solver.working_sets.model import Hessian
from ....tracing.checks import aligned_zeros
from ....tracing.types import Array, Data, Module, static
from .. import settings


def size_class(count: float, per_doubling: int) -> int:
    """At least `count`, out of so many sizes to each doubling. Data of about one size then shares a program."""
    step = max(2 ** math.ceil(math.log2(max(count, 1))) // (2 * per_doubling), 1)
    return math.ceil(count / step) * step


def _chunk(array: Data, i: Array, length: int) -> Array:
    return lax.dynamic_slice_in_dim(array, i * length, length, allow_negative_indices=False)


class Blocks(Module):
    """Dense columns, stored as rows."""

    columns: Data
    count: Any  # of the blocks in use

    @classmethod
    def of(cls, columns: np.ndarray, used: int) -> Self:
        return cls(columns, np.int32(-(-used // settings.BLOCK)))

    n_rows = property(lambda self: self.columns.shape[1])
    n_columns = property(lambda self: len(self.columns))

    def apply(self, x: Array) -> Array:
        def add(i: Array, total: Array) -> Array:
            return total + dot(_chunk(x, i, settings.BLOCK).T, _chunk(self.columns, i, settings.BLOCK))

        return lax.fori_loop(0, self.count, add, jnp.zeros((x.shape[1], self.n_rows), x.dtype)).T

    def adjoint(self, r: Array) -> Array:
        def fill(i: Array, total: Array) -> Array:
            part = dot(_chunk(self.columns, i, settings.BLOCK), r)
            return lax.dynamic_update_slice_in_dim(total, part, i * settings.BLOCK, 0, allow_negative_indices=False)

        return lax.fori_loop(0, self.count, fill, jnp.zeros((self.n_columns, r.shape[1]), r.dtype))


class Strips(Module):
    """The rows of a sparse matrix, cut into strips as in `operators.Sparse`."""

    values: Data  # (strips, width)
    columns: Data
    rows: Data  # (strips,)
    count: Any  # of the chunks in use
    n_rows: int = static()

    @classmethod
    def of(cls, matrix: Any, width: int, entries: int, n_rows: int, dtype: type, old: Any) -> Self:
        """From CSR, with room for so many `entries` and rows. It takes over the buffers of `old`, if there is one."""
        room = size_class(entries / width + n_rows + settings.CHUNK, 1)
        if old is None or len(old.rows) != room:
            shape = room, width
            old = cls(
                aligned_zeros(shape, dtype), aligned_zeros(shape, np.int32), aligned_zeros((room,), np.int32), 0, 0
            )
        lengths = np.diff(matrix.indptr)
        counts = -(-lengths // width)
        total = int(counts.sum())
        places = np.repeat(width * (np.cumsum(counts) - counts) - matrix.indptr[:-1], lengths)
        places += np.arange(len(places))
        old.values[: total + settings.CHUNK] = 0
        old.values.ravel()[places], old.columns.ravel()[places] = matrix.data, matrix.indices
        old.rows[:total] = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        return old.replace(count=np.int32(-(-total // settings.CHUNK)), n_rows=n_rows)

    def times(self, x: Array) -> Array:
        def add(i: Array, total: Array) -> Array:
            values, columns, rows = (_chunk(a, i, settings.CHUNK) for a in (self.values, self.columns, self.rows))
            return total.at[rows].add(strip_sums(values.T, columns.T, x), mode=IN_BOUNDS, wrap_negative_indices=False)

        return lax.fori_loop(0, self.count, add, jnp.zeros((self.n_rows, *x.shape[1:]), x.dtype))


class BothStrips(Module):
    """Sparse columns, by rows and again by columns."""

    by_row: Strips
    by_column: Strips

    @classmethod
    def of(cls, columns: Any, entries: int, shape: tuple[int, int], dtype: type, old: Self | None) -> Self:
        """From a CSR matrix that has the columns as its rows."""
        return cls(
            Strips.of(columns.T.tocsr(), settings.ROW_STRIP, entries, shape[0], dtype, old and old.by_row),
            Strips.of(columns, settings.COLUMN_STRIP, entries, shape[1], dtype, old and old.by_column),
        )

    n_rows = property(lambda self: self.by_row.n_rows)
    n_columns = property(lambda self: self.by_column.n_rows)

    def apply(self, x: Array) -> Array:
        return self.by_row.times(x)

    def adjoint(self, r: Array) -> Array:
        return self.by_column.times(r)


class Sandwich(Hessian):
    """`Z' W Z` with the intercepts eliminated. Each row's `W` is `diag(diagonal) - coupling coupling'`.

    Attributes:
        places: Of each slot, among the matrix's columns by the outputs.
        gain: Multiplies each slot; 0 for an empty one.
        inverse: Of the Hessian among the intercepts.
    """

    matrix: Blocks | BothStrips
    places: Data
    gain: Data
    diagonal: Data  # (rows, outputs)
    coupling: Data | None
    inverse: Data

    def _bend(self, z: Array) -> Array:
        if self.coupling is None:
            return z * self.diagonal
        return z * self.diagonal - jnp.sum(z * self.coupling, axis=1, keepdims=True) * self.coupling

    def times(self, v: Array) -> Array:
        how: dict[str, Any] = {"mode": IN_BOUNDS, "wrap_negative_indices": False}
        x = jnp.zeros(self.matrix.n_columns * len(self.inverse), self.gain.dtype)
        x = x.at[self.places].add(v.astype(x.dtype) * self.gain, **how)
        z = self.matrix.apply(x.reshape(self.matrix.n_columns, -1))
        r = self._bend(z - jnp.sum(self._bend(z).sum(axis=0, keepdims=True) * self.inverse, axis=1)[None])
        return (self.matrix.adjoint(r).ravel().at[self.places].get(**how) * self.gain).astype(v.dtype)

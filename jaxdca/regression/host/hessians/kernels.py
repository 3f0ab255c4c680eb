"""Compiled products with a Hessian. Their buffers have room to spare, and only the part in use takes time."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from ....problem.losses.rows import RowLoss
from ....problem.operators.sparse import IN_BOUNDS, strip_sums
from ....solver.working_sets.model import Grams, Hessian
from ....tracing.arrays import aligned_zeros
from ....tracing.products import dot
from ....tracing.types import Array, Data, Module, static
from ...programs.sharing import size_class
from .. import settings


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


class Bend(Module):
    """A loss's Hessian in the predictors, which are shaped (rows, outputs)."""

    def times(self, z: Array) -> Array:
        raise NotImplementedError

    def beside_intercepts(self, z: Array, inverse: Data) -> Array:
        """The product once the intercepts have followed. `inverse` is that of the Hessian among them."""
        return self.times(z - jnp.sum(self.times(z).sum(axis=0, keepdims=True) * inverse, axis=1)[None])


class RowBend(Bend):
    """For each row, `diag(diagonal) - coupling coupling'`."""

    diagonal: Data
    coupling: Data | None

    def times(self, z: Array) -> Array:
        if self.coupling is None:
            return z * self.diagonal
        return z * self.diagonal - jnp.sum(z * self.coupling, axis=1, keepdims=True) * self.coupling


class LossBend(Bend):
    """That of a `loss` without intercept, at the predictors `u`."""

    loss: RowLoss
    u: Data

    def beside_intercepts(self, z: Array, inverse: Data) -> Array:
        return self.loss.bend(jnp.asarray(self.u))(z[:, 0].astype(self.u.dtype))[:, None].astype(z.dtype)


class Sandwich(Hessian):
    """`Z' W Z` with the intercepts eliminated.

    Attributes:
        places: Of each slot, among the matrix's columns by the outputs.
        gain: Multiplies each slot; 0 for an empty one.
        bend: `W`.
        inverse: Of the Hessian among the intercepts.
    """

    matrix: Blocks | BothStrips
    places: Data
    gain: Data
    bend: Bend
    inverse: Data

    def times(self, v: Array) -> Array:
        how: dict[str, Any] = {"mode": IN_BOUNDS, "wrap_negative_indices": False}
        x = jnp.zeros(self.matrix.n_columns * len(self.inverse), self.gain.dtype)
        x = x.at[self.places].add(v.astype(x.dtype) * self.gain, **how)
        z = self.matrix.apply(x.reshape(self.matrix.n_columns, -1))
        r = self.bend.beside_intercepts(z, self.inverse)
        return (self.matrix.adjoint(r).ravel().at[self.places].get(**how) * self.gain).astype(v.dtype)


class EachOutput(Hessian):
    """One Gram matrix among columns, for slots that hold the outputs of each side by side."""

    among: Grams

    def times(self, v: Array) -> Array:
        by_column = v.reshape(len(self.among.grams[-1]), -1)

        def product(gram: Array) -> Callable[[], Array]:
            size, rest = len(gram), len(by_column) - len(gram)
            return lambda: jnp.pad(dot(gram, by_column[:size].astype(gram.dtype)).astype(v.dtype), ((0, rest), (0, 0)))

        return lax.switch(self.among.bucket, [product(gram) for gram in self.among.grams]).ravel()

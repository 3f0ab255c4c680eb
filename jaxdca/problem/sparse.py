"""Sparse matrices in a layout that XLA multiplies quickly, by one vector or by a `vmap` of them."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from .module import Array, Module, is_traced, static
from .operators import Operator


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
    def of(cls, values: Array, rows: Array, columns: Array, n_rows: int) -> Self:
        xp: Any = jnp if is_traced(rows) else np
        width = next(w for w in (8, 4, 2, 1) if w == 1 or w * n_rows <= len(values))
        n_strips = max((len(values) + (width - 1) * n_rows) // width, 1)
        order = xp.argsort(rows, stable=True)
        starts = xp.searchsorted(rows[order], xp.arange(n_rows + 1))
        counts = -(-xp.diff(starts) // width)
        ends = xp.cumsum(counts)
        row = xp.minimum(xp.searchsorted(ends, xp.arange(n_strips), side="right"), n_rows - 1)
        place = starts[row] + (xp.arange(n_strips) - (ends - counts)[row]) * width
        place = place[None, :] + xp.arange(width)[:, None]
        source = _padded(order, len(values))[xp.where(place < starts[row + 1][None, :], place, len(values))]
        return cls(
            jnp.asarray(_padded(values, 0)[source]),
            jnp.asarray(_padded(columns, 0)[source].astype(np.int32)),
            jnp.asarray(row.astype(np.int32)),
            n_rows,
        )

    def times(self, x: Array) -> Array:
        """The product with `x`, which may have trailing axes."""
        trailing = (slice(None),) + (None,) * (x.ndim - 1)
        gathered = (
            values[trailing] * x.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for values, columns in zip(self.values, self.columns, strict=True)
        )
        return jax.ops.segment_sum(sum(gathered), self.rows, self.n_rows, mode="promise_in_bounds")


def _padded(array: Array, fill: int) -> Array:
    xp: Any = jnp if isinstance(array, jax.Array) else np
    return xp.concatenate([array, xp.full(1, fill, array.dtype)])


@jax.custom_batching.custom_vmap
def _lanes_last(strips: Strips, x: Array) -> Array:
    return strips.times(x)


@_lanes_last.def_vmap
def _move_lanes(size: int, batched: list[Any], strips: Strips, x: Array) -> tuple[Array, bool]:
    """Gathering a contiguous row of lanes at a time is several times faster than lane by lane."""
    if any(jax.tree.leaves(batched[0])):
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        return jax.vmap(Strips.times, axes)(strips, x), True
    return jnp.moveaxis(_lanes_last(strips, jnp.moveaxis(x, 0, -1)), -1, 0), True


@jax.custom_jvp
def _product(strips: Strips, x: Array) -> Array:
    return _lanes_last(strips, x)


# `custom_vmap` has no reverse mode, so derivatives take the plain product.
_product.defjvp(lambda primals, tangents: jax.jvp(Strips.times, primals, tangents))


class Sparse(Operator):
    """A sparse matrix, stored by rows and again by columns."""

    by_row: Strips
    by_column: Strips

    @classmethod
    def from_entries(cls, values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Self:
        """From coordinates. Repeated entries add up, and those outside `shape` are JAX's padding."""
        if is_traced((rows, columns)):
            values = jnp.asarray(values)
        else:
            rows, columns = np.asarray(rows), np.asarray(columns)
        inside = (rows < shape[0]) & (columns < shape[1])
        values = values * inside.astype(values.dtype)
        rows, columns = (index * inside.astype(index.dtype) for index in (rows, columns))
        return cls(Strips.of(values, rows, columns, shape[0]), Strips.of(values, columns, rows, shape[1]))

    @property
    def in_shape(self) -> tuple[int, ...]:
        return (self.by_column.n_rows,)

    @property
    def out_shape(self) -> tuple[int, ...]:
        return (self.by_row.n_rows,)

    def apply(self, x: Array) -> Array:
        return _product(self.by_row, 1 * x)  # under `jit`, custom rules reject a `vmap` of a NumPy constant

    def adjoint(self, r: Array) -> Array:
        return _product(self.by_column, r)

    def gram_diagonal(self, w: Array) -> Array:
        return _product(self.by_column.replace(values=self.by_column.values**2), w)

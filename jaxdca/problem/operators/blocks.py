"""Sums over the rows of some columns, a block at a time, so that the columns are never dense all at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ...tracing.arrays import ceil_div
from ...tracing.types import Array
from .operator import Operator, Rows

DENSE_AT_ONCE = 2**24  # A Hessian is built from about this many entries of its columns at a time.
MOST_BLOCKS = 32  # Each block of a sparse matrix takes a pass over all its entries.


def block_height(n_rows: int, n_columns: int) -> int:
    """Return the number of rows in each of the equal blocks that so many dense columns are cut into."""
    n_blocks = min(ceil_div(n_rows * n_columns, DENSE_AT_ONCE), MOST_BLOCKS)
    return ceil_div(n_rows, max(n_blocks, 1))


def sum_over_rows(A: Operator, n_columns: int, term: Callable[[Rows | None, Array], Array], weights: Array) -> Array:
    """Return the sum of `term(rows, weights of those rows)` over blocks of rows. `None` stands for all rows."""
    n_rows = len(weights)
    height = block_height(n_rows, n_columns)
    if height == n_rows or not A.gives_row_blocks:
        return term(None, weights)

    def of_block(i: Array) -> Array:
        rows = Rows(jnp.minimum(i * height, n_rows - height), height)  # The last block overlaps the one before.
        is_new = rows.first + jnp.arange(height, dtype=jnp.int32) >= i * height
        return term(rows, jnp.where(is_new.reshape(height, *[1] * (weights.ndim - 1)), rows.of(weights), 0))

    like = jax.eval_shape(of_block, jnp.int32(0))
    blocks = jnp.arange(ceil_div(n_rows, height), dtype=jnp.int32)
    return lax.scan(lambda total, i: (total + of_block(i), None), jnp.zeros_like(like), blocks)[0]

"""Sharing the rows of a loss among devices and hosts."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import DTypeLike

from ...tracing.arrays import ceil_div
from ...tracing.meshes import automatic
from ...tracing.types import Array, is_traced, static
from ..operators.operator import Dense, MatrixSize, Operator, Rows
from ..operators.sparse import Sparse
from .rows import RowLoss

AnyRowLoss = TypeVar("AnyRowLoss", bound=RowLoss)


class RowBlocks(Operator):
    """Sparse blocks of rows, stacked along a first axis with one block on each device."""

    blocks: Sparse
    mesh: Mesh = static()

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.blocks.in_shape

    @property
    def out_shape(self) -> tuple[int, ...]:
        return (self.mesh.size * self.blocks.out_shape[0],)

    def _each(self, product: Callable[[Sparse, Array], Array], operand: Array, spec: PartitionSpec) -> Array:
        def local(blocks: Sparse, operand: Array) -> Array:
            return product(jax.tree.map(lambda leaf: leaf[0], blocks), operand)

        rows = PartitionSpec(self.mesh.axis_names)
        run = jax.shard_map(local, mesh=self.mesh, in_specs=(rows, spec), out_specs=rows, check_vma=False)
        return run(self.blocks, operand)

    def _summed(self, product: Callable[[Sparse, Array], Array], rows: Array) -> Array:
        partial = self._each(lambda block, r: product(block, r)[None], rows, PartitionSpec(self.mesh.axis_names))
        return partial.sum(axis=0)

    def apply(self, x: Array) -> Array:
        return self._each(Sparse.apply, x, PartitionSpec())

    def adjoint(self, r: Array) -> Array:
        return self._summed(Sparse.adjoint, r)

    def gram_diagonal(self, w: Array) -> Array:
        return self._summed(Sparse.gram_diagonal, w)

    def size(self) -> MatrixSize:
        return MatrixSize(self.out_shape[0], self.mesh.size * self.blocks.size().entries, sparse=True)

    def columns(self, which: Array, dtype: DTypeLike, rows: Rows | None = None) -> Array:
        assert rows is None
        return self._each(lambda block, which: block.columns(which, dtype), which, PartitionSpec())


def shard_rows(loss: AnyRowLoss, mesh: Mesh) -> AnyRowLoss:
    """Share the rows of a loss among all devices of `mesh`, for `solve` and `solve_path`.

    Rows that do not divide evenly are padded with rows of weight 0. Under `jax.distributed`, every process
    calls this with a loss on its own rows alone, and gets the loss on all of them.

    Examples:
        >>> import jax, numpy as np
        >>> import jaxdca
        >>> mesh = jax.make_mesh((jax.device_count(),), ("rows",))
        >>> loss = jaxdca.shard_rows(jaxdca.losses.Squared(np.ones((3, 1)), [1.0, 2.0, 3.0]), mesh)
        >>> round(float(jaxdca.solve(loss).x[0]), 3)
        2.0
    """
    if not isinstance(loss, RowLoss) or not isinstance(loss.A, Dense | Sparse):
        raise TypeError("shard_rows needs a loss object on a real matrix, dense or sparse, that is not sharded yet")
    mesh = automatic(mesh)
    if loss.couples_rows and mesh.is_multi_process:
        raise ValueError(f"{type(loss).__name__} compares rows with each other, so one process must hold them all")
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    n_local = len(mesh.local_devices)
    n_rows = len(loss.b)
    height = _largest(ceil_div(n_rows, n_local), mesh)
    if _largest(-loss.A.in_shape[0], mesh) != -_largest(loss.A.in_shape[0], mesh):
        raise ValueError("the processes' matrices must have the same number of columns")

    def place(local: Array) -> Array:
        if mesh.is_multi_process:
            return jax.make_array_from_process_local_data(sharding, np.asarray(local))
        return jax.device_put(local, sharding)

    def padded(rows: Array) -> Array:
        widths = [(0, height * n_local - n_rows)] + [(0, 0)] * (rows.ndim - 1)
        return place(jnp.pad(rows, widths) if widths[0][1] else rows)

    A: Operator
    if isinstance(loss.A, Dense):
        A = Dense(padded(loss.A.matrix))
    else:
        A = RowBlocks(jax.tree.map(place, _blocks(loss.A, height, n_local, mesh)), mesh)
    weights = np.ones(n_rows, loss.b.dtype) if loss.sample_weight is None else loss.sample_weight
    per_row = loss._row_data(n_rows) | {"sample_weight": weights}
    return loss.replace(A=A, _labels=loss._labels, **jax.tree.map(padded, per_row))


def _largest(count: int, mesh: Mesh) -> int:
    """Return the largest `count` among the processes."""
    if not mesh.is_multi_process:
        return count
    from jax.experimental import multihost_utils

    return int(np.max(multihost_utils.process_allgather(np.int32(count))))


def _blocks(A: Sparse, height: int, n_blocks: int, mesh: Mesh) -> Sparse:
    """Return `A` cut into blocks of `height` rows, all padded to the same number of entries, and stacked."""
    strips = A.by_row
    if is_traced(strips.rows):
        raise ValueError("shard the rows of a sparse matrix outside jit, and pass the sharded loss in")
    values: Any = strips.values.ravel() if is_traced(strips.values) else np.ravel(strips.values)
    columns = np.ravel(strips.columns)
    rows = np.tile(np.asarray(strips.rows), len(strips.values))
    real = np.ones(len(rows), bool) if is_traced(values) else values != 0
    members = [np.flatnonzero(real & (rows // height == block)) for block in range(n_blocks)]
    size = _largest(max(1, *map(len, members)), mesh)

    def block(entries: np.ndarray) -> Sparse:
        taken = np.pad(entries, (0, size - len(entries)))
        # A place outside stands for padding.
        places = np.where(np.arange(size) < len(entries), rows[taken] % height, height)
        return Sparse.from_entries(values[taken], places, columns[taken], (height, A.in_shape[0]))

    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(block, members))

"""From whatever a user passes as `A` to an operator."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ...arguments.checks import as_array, as_float
from ...tracing.arrays import snapshot
from ...tracing.forks import require_unforked
from ...tracing.layout import Layout
from ...tracing.types import Array, PyTree, is_complex, is_traced, static
from .matrix_free import Linear
from .operator import Complex, Dense, Operator
from .sparse import Sparse


class Unshaped(Operator):
    """A bare function, which becomes a `Linear` once `solve` knows the shape of x."""

    function: Callable[..., Any] = static()


def is_jax_sparse(A: Any) -> bool:
    """Return whether `A` is a sparse matrix of JAX, without importing those."""
    return isinstance(A, getattr(sys.modules.get("jax.experimental.sparse"), "JAXSparse", ()))


def entries_of(A: Any) -> tuple[Array, Array, Array]:
    """Return the values, rows and columns of a JAX sparse matrix in any format.

    Each place occurs once, but for padding.
    """
    from jax.experimental import sparse

    A = A.to_bcoo() if hasattr(A, "to_bcoo") else A
    if hasattr(A, "n_batch"):
        A = A.update_layout(n_batch=0, n_dense=0, on_inefficient=None) if A.n_batch or A.n_dense else A
        values = A.data
        rows = A.indices[:, 0]
        columns = A.indices[:, 1]
    elif isinstance(A, sparse.COO):
        values = A.data
        rows = A.row
        columns = A.col
    else:
        lines = jnp.searchsorted(A.indptr, jnp.arange(len(A.data), dtype=A.indptr.dtype), side="right") - 1
        values = A.data
        rows, columns = (lines, A.indices) if isinstance(A, sparse.CSR) else (A.indices, lines)
    xp: Any = jnp if is_traced((rows, columns)) else np
    rows, columns = (xp.asarray(index).astype(np.int32) for index in (rows, columns))
    rows, columns = (xp.where(index < 0, index + n, index) for index, n in zip((rows, columns), A.shape, strict=True))
    if not len(values):
        return values, rows, columns
    order = xp.lexsort((columns, rows))
    rows = rows[order]
    columns = columns[order]
    first = xp.concatenate([xp.ones(1, bool), (xp.diff(rows) != 0) | (xp.diff(columns) != 0)])
    leader = jax.lax.cummax(jnp.where(first, jnp.arange(len(first)), 0))
    totals = jnp.zeros_like(values).at[leader].add(values[order])
    inside = first & (rows >= 0) & (rows < A.shape[0]) & (columns >= 0) & (columns < A.shape[1])
    return jnp.where(inside, totals, jnp.zeros_like(totals)), xp.where(inside, rows, A.shape[0]), columns * inside


def as_operator(A: Any, whole_as: Any = float) -> Operator:
    """Wrap a matrix or function. An integer or boolean matrix gets the dtype `whole_as`."""
    require_unforked()
    if isinstance(A, Operator):
        return A
    if callable(A):
        return Unshaped(A)
    is_sparse = scipy.sparse.issparse(A) or is_jax_sparse(A)
    A = A if is_sparse else as_array(A, "A", allow_complex=True)
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(f"A must be a matrix with at least one row and column, but has shape {A.shape}")
    if not is_sparse:
        if is_complex(A):
            return Complex(as_operator(A.real), as_operator(A.imag))
        dtype = jax.dtypes.canonicalize_dtype(A.dtype if jnp.issubdtype(A.dtype, jnp.floating) else whole_as)
        return Dense(jnp.asarray(snapshot(A, dtype)))
    if scipy.sparse.issparse(A):
        entries = canonical(A).tocoo()
        values = entries.data
        rows = entries.row
        columns = entries.col
    else:
        values, rows, columns = entries_of(A)
    parts = (values.real, values.imag) if is_complex(values) else (values,)
    real, *imaginary = (Sparse.from_entries(as_float(part, "A", whole_as), rows, columns, A.shape) for part in parts)
    return Complex(real, *imaginary) if imaginary else real


def canonical(A: Any) -> scipy.sparse.csr_array:
    """Return a SciPy matrix by rows, with each place once. It is copied only if need be."""
    A = scipy.sparse.csr_array(A)
    if not A.has_canonical_format:
        A = A.copy()
        A.sum_duplicates()
    return A


def shaped(A: Operator, shape: tuple[int, ...], dtype: np.dtype) -> Operator:
    """Return `A`, with a bare function traced for such inputs."""
    return Linear(A.function, shape, dtype) if isinstance(A, Unshaped) else A


def on_leaves(A: Operator, x: PyTree, name: str) -> Operator:
    """Return a real `A`, with a bare function of the pytree x traced for its leaves, joined into one vector."""
    if isinstance(A, Unshaped):
        layout = Layout.of(x)
        function = A.function

        def on_vector(vector: Array) -> Array:
            images = jax.tree.leaves(function(layout.unflatten(vector)))
            return jnp.atleast_1d(images[0]) if len(images) == 1 else jnp.concatenate(list(map(jnp.ravel, images)))

        A = Linear(on_vector, (layout.size,), float)
    if A.is_complex:
        raise ValueError(f"{name} must be real; stack the real and the imaginary parts of a complex one")
    return A

"""From whatever a user passes as `A` to an operator."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .checks import as_array, as_float
from .module import static
from .operators import Dense, Linear, Operator
from .sparse import Sparse


class Unshaped(Operator):
    """A bare function, which becomes a `Linear` once `solve` knows the shape of x."""

    function: Callable[..., Any] = static()


def is_jax_sparse(A: Any) -> bool:
    """Whether `A` is a BCOO or BCSR matrix; asked by name, to spare everyone the import."""
    return type(A).__name__ in ("BCOO", "BCSR")


def as_operator(A: Any, like: Any = None) -> Operator:
    """Wrap a matrix or function. An integer or boolean matrix takes the float dtype of `like`."""
    if isinstance(A, Operator):
        return A
    if callable(A):
        return Unshaped(A)

    def floats(values: Any) -> Any:
        values = as_array(values, "A")
        if not jnp.issubdtype(values.dtype, jnp.floating) and getattr(like, "dtype", None) == np.float32:
            return values.astype(np.float32)
        return as_float(values, "A")

    if not (scipy.sparse.issparse(A) or is_jax_sparse(A)):
        A = floats(A)
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(f"A must be a matrix with at least one row and column, but has shape {A.shape}")
    if scipy.sparse.issparse(A):
        entries = A.tocsr().tocoo()
        return Sparse.from_entries(floats(entries.data), entries.row, entries.col, A.shape)
    if is_jax_sparse(A):
        A = A.to_bcoo() if hasattr(A, "to_bcoo") else A
        if A.n_batch or A.n_dense:
            raise ValueError("a JAX sparse A must have n_batch=0 and n_dense=0; see its update_layout")
        return Sparse.from_entries(floats(A.data), A.indices[:, 0], A.indices[:, 1], A.shape)
    return Dense(jnp.asarray(A))


def shaped(A: Operator, shape: tuple[int, ...]) -> Operator:
    """`A`, with a bare function traced for inputs of `shape`."""
    return Linear(A.function, shape) if isinstance(A, Unshaped) else A

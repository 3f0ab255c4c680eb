"""The sizes, the memory and the precision of the arrays that go into a compiled program."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from .types import Array, Data, PyTree, is_complex


def ceil_div(count: Any, size: Any) -> Any:
    """Return the quotient of whole numbers or arrays of them, rounded up."""
    return -(-count // size)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """JAX on a CPU takes an array without copying it if it is aligned to 64 bytes."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.__array_interface__["data"][0] % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def snapshot(array: Data, dtype: np.dtype | None = None) -> Data:
    """Return the values as they are now.

    The caller may refill a NumPy array later, even while JAX is still reading it.
    """
    if isinstance(array, jax.Array):
        return array if dtype in (None, array.dtype) else array.astype(dtype)
    copy = aligned_zeros(array.shape, array.dtype if dtype is None else dtype)
    with np.errstate(over="ignore"):
        copy[...] = array
    return copy


def working_dtype(*trees: PyTree) -> np.dtype:
    """Return the widest float among the arrays in `trees`, at least float32 and at most what JAX allows."""
    arrays = [leaf for leaf in jax.tree.leaves(trees) if np.ndim(leaf) or isinstance(leaf, jax.Array)]
    floats = [jnp.finfo(a.dtype).dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.inexact) and not _is_weak(a)]
    narrow = floats and all(dtype.itemsize <= 4 for dtype in floats)
    return np.dtype(np.float32) if narrow else np.dtype(jnp.result_type(float))


def _is_weak(array: Array) -> bool:
    return bool(getattr(array, "weak_type", False))


def cast(tree: PyTree, dtype: np.dtype) -> PyTree:
    """Give every float or complex number in `tree` the working precision, whether it is Python's, NumPy's or JAX's."""

    def one(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            wanted = complex_of(dtype) if is_complex(leaf) else dtype
            fits = leaf.dtype == wanted and not _is_weak(leaf)
            return leaf.astype(wanted) if jnp.issubdtype(leaf.dtype, jnp.inexact) and not fits else leaf
        leaf = np.asarray(leaf)
        kind = leaf.dtype.kind
        with np.errstate(over="ignore"):
            return leaf.astype(dtype if kind == "f" else complex_of(dtype), copy=False) if kind in "fc" else leaf

    return jax.tree.map(one, tree)


def complex_of(dtype: DTypeLike) -> np.dtype:
    return np.promote_types(dtype, np.complex64)

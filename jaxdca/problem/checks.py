"""Turning what users pass into arrays, and the checks that every level shares."""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .meshes import on_auto_axes
from .module import Array, PyTree, is_traced


def as_array(value: Any, name: str) -> Array:
    """A real array. JAX arrays stay where they are; anything else becomes NumPy."""
    if is_traced(value):
        value = jnp.asarray(value)
    elif not isinstance(value, jax.Array):
        try:
            value = np.asarray(value)
            if value.dtype.kind in "OUS":
                value = value.astype(float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be an array of numbers: {error}") from error
    if value.dtype.kind in "cmM":
        raise ValueError(f"{name} must hold real numbers, not {value.dtype}. Complex data not supported")
    return on_auto_axes(value)


def as_float(value: Any, name: str) -> Array:
    """As `as_array`, with integers and booleans converted to JAX's default float."""
    array = as_array(value, name)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(jnp.result_type(float))


def as_tree(value: PyTree, name: str) -> PyTree:
    """`as_float` on every leaf, where a list of numbers counts as one leaf."""

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list) and all(np.isscalar(v) or is_numbers(v) for v in node)

    return jax.tree.map(lambda leaf: as_float(leaf, name), value, is_leaf=is_numbers)


def as_scalar(value: Any, name: str) -> Array:
    """A single number as a float, so that `2` and `2.0` share a compiled program."""
    array = as_float(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be a single number, not an array of shape {array.shape}")
    return array if isinstance(array, jax.Array) else float(value)


def as_count(value: Any, name: str, least: int = 1) -> Array:
    """A whole number as an int32. `1e6` will do."""
    if is_traced(value):
        return value.astype(np.int32)
    number = float(as_scalar(value, name))
    require(number, name, lambda n: (n >= least) & (n == np.floor(n)), f"a whole number, {least} or more")
    return np.int32(min(number, 2**31 - 1))


def require(value: PyTree, name: str, holds: Callable[[np.ndarray], Any], rule: str) -> None:
    """Raise unless `holds` is true of every entry that is known at this time."""
    for leaf in jax.tree.leaves(value):
        if is_traced(leaf) or not getattr(leaf, "is_fully_addressable", True):
            continue
        array = np.asarray(leaf)
        bad = np.argwhere(~np.atleast_1d(holds(array)))
        if len(bad):
            place = f"{name}[{', '.join(map(str, bad[0]))}]" if array.ndim else name
            found = np.atleast_1d(array)[tuple(bad[0])]
            raise ValueError(f"{name} must be {rule}, but {place} is {'NaN' if found != found else found}")


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse at once what the machine's memory cannot hold."""
    if n_bytes > (limit := memory_limit()):
        raise MemoryError(
            f"{what} needs {n_bytes / 1e9:,.1f} GB, over this machine's limit of {limit / 1e9:.1f} GB; {remedy}"
        )


def memory_limit() -> float:
    """The host's physical memory in bytes, or infinity where the system does not tell."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return float("inf")


def working_dtype(*trees: PyTree) -> np.dtype:
    """The widest float among the arrays in `trees`, at least float32 and at most what JAX allows."""
    arrays = [leaf for leaf in jax.tree.leaves(trees) if np.ndim(leaf) or isinstance(leaf, jax.Array)]
    floats = [a.dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.floating) and not _is_weak(a)]
    narrow = floats and all(dtype.itemsize <= 4 for dtype in floats)
    return np.dtype(np.float32) if narrow else np.dtype(jnp.result_type(float))


def _is_weak(array: Array) -> bool:
    return bool(getattr(array, "weak_type", False))


def cast(tree: PyTree, dtype: np.dtype) -> PyTree:
    """Give every float in `tree` the working dtype, whether it came as a Python, NumPy or JAX value."""

    def one(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            fits = leaf.dtype == dtype and not _is_weak(leaf)
            return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) and not fits else leaf
        leaf = np.asarray(leaf)
        with np.errstate(over="ignore"):
            return leaf.astype(dtype, copy=False) if leaf.dtype.kind == "f" else leaf

    return jax.tree.map(one, tree)

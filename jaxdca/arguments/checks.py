"""Turning what users pass into arrays, and the checks that every level shares."""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from ..tracing.arrays import snapshot
from ..tracing.meshes import on_auto_axes
from ..tracing.types import ArrayInput, Count, Data, Floats, Module, PyTree, Scalar, is_complex, is_traced
from .containers import refuse_times, values_of
from .notices import warn

WHERE_COMPLEX = (
    "Complex data not supported here: only solve and solve_path take it, as x and as the data of losses.Squared or of "
    "a function of your own"
)


def as_array(value: Any, name: str, allow_complex: bool = False) -> Data:
    """Return an array of numbers, with half precision widened to float32.

    JAX's stay where they are; the rest is NumPy.
    """
    if is_traced(value):
        value = jnp.asarray(value)
    elif not isinstance(value, jax.Array):
        refuse_times(value, name)
        try:
            value = values_of(value, name)
            value = value.astype(value.dtype.newbyteorder("="), copy=False) if not value.dtype.isnative else value
            if value.dtype.kind in "OUS":
                value = value.astype(float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be an array of numbers: {error}") from error
    if is_complex(value) and not allow_complex:
        raise ValueError(f"{name} must hold real numbers, not {value.dtype}. {WHERE_COMPLEX}")
    if jnp.issubdtype(value.dtype, jnp.inexact):
        value = value.astype(np.float32) if value.dtype.itemsize < 4 else value
    elif not (jnp.issubdtype(value.dtype, jnp.integer) or value.dtype == bool) or str(value.dtype).startswith("time"):
        raise ValueError(f"{name} must hold real numbers, not {value.dtype}")
    return on_auto_axes(value)


def read_numbers(values: ArrayInput, name: str) -> Floats:
    """Return finite float64 values."""
    array = np.asarray(as_array(values, name), dtype=float)
    require(array, name, np.isfinite, "finite")
    return array


def as_lams(lams: Data) -> Data:
    if lams.ndim != 1 or not lams.size:
        raise ValueError(f"lams must be a 1-D array with at least one value, but has shape {lams.shape}")
    require(lams, "lams", lambda lams: ~(lams < 0), "non-negative")
    return lams


def as_tol(tol: Scalar) -> Scalar:
    tol = as_scalar(tol, "tol")
    require(tol, "tol", lambda tol: tol >= 0, "non-negative")
    return tol


def as_float(value: Any, name: str, whole_as: DTypeLike = float, allow_complex: bool = False) -> Data:
    """Return a snapshot of `as_array`, with integers and booleans converted, by default to JAX's float."""
    array = as_array(value, name, allow_complex)
    is_float = jnp.issubdtype(array.dtype, jnp.inexact)
    return snapshot(array, None if is_float else jax.dtypes.canonicalize_dtype(whole_as))


def _is_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(np.isscalar(v) or _is_numbers(v) for v in node)


def as_tree(value: PyTree, name: str, allow_complex: bool = False) -> PyTree:
    """Apply `as_float` to every leaf."""
    return jax.tree_util.tree_map_with_path(
        lambda path, leaf: as_float(leaf, name + jax.tree_util.keystr(path), float, allow_complex),
        value,
        is_leaf=_is_numbers,
    )


def as_start(x0: PyTree) -> PyTree:
    """Apply `as_tree` to the variables, among which a model's functions, flags and random keys have no place."""
    remedy = "keep it out of x0 and close over it in the loss (see equinox.partition and flax.nnx.split)"
    items = jax.tree_util.tree_leaves_with_path(x0, _is_numbers)
    leaves = {f"x0{jax.tree_util.keystr(path)}": leaf for path, leaf in items}
    dtypes = {name: leaf.dtype for name, leaf in leaves.items() if isinstance(leaf, np.ndarray | jax.Array)}
    for name, leaf in leaves.items():
        is_key = name in dtypes and jnp.issubdtype(dtypes[name], jax.dtypes.prng_key)
        if is_key or callable(leaf) or isinstance(leaf, bool | str):
            kind = "random key" if is_key else "function" if callable(leaf) else type(leaf).__name__
            raise ValueError(f"{name} is a {kind}, not an array of numbers to solve for; {remedy}")
    whole = [name for name, dtype in dtypes.items() if not jnp.issubdtype(dtype, jnp.inexact)]
    if 0 < len(whole) < len(dtypes):
        warn(f"{whole[0]} holds {dtypes[whole[0]]}, but is solved for as floats; if it must stay fixed, {remedy}")
    return as_tree(x0, "x0", allow_complex=True)


def as_scalar(value: Any, name: str) -> Scalar:
    """Return a single number as a float, so that `2` and `2.0` share a compiled program."""
    array = as_float(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be a single number, not an array of shape {array.shape}")
    return array if isinstance(array, jax.Array) else float(value)


def as_seed(seed: Any) -> int:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a whole number, 0 or more, not {seed!r}")
    return int(seed)


def as_count(value: Any, name: str, least: int = 1) -> Count:
    """Return a whole number as an int32. `1e6` will do."""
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


def read_number(owner: Module, name: str, holds: Callable[[np.ndarray], Any], rule: str) -> None:
    """Check from `__post_init__` that a field is one number which `holds`. It may be `None` if that is its default."""
    if getattr(owner, name) is not None or getattr(type(owner), name) is not None:
        owner._set(**{name: as_scalar(getattr(owner, name), name)})
        require(getattr(owner, name), name, holds, rule)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse at once what the machine's memory cannot hold."""
    limit = memory_limit()
    if n_bytes > limit:
        raise MemoryError(
            f"{what} needs {n_bytes / 1e9:,.1f} GB, over this machine's limit of {limit / 1e9:.1f} GB; {remedy}"
        )


def memory_limit() -> float:
    """Return the host's physical memory in bytes, or infinity where the system does not tell."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return float("inf")

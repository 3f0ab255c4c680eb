"""What `vmap` does badly if left to itself: branches, and products with a matrix that all lanes share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .module import Array, PyTree


@jax.custom_batching.custom_vmap
def _in_any_lane(flag: Array) -> Array:
    return flag


@_in_any_lane.def_vmap
def _reduce_lanes(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _in_any_lane(jnp.any(flag)), False


def select(flag: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`jnp.where` on whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), if_true, if_false)


def when(flag: Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`compute() if flag else otherwise`, skipping the work unless some lane needs it.

    Under `vmap` a plain `lax.cond` runs both branches every time.
    """
    return lax.cond(_in_any_lane(flag), lambda: select(flag, compute(), otherwise), lambda: otherwise)


def laid_out(array: Array) -> Array:
    """`array`, in memory with its last axis contiguous. Behind a plain barrier, XLA would only relabel the axes."""
    return lax.optimization_barrier(array.ravel()).reshape(array.shape)


Product = Callable[[PyTree, Array], Array]


def with_lanes_last(plain: Product, block: Product) -> Product:
    """`plain(matrix, x)`, which under a `vmap` over x becomes `block` with the lanes along a last axis."""

    @jax.custom_batching.custom_vmap
    def batched(matrix: PyTree, x: Array) -> Array:
        return plain(matrix, x) if x.ndim == 1 else block(matrix, x)

    @batched.def_vmap
    def move_lanes(size: int, is_batched: list[Any], matrix: PyTree, x: Array) -> tuple[Array, bool]:
        if any(jax.tree.leaves(is_batched[0])):
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
            return jax.vmap(plain, axes)(matrix, x), True
        # Without the barriers, XLA folds the transpositions into the product.
        result = batched(matrix, laid_out(jnp.moveaxis(x, 0, -1)))
        return jnp.moveaxis(lax.optimization_barrier(result), -1, 0), True

    product = jax.custom_jvp(lambda matrix, x: batched(matrix, x))
    # `custom_vmap` has no reverse mode, so derivatives take the plain product.
    product.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return product

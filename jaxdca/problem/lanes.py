"""Branching that stays a branch under `vmap`."""

from collections.abc import Callable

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

"""What `vmap` does badly if left to itself: branches, and products with a matrix that all lanes share."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .arrays import ceil_div
from .types import Array, PyTree


@jax.custom_batching.custom_vmap
def largest_of_lanes(value: Array) -> Array:
    """Return the largest value, entry by entry, over every `vmap` that this runs under. Values must not be negative."""
    return value


@largest_of_lanes.def_vmap
def _reduce_lanes(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return largest_of_lanes(jnp.max(value, axis=0, initial=0)), False


def in_any_lane(flag: Array) -> Array:
    """Return whether the flag is set in some lane of some `vmap`. A loop on that needs no masks."""
    return largest_of_lanes(flag)


def select(flag: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """Apply `jnp.where` to whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), if_true, if_false)


def in_each_lane(flag: Array, tree: PyTree) -> PyTree:
    """Return `tree`, held by each lane of every `vmap` in which the `flag` differs. XLA compiles nothing for this.

    It is for the first carry of a loop. `vmap` would otherwise trace the loop again and again, until it has found out
    which of its values differ between lanes.
    """
    return jax.tree.map(lambda leaf: lax.select(flag, leaf, leaf), tree)


def when(flag: Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """Return `compute() if flag else otherwise`, skipping the work unless some lane needs it.

    Under `vmap` a plain `lax.cond` runs both branches every time.
    """
    return lax.cond(largest_of_lanes(flag), lambda: select(flag, compute(), otherwise), lambda: otherwise)


def map_in_batches(function: Callable[[PyTree], PyTree], tree: PyTree, size: int) -> PyTree:
    """Run `lax.map` with a `batch_size`. It repeats the last item to fill the last batch, so one program serves all."""
    count = len(jax.tree.leaves(tree)[0])
    places = jnp.minimum(jnp.arange(count + -count % size), count - 1).reshape(-1, size)
    batches = lax.map(jax.vmap(function), jax.tree.map(lambda leaf: leaf[places], tree))
    return jax.tree.map(lambda leaf: leaf.reshape(places.size, *leaf.shape[2:])[:count], batches)


@dataclass(frozen=True)
class Batch:
    """The lanes of one `vmap`, named `axis`, which act together. What they agree on is held once, not by each."""

    size: int = 1
    axis: str | None = None

    def max(self, values: Array) -> Array:
        return values if self.axis is None else lax.pmax(values, self.axis)

    def any(self, flag: Array) -> Array:
        return self.max(flag.astype(jnp.int32)) > 0

    def last(self, flag: Array, tree: PyTree, otherwise: PyTree) -> PyTree:
        """Return the `tree` of the last lane with the `flag`, if there is one."""
        if self.axis is None:
            return select(flag, tree, otherwise)
        rank = self.max(jnp.where(flag, lax.axis_index(self.axis), -1))
        return select(rank >= 0, self._of(rank, tree), otherwise)

    def middle(self, flag: Array, tree: PyTree) -> PyTree:
        """Return the `tree` of the middle one among the lanes with the `flag`."""
        if self.axis is None:
            return tree
        counts = jnp.cumsum(lax.all_gather(flag, self.axis), dtype=jnp.int32)
        return self._of(jnp.argmax(2 * counts >= counts[-1]), tree)

    def _of(self, lane: Array, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: lax.all_gather(leaf, self.axis)[lane], tree)


def laid_out(array: Array) -> Array:
    """Return `array`, in memory with its last axis contiguous.

    Behind a plain barrier, XLA would only relabel the axes.
    """
    return lax.optimization_barrier(array.ravel()).reshape(array.shape)


Product = Callable[[PyTree, Array], Array]


def with_lanes_last(plain: Product, block: Product) -> Product:
    """Return `plain(matrix, x)`, which under a `vmap` over x becomes `block` with the lanes along a last axis."""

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

    return _with_plain_derivatives(batched, plain)


def in_needed_lanes(product: Product, matrix: PyTree, x: Array, needed: Array | None) -> Array:
    """Return `product(matrix, x)`. Under a `vmap` over x, lanes that are not `needed` may be skipped, and then get 0.

    The needed lanes are gathered into an eighth, a quarter or a half of the batch, if they fit.
    """
    if needed is None:
        return product(matrix, x)

    @jax.custom_batching.custom_vmap
    def batched(matrix: PyTree, x: Array, needed: Array) -> Array:
        return product(matrix, x)

    @batched.def_vmap
    def gather(size: int, is_batched: list[Any], matrix: PyTree, x: Array, needed: Array) -> tuple[Array, bool]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched[:2]))
        mapped = jax.vmap(product, axes)
        if not any(jax.tree.leaves(is_batched[:2])):
            return product(matrix, x), False
        if any(jax.tree.leaves(is_batched[0])) or not is_batched[2]:
            return mapped(matrix, x), True

        def some(count: int) -> Array:
            lanes = jnp.nonzero(needed, size=count, fill_value=size)[0]
            result = mapped(matrix, x.at[lanes].get(mode="clip"))
            return jnp.zeros((size, *result.shape[1:]), result.dtype).at[lanes].set(result, mode="drop")

        counts = [ceil_div(size, share) for share in (8, 4, 2)]
        branches = [*(functools.partial(some, count) for count in counts), functools.partial(mapped, matrix, x)]
        return lax.switch(largest_of_lanes(jnp.sum(jnp.sum(needed) > jnp.array(counts))), branches), True

    return _with_plain_derivatives(batched, lambda matrix, x, needed: product(matrix, x))(matrix, x, needed)


def _with_plain_derivatives(batched: Callable[..., Array], plain: Callable[..., Array]) -> Callable[..., Array]:
    """`custom_vmap` has no reverse mode, so derivatives take the plain product."""
    product = jax.custom_jvp(lambda *arguments: batched(*arguments))
    product.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return product

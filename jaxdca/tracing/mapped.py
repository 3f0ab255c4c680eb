"""The arguments that a custom `vmap` rule receives, and the orders in which it can run their lanes."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .arrays import ceil_div
from .process import on_accelerator
from .types import Array, PyTree


class Mapped:
    """Arguments, of which the `batched` leaves have a first axis of length `size`."""

    def __init__(self, arguments: tuple[PyTree, ...], batched: tuple[PyTree, ...], size: int) -> None:
        self.arguments = arguments
        self.batched = batched
        self.size = size

    def numbers_of_one(self) -> int:
        counts = jax.tree.map(
            lambda leaf, batched: jnp.size(leaf) // (self.size if batched else 1), self.arguments, self.batched
        )
        return sum(jax.tree.leaves(counts))

    def take(self, which: Array) -> tuple[PyTree, ...]:
        def of(leaf: Array, batched: bool) -> Array:
            return jnp.asarray(leaf).at[which].get(mode="clip") if batched else leaf

        return jax.tree.map(of, self.arguments, self.batched)

    def in_turn(self, function: Callable[..., PyTree]) -> PyTree:
        return lax.map(lambda i: function(*self.take(i)), jnp.arange(self.size))

    def in_groups(self, function: Callable[..., PyTree], width: int) -> PyTree:
        """Run so many lanes side by side, and those groups in turn. The last lane is repeated to fill the last."""
        if width >= self.size:
            return self.map(function)
        width = ceil_div(self.size, ceil_div(self.size, width))  # No more groups, but less to fill.
        groups = jnp.arange(self.size + -self.size % width).reshape(-1, width)
        found = lax.map(lambda group: Mapped(self.take(group), self.batched, width).map(function), groups)
        return jax.tree.map(lambda leaf: leaf.reshape(groups.size, *leaf.shape[2:])[: self.size], found)

    def in_turn_on_cpu(self, function: Callable[..., PyTree], width: int) -> PyTree:
        """Run the lanes one after another on a CPU. Elsewhere so many run side by side."""
        return self.in_groups(function, width) if on_accelerator() else self.in_turn(function)

    def merged(self, inner: "Mapped") -> "Mapped":
        """Return one lane for each pair of one of these and one of the `inner` lanes that they hold."""

        def merge(leaf: Array, is_outer: bool, is_inner: bool) -> Array:
            if not (is_outer or is_inner):
                return leaf
            shape = jnp.shape(leaf)[[is_outer, is_inner].count(True) :]
            leaf = jnp.reshape(leaf, (self.size if is_outer else 1, inner.size if is_inner else 1, *shape))
            return jnp.broadcast_to(leaf, (self.size, inner.size, *shape)).reshape(self.size * inner.size, *shape)

        arguments = jax.tree.map(merge, self.arguments, self.batched, inner.batched)
        return Mapped(arguments, jax.tree.map(operator.or_, self.batched, inner.batched), self.size * inner.size)

    def map(self, function: Callable[..., PyTree], *more: PyTree, axis: str | None = None, out_axes: Any = 0) -> PyTree:
        """Return `function(*arguments, *more)` under `vmap`; `more` is batched throughout."""
        axes = jax.tree.map(lambda flag: 0 if flag else None, self.batched)
        return jax.vmap(function, (*axes, *[0] * len(more)), out_axes, axis_name=axis, axis_size=self.size)(
            *self.arguments, *more
        )

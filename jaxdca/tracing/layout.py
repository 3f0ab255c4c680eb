"""Between the user's pytree and the flat vector that the solver iterates on."""

import math
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp

from .types import Array, PyTree


@dataclass(frozen=True)
class Layout:
    """Where each leaf lies in the vector: the penalised leaves first, then the skipped ones."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    penalised: tuple[int, ...]
    skipped: tuple[int, ...]

    @classmethod
    def of(cls, x: PyTree, skip: tuple[str, ...] = ()) -> Self:
        items, tree = jax.tree_util.tree_flatten_with_path(x)
        paths = [jax.tree_util.keystr(path, simple=True, separator="/") for path, _ in items]
        for name in skip:
            if not any(f"/{name}/" in f"/{path}/" for path in paths):
                raise ValueError(f"skip names {name!r}, but the leaves of x are {paths}")
        left = [any(f"/{name}/" in f"/{path}/" for name in skip) for path in paths]
        if all(left):
            raise ValueError("x has no leaf to penalise: it is empty, or skip names every leaf")
        penalised, skipped = (tuple(i for i, out in enumerate(left) if out == side) for side in (False, True))
        return cls(tree, tuple(tuple(leaf.shape) for _, leaf in items), penalised, skipped)

    @property
    def n_penalised(self) -> int:
        return sum(math.prod(self.shapes[i]) for i in self.penalised)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def flatten(self, x: PyTree) -> Array:
        leaves = self.tree.flatten_up_to(x)
        return jnp.concatenate([jnp.ravel(leaves[i]) for i in self.penalised + self.skipped])

    def unflatten(self, vector: Array) -> PyTree:
        """The pytree of a vector. Given only the penalised part, the skipped leaves are `None`."""
        leaves, start = list[Array | None]([None] * len(self.shapes)), 0
        for i in self.penalised + (self.skipped if len(vector) > self.n_penalised else ()):
            size = math.prod(self.shapes[i])
            leaves[i], start = vector[start : start + size].reshape(self.shapes[i]), start + size
        return self.tree.unflatten(leaves)

    def spread(self, values: PyTree, name: str, *, everywhere: bool = False) -> Array:
        """One value per entry of the penalised leaves, or of all, from an array or a pytree like x."""
        if hasattr(values, "shape") or isinstance(values, float):
            per_leaf = [values] * len(self.shapes)
        else:
            try:
                per_leaf = self.tree.flatten_up_to(values)
            except (TypeError, ValueError) as error:
                raise ValueError(f"{name} must be an array or a pytree like x: {error}") from error
        parts = []
        for i in self.penalised + (self.skipped if everywhere else ()):
            try:
                parts.append(jnp.broadcast_to(per_leaf[i], self.shapes[i]).ravel())
            except ValueError as error:
                raise ValueError(
                    f"{name} has shape {jnp.shape(per_leaf[i])}, which does not fit x's {self.shapes[i]}"
                ) from error
        return jnp.concatenate(parts)


class Flat(Layout):
    """Of an x that is the vector itself."""

    @classmethod
    def split(cls, n_penalised: int, n_skipped: int) -> Self:
        return cls(None, ((n_penalised,), (n_skipped,)), (0,), (1,))

    def flatten(self, x: Array) -> Array:
        return x

    def unflatten(self, vector: Array) -> Array:
        return vector

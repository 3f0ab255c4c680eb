"""Between the user's pytree and the flat vector that the solver iterates on."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from .types import Array, PyTree, is_complex


@dataclass(frozen=True)
class Layout:
    """Where each leaf lies in the vector: the penalised leaves first, then the skipped ones.

    The vector is real. An entry of one of the `complex_leaves` takes two places: its real part, then its imaginary one.
    """

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    penalised: tuple[int, ...]
    skipped: tuple[int, ...]
    complex_leaves: tuple[int, ...] = ()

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
        shapes = tuple(tuple(leaf.shape) for _, leaf in items)
        whole = cls(tree, shapes, (), (), tuple(i for i, (_, leaf) in enumerate(items) if is_complex(leaf)))
        return whole.penalising([i for i, out in enumerate(left) if not out])

    def penalising(self, leaves: list[int]) -> Self:
        skipped = tuple(i for i in range(len(self.shapes)) if i not in leaves)
        return replace(self, penalised=tuple(leaves), skipped=skipped)

    def of_leaf(self, i: int) -> "Layout":
        return Layout(jax.tree.structure(0), (self.shapes[i],), (0,), (), (0,) if i in self.complex_leaves else ())

    def _width(self, i: int) -> int:
        return 2 if i in self.complex_leaves else 1

    def _places(self, i: int) -> int:
        return math.prod(self.shapes[i]) * self._width(i)

    @property
    def n_penalised(self) -> int:
        return sum(map(self._places, self.penalised))

    @property
    def size(self) -> int:
        return sum(map(self._places, range(len(self.shapes))))

    @property
    def n_free(self) -> int:
        return self.size - self.n_penalised

    @property
    def penalises_complex(self) -> bool:
        return any(i in self.complex_leaves for i in self.penalised)

    def entries(self) -> np.ndarray:
        """Return for each penalised place, the number of its entry."""
        widths = [np.full(math.prod(self.shapes[i]), self._width(i)) for i in self.penalised]
        return np.repeat(np.arange(sum(map(len, widths)), dtype=np.int32), np.concatenate(widths))

    def places_by_leaf(self) -> np.ndarray | None:
        """Return the places of all entries, leaf after leaf, or `None` if the vector has them in that order."""
        order = self.penalised + self.skipped
        if list(order) == sorted(order):
            return None
        leaves = np.repeat(order, [self._places(i) for i in order])
        return np.argsort(leaves, kind="stable").astype(np.int32)

    def flatten(self, x: PyTree) -> Array:
        """A real leaf keeps only the real part of what it is given, which is right for a gradient."""

        def flat(i: int, leaf: Array) -> Array:
            return jnp.ravel(
                jnp.stack([jnp.real(leaf), jnp.imag(leaf)], -1) if i in self.complex_leaves else jnp.real(leaf)
            )

        leaves = self.tree.flatten_up_to(x)
        return jnp.concatenate([flat(i, leaves[i]) for i in self.penalised + self.skipped])

    def unflatten(self, vector: Array) -> PyTree:
        """Return the pytree of a vector. Given only the penalised part, the skipped leaves are `None`."""
        leaves = list[Array | None]([None] * len(self.shapes))
        start = 0
        for i in self.penalised + (self.skipped if len(vector) > self.n_penalised else ()):
            part = vector[start : start + self._places(i)]
            start = start + self._places(i)
            part = jax.lax.complex(*part.reshape(-1, 2).T) if i in self.complex_leaves else part
            leaves[i] = part.reshape(self.shapes[i])
        return self.tree.unflatten(leaves)

    def spread(self, values: PyTree, name: str, *, everywhere: bool = False) -> Array:
        """Return one value per place of the penalised leaves, or of all, from an array or a pytree like x."""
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
                part = jnp.broadcast_to(per_leaf[i], self.shapes[i]).ravel()
                parts.append(jnp.repeat(part, 2) if i in self.complex_leaves else part)
            except ValueError as error:
                raise ValueError(
                    f"{name} has shape {jnp.shape(per_leaf[i])}, which does not fit x's {self.shapes[i]}"
                ) from error
        return jnp.concatenate(parts)


class Flat(Layout):
    """The layout of an x that is the vector itself."""

    @classmethod
    def split(cls, n_penalised: int, n_skipped: int) -> Self:
        return cls(None, ((n_penalised,), (n_skipped,)), (0,), (1,))

    def flatten(self, x: Array) -> Array:
        return x

    def unflatten(self, vector: Array) -> Array:
        return vector


class Stacked(Flat):
    """The layout of one array whose last row is skipped."""

    @classmethod
    def of_rows(cls, n_penalised: int, trailing: tuple[int, ...]) -> Self:
        return cls(None, ((n_penalised, *trailing), trailing), (0,), (1,))

    def flatten(self, x: Array) -> Array:
        return x.ravel()

    def unflatten(self, vector: Array) -> Array:
        return vector.reshape(-1, *self.shapes[1])

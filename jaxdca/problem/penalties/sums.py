"""The sum of several penalties of the same x."""

import functools
from dataclasses import field
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from ...tracing.layout import Layout
from ...tracing.types import Array, PyTree
from ..terms import Term
from .penalty import Penalty


class Sum(Penalty):
    """What `+` makes of penalties. Its `lam` multiplies theirs.

    Once it is bound, its `factor` is infinite wherever one of theirs was, and otherwise 1.
    """

    parts: tuple[Penalty, ...] = field(kw_only=True)

    has_prox = False
    convex = property(lambda self: all(part.convex for part in self.parts))
    smooth_h = property(lambda self: not self.convex and all(part.convex or part.smooth_h for part in self.parts))

    @classmethod
    def of(cls, one: Penalty, other: Penalty) -> Self:
        if one.skip != other.skip:
            raise ValueError(f"penalties that are added must skip the same leaves, not {one.skip} and {other.skip}")
        parts = (part.parts if isinstance(part, Sum) and part._is_unscaled() else (part,) for part in (one, other))
        return cls(parts=sum(parts, ()), skip=one.skip)

    def _is_unscaled(self) -> bool:
        return all(isinstance(number, float) and number == 1 for number in (self.lam, self.l1_ratio))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    def _arguments(self) -> dict[str, Any]:
        return {"parts": self.parts, "lam": self.lam, "skip": self.skip}

    def in_column_order(self, names: np.ndarray | None, items: str) -> Self:
        return self.replace(parts=tuple(part.in_column_order(names, items) for part in self.parts))

    def trace(self, layout: Layout, x: PyTree) -> Self:
        return self.replace(parts=tuple(part.trace(layout, x) for part in self.parts))

    def bind(self, layout: Layout) -> Self:
        parts, masks = zip(*(part.bind(layout).guarded() for part in self.parts), strict=True)
        held = [mask for mask in masks if mask is not None]
        factor = jnp.where(functools.reduce(jnp.logical_or, held), jnp.inf, jnp.ones_like(self.lam)) if held else None
        return self.replace(parts=parts, factor=factor)

    def on_table(self, sources: np.ndarray | None, n_columns: int, n_outputs: int, grouped: bool) -> Penalty:
        if self.factor is not None:
            raise ValueError("a sum of penalties takes no penalty_factor; give each of its parts a factor")
        return self.replace(parts=tuple(part.on_table(sources, n_columns, n_outputs, grouped) for part in self.parts))

    def summands(self) -> tuple[Penalty, ...]:
        def scaled(part: Penalty) -> Penalty:
            ratio = self.l1_ratio * part.l1_ratio
            return part.replace(lam=self.lam * part.lam, l1_ratio=ratio, ridge_gain=self.ridge_gain)

        return sum((scaled(part).summands() for part in self.parts), ())

    def as_terms(self, size: int) -> tuple[Term, ...]:
        return sum((part.as_terms(size) for part in self.summands()), ())

    def g(self, x: Array) -> Array:
        return functools.reduce(jnp.add, (part.g(x) for part in self.summands()))

    def h(self, x: Array) -> Array:
        return functools.reduce(jnp.add, (part.h(x) for part in self.summands()))

    def subgradient(self, x: Array, gradient: Array | None = None) -> Array:
        each = (part.subgradient(x, gradient) for part in self.summands() if not part.convex)
        return functools.reduce(jnp.add, each, jnp.zeros_like(x))


Penalty._sum_of = Sum.of

"""A penalty that cannot be cut down to a working set, made to look as if it were."""

from dataclasses import field

import jax.numpy as jnp

from ...tracing.types import Array, PyTree, Scalar, static
from ..constraints import Box
from .penalty import Penalty


class Embedded(Penalty):
    """A penalty of the `whole` vector as one of some `entries`, the others being 0."""

    whole: Penalty = field(kw_only=True)
    entries: Array = field(kw_only=True)
    size: int = static(kw_only=True)

    has_kinks = False
    convex = property(lambda self: self.whole.convex)
    smooth_h = property(lambda self: self.whole.smooth_h)

    def _spread(self, values: Array, rest: float = 0.0) -> Array:
        return jnp.full(self.size, rest, values.dtype).at[self.entries].set(values, unique_indices=True)

    def g(self, x: Array) -> Array:
        return self.whole.g(self._spread(x))

    def h(self, x: Array) -> Array:
        return self.whole.h(self._spread(x))

    def subgradient(self, x: Array, gradient: Array | None = None) -> Array:
        gradient = None if gradient is None else self._spread(gradient)
        return self.whole.subgradient(self._spread(x), gradient)[self.entries]

    def _box(self, box: Box | None) -> Box | None:
        return box and box.replace(lower=self._spread(box.lower), upper=self._spread(box.upper))

    def prox_within(self, v: Array, step: Array, box: Box | None, dual: PyTree, accuracy: Scalar) -> tuple[Array, None]:
        x = self.whole.prox_within(self._spread(v), self._spread(step, 1), self._box(box), None, accuracy)[0]
        return x[self.entries], None

    def violation(self, x: Array, gradient: Array, box: Box | None, step: Array, dual: PyTree) -> Array:
        spread = self._spread(x), self._spread(gradient), self._box(box), self._spread(step, 1)
        return self.whole.violation(*spread, None)[self.entries]

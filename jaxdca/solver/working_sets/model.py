"""The quadratic model of a loss on a working set.

For least squares the model is the loss. For other losses, minimising it is one proximal step in the full metric of the
set's Hessian.
"""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import lax

from ...problem.constraints import Box
from ...problem.losses.loss import Loss
from ...problem.operators.operator import dot
from ...problem.problem import Point, Problem
from ...tracing.types import Array, static


class Quadratic(Loss):
    """`d' (G + diag(damping)) d / 2 + gradient' d` for `d = x - centre`; `bucket` selects `G` from `grams`.

    The last `lead` entries of x are the first of `G`, so that the smallest bucket holds them too.
    """

    grams: tuple[Array, ...]
    bucket: Array
    centre: Array
    gradient: Array
    damping: Array
    lead: int = static(default=0)
    scale: Array | None = None  # of the rows and columns of `G`

    quadratic: ClassVar[bool] = True

    def times(self, v: Array) -> Array:
        return self._gram_times(v) if self.scale is None else self.scale * self._gram_times(self.scale * v)

    def _gram_times(self, v: Array) -> Array:
        narrow = jnp.roll(v, self.lead).astype(self.grams[0].dtype) if self._one_dtype else jnp.roll(v, self.lead)

        def product(gram: Array) -> Callable[[], Array]:
            size = len(gram)
            return lambda: jnp.pad(dot(narrow[:size].astype(gram.dtype), gram).astype(narrow.dtype), (0, len(v) - size))

        return jnp.roll(lax.switch(self.bucket, [product(gram) for gram in self.grams]), -self.lead).astype(v.dtype)

    @property
    def _one_dtype(self) -> bool:
        return len({gram.dtype for gram in self.grams}) == 1

    def evaluate(self, x: Array, z: Array) -> tuple[Array, Array]:
        slope = z + self.damping * (x - self.centre) + self.gradient
        return jnp.sum((x - self.centre) * (slope + self.gradient)) / 2, slope


class Subproblem(Problem):
    """Multiplies steps rather than points, so that the rounding of a float32 product shrinks with them."""

    loss: Quadratic
    constraint: Box | None

    def image(self, x: Array, near: Point | None = None) -> Array:
        assert near is not None
        return near.z + self.loss.times(x - near.x)

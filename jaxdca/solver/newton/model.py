"""The damped quadratic model of a loss on a working set, which each round of proximal Newton minimises.

For least squares the model is the loss. For other losses, minimising it is one proximal step in the full metric of the
set's Hessian.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax

from ...problem.constraints import Box
from ...problem.losses.loss import Loss
from ...problem.problem import Point, Problem
from ...tracing.products import dot
from ...tracing.types import Array, Module, static


class Hessian(Module):
    """A symmetric matrix on the slots."""

    def times(self, v: Array) -> Array:
        raise NotImplementedError


class Grams(Hessian):
    """A Hessian that is held as the one of `grams` that `bucket` selects, padded with zeros.

    The last `lead` slots are its first, so that the smallest bucket holds them too.
    """

    grams: tuple[Any, ...]
    bucket: Any
    lead: int = static(default=0)

    def times(self, v: Array) -> Array:
        narrow = jnp.roll(v, self.lead)
        if len({gram.dtype for gram in self.grams}) == 1:
            narrow = narrow.astype(self.grams[0].dtype)

        def product(gram: Array) -> Callable[[], Array]:
            size = len(gram)
            return lambda: jnp.pad(dot(narrow[:size].astype(gram.dtype), gram).astype(narrow.dtype), (0, len(v) - size))

        return jnp.roll(lax.switch(self.bucket, [product(gram) for gram in self.grams]), -self.lead).astype(v.dtype)


class Quadratic(Loss):
    """The function `d' (hessian + diag(damping)) d / 2 + gradient' d` for `d = x - centre`."""

    hessian: Hessian
    centre: Array
    gradient: Array
    damping: Array
    scale: Array | None = None  # It multiplies the Hessian's rows and columns.

    quadratic: ClassVar[bool] = True

    def times(self, v: Array) -> Array:
        return self.hessian.times(v) if self.scale is None else self.scale * self.hessian.times(self.scale * v)

    def evaluate(self, x: Array, z: Array) -> tuple[Array, Array]:
        slope = z + self.damping * (x - self.centre) + self.gradient
        return jnp.sum((x - self.centre) * (slope + self.gradient)) / 2, slope


class Subproblem(Problem):
    """A model with its penalty and bounds. It multiplies steps and not points, so rounding shrinks with the steps."""

    loss: Quadratic
    constraint: Box | None
    accelerated: bool = static(default=False)  # As in `Plan`: idle work then costs less than a branch.

    def image(self, x: Array, near: Point | None = None) -> Array:
        assert near is not None
        return near.z + self.loss.times(x - near.x)

    def image_if(self, needed: Array, x: Array, near: Point, otherwise: Array) -> Array:
        if self.accelerated:
            return jnp.where(needed, self.image(x, near), otherwise)
        return super().image_if(needed, x, near, otherwise)

    def subgradient(self, x: Array, gradient: Array) -> Array:
        # Fused with what uses it, this would make a kernel that XLA splits among threads, at a loss.
        found = super().subgradient(x, gradient)
        return found if self.penalty.convex else lax.optimization_barrier(found)


class Unvalued(Subproblem):
    """A convex model whose values all read 0. Its trials need none, since their descent test takes gradients alone."""

    def point(self, x: Array, z: Array | None = None, near: Point | None = None) -> Point:
        return super().point(x, z, near).replace(f=jnp.zeros((), x.dtype))

    def objective(self, point: Point) -> Array:
        return jnp.zeros((), point.x.dtype)

"""Least squares through its Gram matrix, which all targets of one matrix share. No row is read after it is made."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax.typing import DTypeLike

from ...problem.losses.loss import Loss
from ...problem.operators.operator import dot
from ...problem.problem import Point, Problem
from ...tracing.types import Array, static
from ..loop.gauge import Origin


class Covariance(Loss):
    """A quadratic loss, expanded about its origin. The image of x is the change in the gradient from there.

    Attributes:
        gram: The Hessian, in the working precision.
        value: The loss at the origin.
        roundings: How many rounding errors an entry of `gram` may be off by.
    """

    gram: Array
    origin: Origin
    value: Array
    roundings: float = static()

    quadratic: ClassVar[bool] = True
    strictly_convex: ClassVar[bool] = True

    @classmethod
    def of(cls, problem: Problem, dtype: jnp.dtype) -> Self:
        """Under a `vmap` over the targets, the Gram matrix is computed once and the gradients are one product."""
        loss = problem.loss.without_targets()
        origin = Origin.of(problem, dtype)
        image = loss.image(jnp.zeros(problem.layout.size, dtype))
        gram = loss.hessian_block(image, jnp.arange(problem.layout.size), dtype)
        # The errors of a long sum grow with the root of the number of blocks that it is added up in.
        roundings = 8 * max(len(image) / 4096, 1) ** 0.5
        return cls(gram, origin, problem.point(origin.x).f, roundings)

    def image(self, x: Array) -> Array:
        return dot(x - self.origin.x, self.gram)

    def point(self, x: Array, entries: Array) -> Point:
        """Return the point of an x that is at the origin in all but these entries."""
        rows = self.gram.at[entries].get(mode="promise_in_bounds", wrap_negative_indices=False)
        step, gradient = x[entries] - self.origin.x[entries], self.origin.gradient
        z = dot(step, rows)
        return Point(x, z, self.value + jnp.sum(step * (gradient[entries] + z[entries] / 2)), gradient + z)

    def evaluate(self, x: Array, z: Array) -> tuple[Array, Array]:
        gradient = self.origin.gradient
        return self.value + jnp.sum((x - self.origin.x) * (gradient + z / 2)), gradient + z

    def hessian_block(self, z: Array, entries: Array, dtype: DTypeLike = jnp.float32) -> Array:
        block = self.gram.at[entries[:, None], entries[None]]
        return block.get(mode="promise_in_bounds", wrap_negative_indices=False).astype(dtype)

    def doubt(self, x: Array, objective: Array, units: Array) -> tuple[Array, Array]:
        """Return how far the residual and the objective at x may be from those on the data, each relative to its size.

        The Gram matrix's errors are multiplied by x. If the fit is close, the value is a difference of large terms.
        """
        root = jnp.sqrt(self.origin.curvature)
        error = self.roundings * jnp.finfo(x.dtype).eps
        size = jnp.sqrt(jnp.sum((root * (x - self.origin.x)) ** 2))
        in_value = jnp.finfo(x.dtype).eps * (self.value + size**2)
        return error * size * jnp.max(root / units), jnp.where(in_value == 0, 0, in_value / abs(objective))

"""Least squares through its Gram matrix, which all targets of one matrix share. No row is read after it is made."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax.typing import DTypeLike

from ....problem.losses.loss import Loss
from ....problem.problem import Point, Problem
from ....tracing.products import dot
from ....tracing.types import Array
from ...certificate import Origin


class Covariance(Loss):
    """A quadratic loss, expanded about its origin.

    Attributes:
        gram: The Hessian, in the working precision.
        value: The loss at the origin.
        roundings: How many rounding errors an entry of `gram` may be off by.
    """

    gram: Array
    origin: Origin
    value: Array
    roundings: Array

    quadratic: ClassVar[bool] = True
    strictly_convex: ClassVar[bool] = True

    @classmethod
    def of(cls, problem: Problem, dtype: jnp.dtype) -> Self:
        """Under a `vmap` over the targets, the Gram matrix is computed once and the gradients are one product."""
        loss = problem.loss.without_targets()
        origin = Origin.of(problem, dtype)
        image = loss.image(jnp.zeros(problem.layout.size, dtype))
        gram = loss.hessian_block(image, jnp.arange(problem.layout.size), dtype)
        return cls(gram, origin, problem.point(origin.x).f, jnp.asarray(roundings(len(image)), dtype))

    def point(self, x: Array, entries: Array) -> Point:
        """Return the point of an x that is at the origin in all but these entries."""
        rows = self.gram.at[entries].get(mode="promise_in_bounds", wrap_negative_indices=False)
        step = x[entries] - self.origin.x[entries]
        gradient = self.origin.gradient + dot(step, rows)
        return Point(
            x, None, self.value + jnp.sum(step * (self.origin.gradient[entries] + gradient[entries])) / 2, gradient
        )

    def evaluate(self, x: Array, z: Array) -> tuple[Array, Array]:
        gradient = self.origin.gradient + dot(x - self.origin.x, self.gram)
        return self.value + jnp.sum((x - self.origin.x) * (self.origin.gradient + gradient)) / 2, gradient

    def hessian_block(self, z: Array, entries: Array, dtype: DTypeLike = jnp.float32) -> Array:
        block = self.gram.at[entries[:, None], entries[None]]
        return block.get(mode="promise_in_bounds", wrap_negative_indices=False).astype(dtype)

    def vouches(self, x: Array, objective: Array, residual: Array, units: Array, tol: Array) -> Array:
        """Return whether the residual on the data is sure to be within `tol` too, and the objective as close.

        The Gram matrix's errors are multiplied by x. If the fit is close, the value is a difference of large terms.
        """
        eps = jnp.finfo(x.dtype).eps
        curvature = self.origin.curvature
        square = dot((x - self.origin.x) ** 2, curvature)
        in_residual = self.roundings * eps * jnp.sqrt(square) * jnp.max(jnp.sqrt(curvature) / units)
        return (residual + in_residual <= tol) & (eps * (self.value + square) <= tol * abs(objective))


def roundings(rows: int) -> float:
    """The errors of a long sum grow with the root of the number of blocks that it is added up in."""
    return 8 * max(rows / 4096, 1) ** 0.5

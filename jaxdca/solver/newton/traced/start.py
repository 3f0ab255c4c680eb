"""Where a search begins, and what a batch of lambdas hands on to the next as its warm start."""

from typing import Self

import jax
import jax.numpy as jnp

from ....problem.problem import Point, Problem
from ....tracing.lanes import Batch
from ....tracing.types import Array, Module, PyTree, Scalar
from ...certificate import Origin
from .plan import Plan
from .working_set import WorkingSet


class Trend(Module):
    """The changes in x and in the gradient as lambda came down from `before` to `last`. Unknown lambdas are NaN."""

    before: Array
    last: Array
    x: Array
    gradient: Array


def carried(problem: Problem, point: Point) -> Point:
    """Return what rounds need of a point. They use its image only for a Hessian that depends on it."""
    return point.replace(z=None if problem.loss.quadratic else point.z, slope=None)


class Start(Module):
    """The start that all lanes of a batch share.

    Attributes:
        origin: The loss at the null point, unless the scales of the certificate are known.
        image: Any image at all, if the Hessian is the same at each.
        whole: The working set, if one set and its Hessian serve throughout.
        trend: The last step of a convex path. A nonconvex path jumps, and so has none.
    """

    point: Point
    gradient: Array
    origin: Origin | None
    image: PyTree
    whole: WorkingSet | None
    trend: Trend | None

    @classmethod
    def at(cls, problem: Problem, plan: Plan, point: Point, origin: Origin | None, follows: bool) -> Self:
        """Return the start of a first batch. `follows` tells whether other batches will come."""
        image = jax.tree.map(jnp.zeros_like, point.z) if problem.loss.quadratic else None
        whole = WorkingSet.whole(problem, plan, image) if plan.fixed and problem.loss.quadratic else None
        zeros = jnp.zeros_like(point.x)
        unknown = jnp.full((), jnp.nan, zeros.dtype)
        trend = Trend(unknown, unknown, zeros, zeros) if follows and problem.penalty.convex else None
        return cls(carried(problem, point), problem.gradient(point), origin, image, whole, trend)

    def after(self, point: Point, gradient: Array, lam: Scalar, usable: Array, batch: Batch) -> Self:
        """Return the next start, which is the last lane that is `usable`. If none is, it is this one again."""
        last_point, last_gradient = batch.last(usable, (point, gradient), (self.point, self.gradient))
        new = self.replace(point=last_point, gradient=last_gradient)
        if self.trend is None:
            return new
        last = batch.last(usable, lam, self.trend.last)
        own = self.trend.last, self.point.x, self.gradient
        before, x, gradient = batch.last(usable & (lam > last), (lam, point.x, gradient), own)
        return new.replace(trend=Trend(before, last, last_point.x - x, last_gradient - gradient))

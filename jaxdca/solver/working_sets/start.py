"""Where a search begins, and what a batch of lambdas hands on to the next."""

from typing import Self

import jax
import jax.numpy as jnp

from ...problem.problem import Point, Problem
from ...tracing.lanes import Team
from ...tracing.types import Array, Module, PyTree, Scalar
from ..loop.gauge import Origin
from . import rules
from .choice import WorkingSet
from .plan import Plan


class Trend(Module):
    """How x and the gradient changed with lambda, as it came down to `lam`. That is NaN before the first batch."""

    lam: Array
    x: Array
    gradient: Array

    def ahead(self, lam: Scalar) -> tuple[Array, Array]:
        """The changes to expect by `lam`."""
        step = jnp.nan_to_num(lam - self.lam)
        return step * self.x, step * self.gradient


def carried(problem: Problem, point: Point) -> Point:
    """Return what rounds need of a point. They use its image only for a Hessian that depends on it."""
    return point.replace(z=None if problem.loss.quadratic else point.z, slope=None)


class Start(Module):
    """All lanes of a team have the same."""

    point: Point
    gradient: Array
    origin: Origin | None  # unless the gauge is known
    image: PyTree  # any image at all, if the Hessian is the same at each
    whole: WorkingSet | None  # if one set and its Hessian serve throughout
    trend: Trend | None  # of a convex path; a nonconvex one jumps

    @classmethod
    def at(cls, problem: Problem, plan: Plan, point: Point, origin: Origin | None, follows: bool) -> Self:
        """`follows` tells whether other batches will come."""
        image = jax.tree.map(jnp.zeros_like, point.z) if problem.loss.quadratic else None
        whole = WorkingSet.whole(problem, image) if plan.fixed and problem.loss.quadratic else None
        zeros = jnp.zeros_like(point.x)
        trend = Trend(jnp.full((), jnp.nan, zeros.dtype), zeros, zeros) if follows and problem.penalty.convex else None
        return cls(carried(problem, point), problem.gradient(point), origin, image, whole, trend)

    def after(self, point: Point, gradient: Array, lam: Scalar, usable: Array, team: Team) -> Self:
        """From the last lane that is `usable`, or else the same again."""
        last = team.last(usable, (point, gradient), (self.point, self.gradient))
        new = self.replace(point=last[0], gradient=last[1])
        if self.trend is None:
            return new
        least = team.last(usable, lam, self.trend.lam)
        lam, x, gradient = team.last(
            usable & (lam > least), (lam, point.x, gradient), (self.trend.lam, self.point.x, self.gradient)
        )
        rates = (rules.rate_of_change(*pair, least, lam) for pair in ((new.point.x, x), (new.gradient, gradient)))
        return new.replace(trend=Trend(least, *rates))

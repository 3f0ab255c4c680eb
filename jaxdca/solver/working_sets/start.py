"""Where a search begins, and what a batch of lambdas hands on to the next."""

from typing import Self

import jax.numpy as jnp

from ...problem.problem import Point, Problem
from ...tracing.lanes import Team
from ...tracing.types import Array, Module, Scalar
from ..loop.gauge import Origin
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


class Start(Module):
    """All lanes of a team have the same."""

    point: Point
    gradient: Array
    origin: Origin | None  # unless the gauge is known
    whole: WorkingSet | None  # if one set and its Hessian serve throughout
    trend: Trend | None  # of a convex path; a nonconvex one jumps

    @classmethod
    def at(cls, problem: Problem, plan: Plan, x0: Array, origin: Origin | None, follows: bool) -> Self:
        """`follows` tells whether other batches will come."""
        point = problem.point(problem.project(x0))
        whole = WorkingSet.whole(problem, jnp.zeros_like(point.z)) if plan.fixed and problem.loss.quadratic else None
        level = Trend(jnp.full((), jnp.nan, x0.dtype), jnp.zeros_like(x0), jnp.zeros_like(x0))
        return cls(point, problem.gradient(point), origin, whole, level if follows and problem.penalty.convex else None)

    def after(self, point: Point, gradient: Array, lam: Scalar, usable: Array, team: Team) -> Self:
        """From the last lane that is `usable`, or else the same again."""
        last = team.last(usable, (point, gradient), (self.point, self.gradient))
        new = self.replace(point=last[0], gradient=last[1])
        if self.trend is None:
            return new
        least = team.last(usable, lam, self.trend.lam)
        before = team.last(
            usable & (lam > least), (lam, point.x, gradient), (self.trend.lam, self.point.x, self.gradient)
        )
        rate = jnp.where(before[0] > least, 1 / (least - before[0]), 0)
        return new.replace(trend=Trend(least, rate * (new.point.x - before[1]), rate * (new.gradient - before[2])))

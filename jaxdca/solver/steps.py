"""Rules for `L_k`, the reciprocal of the step."""

from typing import ClassVar

import jax.numpy as jnp

from ..arguments.checks import as_count, read_number
from ..problem.problem import Point, Problem
from ..tracing.types import Array, Count, Module, Scalar, static
from .curvature import largest_eigenvalue, positive

MAX_TRIALS = 500  # One iteration makes at most this many trials.


class StepRule(Module):
    """As it stands, a rule that keeps `L` where it began."""

    backtracks: ClassVar[bool] = False

    def first(self, problem: Problem, point: Point, gradient: Array, diagonal: Array) -> Scalar:
        """Return `L_1`."""
        raise NotImplementedError

    def guess(self, L: Array, k: Array, streak: Array) -> Array:
        """Return the first `L_k` to try, given `L_(k-1)` and the number of iterations since a rejection."""
        return L

    def growth(self, L: Array, before: Array) -> Array:
        """Return the ratio `L_k / L_(k-1)` as the momentum should see it."""
        return jnp.ones_like(L)

    def raised(self, L: Array, needed: Array) -> Array:
        """Return the next `L` to try after a rejected trial, which would have passed with `needed`."""
        return L


class FixedStep(StepRule):
    """The step `1 / L`, never tested.

    By default `L` is the largest eigenvalue of a bound on the Hessian, such as `A'A / (4 m)` for the
    logistic loss. For a plain function it is that of the Hessian at 0 or at `x0`, whichever is larger.
    """

    L: Scalar | None = None

    def __post_init__(self) -> None:
        read_number(self, "L", lambda L: L > 0, "positive")

    def first(self, problem: Problem, point: Point, gradient: Array, diagonal: Array) -> Scalar:
        if self.L is not None:
            return self.L
        root = jnp.sqrt(diagonal)
        layout = problem.layout
        if not problem.loss.opaque:
            bound = problem.loss.hessian_bound()
            most = largest_eigenvalue(lambda v: layout.flatten(bound(layout.unflatten(v / root))) / root, root)
            return positive(most)

        def at(x: Array) -> Array:
            return largest_eigenvalue(lambda v: problem.hessian_times(x, v / root) / root, root)

        return positive(jnp.fmax(at(point.x), at(problem.project(jnp.zeros_like(root)))))


class Backtracking(StepRule):
    """Raise `L_k` until the descent test holds, and let it fall again between iterations.

    Attributes:
        L: The first guess; by default the curvature along the first gradient.
        grow: Multiplies `L_k` after a rejected trial (the paper's eta).
        shrink: Multiplies `L_(k-1)` to give the first guess of `L_k`. 1 is monotone backtracking.
        shrink_every: Shrink only when `k` is a multiple of this.
        hold_every: If given, do not shrink when `k` is a multiple of this.
        floor: A lower limit on `L_k`.
        adaptive: After a rejection, go at once to the `L` that the trial showed to be needed; after a run
            of accepted trials, shrink faster.
    """

    L: Scalar | None = None
    grow: Scalar = 2.0
    shrink: Scalar = 0.9
    shrink_every: Count = 1
    hold_every: Count | None = None
    floor: Scalar = 1e-30
    adaptive: bool = static(default=True)

    backtracks: ClassVar[bool] = True

    def __post_init__(self) -> None:
        read_number(self, "L", lambda L: L > 0, "positive")
        read_number(self, "grow", lambda grow: grow > 1, "greater than 1")
        read_number(self, "shrink", lambda shrink: (shrink > 0) & (shrink <= 1), "above 0 and at most 1")
        read_number(self, "floor", lambda floor: floor > 0, "positive")
        self._set(shrink_every=as_count(self.shrink_every, "shrink_every"))
        if self.hold_every is not None:
            self._set(hold_every=as_count(self.hold_every, "hold_every"))

    def first(self, problem: Problem, point: Point, gradient: Array, diagonal: Array) -> Scalar:
        if self.L is not None:
            return self.L
        d = gradient / diagonal
        d = d / jnp.max(abs(d))
        return positive(jnp.sum(d * problem.hessian_times(point.x, d)) / jnp.sum(d * diagonal * d))

    def guess(self, L: Array, k: Array, streak: Array) -> Array:
        due = (k > 1) & (k % self.shrink_every == 0)
        if self.hold_every is not None:
            due &= k % self.hold_every != 0
        shrink = self.shrink
        if self.adaptive:
            shrink = jnp.where(streak < 8, shrink, shrink**4)
        return jnp.maximum(jnp.where(due, shrink * L, L), self.floor)

    def growth(self, L: Array, before: Array) -> Array:
        return jnp.where(self.shrink < 1, L / before, 1)

    def raised(self, L: Array, needed: Array) -> Array:
        if not self.adaptive:
            return self.grow * L
        # After an overflow `needed` is NaN or absurd, and the cap keeps the step from collapsing.
        return jnp.maximum(self.grow * L, jnp.fmin(needed, 30 * L))


def needed_L(problem: Problem, x: Point, y: Point, gradient: Array, diagonal: Array) -> Array:
    """Return the least `L` with `f(x) <= f(y) + <gradient, x - y> + L ||x - y||_D^2 / 2`. NaN passes no test.

    The distance counts the rounding error of x, so that noise in `f` cannot drive the step to zero.
    """
    distance = jnp.sum(diagonal * ((x.x - y.x) ** 2 + (8 * jnp.finfo(x.x.dtype).eps * x.x) ** 2))
    gap = problem.bregman(x, y, gradient)
    return jnp.where((distance == 0) & jnp.isfinite(gap), 0, 2 * gap / distance)

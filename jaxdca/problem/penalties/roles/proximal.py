"""What a proximal gradient method and its certificate ask of a penalty."""

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp

from ....tracing.inheritance import overrides
from ....tracing.types import Array, PyTree, Scalar
from ...constraints import Box, Constraint
from .formula import Formula


class DualTerm(NamedTuple):
    """A part of `g`, written as the largest `<apply(x), y>` over the multipliers y in a convex set.

    Attributes:
        project: The projection onto that set.
        multipliers: The y at the solution.
        step: For each multiplier, a step that suits those of x.
    """

    apply: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]
    project: Callable[[Array], Array]
    multipliers: Array
    step: Array

    def within(self, at: slice, size: int) -> "DualTerm":
        """Return the term as a function of a vector of that size, of which its own is the part `at`."""
        return self._replace(
            apply=lambda x: self.apply(x[at]), adjoint=lambda y: jnp.pad(self.adjoint(y), (at.start, size - at.stop))
        )


class Proximal(Formula):
    has_prox: ClassVar[bool] = True  # Otherwise `g` is known only `as_terms`.
    has_inexact_prox: ClassVar[bool] = False  # The prox is an iteration of its own.
    beats_multipliers: ClassVar[bool] = False  # That iteration is much faster than the method of multipliers would be.
    equal_steps: ClassVar[bool] = False  # The prox may be wrong if the entries of `step` differ.
    dear_prox: ClassVar[bool] = False  # The prox costs far more than the loss, so rejected trials must be rare.

    def accepts(self, constraint: Constraint) -> bool:
        """Return whether the prox of `g` within `constraint` can be computed exactly."""
        return False

    def admissible(self, diagonal: Array) -> Array:
        """Return the nearest metric to `diagonal` in which the prox can be taken."""
        return jnp.full_like(diagonal, jnp.mean(diagonal)) if self.equal_steps else diagonal

    def first_dual(self, x: Array) -> PyTree:
        """Return what the prox gives beside its result: the warm start of an inexact one, or what
        it has learnt of x.
        """
        return None

    def dual_at(self, x: Array, dual: PyTree) -> PyTree:
        """Return the dual after x has been moved by anything but the prox."""
        return dual

    def knowing(self, dual: PyTree) -> Self:
        """Return the penalty, for use at no other x than the one that came with this `dual`."""
        return self

    def prox_within(
        self, v: Array, step: Array, box: Box | None, dual: PyTree, accuracy: Scalar
    ) -> tuple[Array, PyTree]:
        """Return the prox of `g` on a box. Clipping is exact when `g` is a sum over entries."""
        x = self.prox(v, step)
        return (x if box is None else box.project(x)), dual

    def dualised(self, step: Array, dual: PyTree) -> tuple["Proximal", Sequence[DualTerm]]:
        """Return the part of `g` whose prox is cheap to differentiate, as a penalty, and the other parts."""
        return self, ()

    def violation(self, x: Array, gradient: Array, box: Box | None, step: Array, dual: PyTree) -> Array:
        """Return the distance, entry by entry, of `-gradient` from the subdifferential of `g` on the box.

        In general that is the proximal gradient step, plus what rounding could hide of it.
        """
        step = jnp.min(step) if self.equal_steps else step
        moved = self.prox_within(x - step * gradient, step, box, None, 0.0)[0]
        return (abs(x - moved) + jnp.finfo(x.dtype).eps * abs(x)) / step

    def slopes(self, x: Array) -> Array:
        """Return how steeply `g` rises, in each entry or in all. In general it is measured from 0 to the positive x."""
        return jnp.full_like(x, abs(self.g(x) - self.g(jnp.zeros_like(x))) / jnp.sum(x))

    @property
    def hides_bounds(self) -> bool:
        """Whether the prox may hold x to a set that moves with a parameter, without `g` showing it."""
        return overrides(type(self), "prox")

    def piece(self, x: Array) -> Array:
        """Return labels that stay the same as long as x stays on one smooth piece of the penalty."""
        return jnp.sign(x)

    def whole_prox_obstacle(self, constraint: Constraint | None) -> str | None:
        """Return why `whole_prox` has no closed form within the constraint, or `None` if it has one."""
        return f"none is known for {type(self).__name__}"

    def whole_prox(self, v: Array, step: Array, box: Box | None) -> Array:
        """Return a global minimiser of `g(x) - h(x) + sum((x - v)^2 / step) / 2`, for equal steps and no ridge term."""
        raise NotImplementedError

"""A problem that no prox can take whole, split into one that it can and further terms."""

from typing import Self

import jax.numpy as jnp

from ..tracing.types import Array, Scalar
from .constraints import Box, Pieces
from .losses.loss import Zero
from .penalties.entrywise import NoPenalty
from .penalties.penalty import Penalty
from .problem import Problem
from .terms import Pair, Term


class Split(Problem):
    """The smooth loss, the bounds and one penalty of a problem, with the rest as `terms`.

    The prox keeps the bounds, so x never leaves them. It keeps a penalty that it can take within those, and prefers one
    that would be slow as a term, and then one that sets entries to 0.

    Attributes:
        moved: The other penalties. Their `g` is among the terms, and their `h` counts here, or else as a `tilt`.
        h_share: It is 1, or 0 for the convex part of the problem alone.
    """

    terms: tuple[Term, ...] = ()  # type: ignore[misc]
    moved: tuple[Penalty, ...] = ()
    h_share: Scalar = 1.0

    needs_multipliers = False

    @classmethod
    def off(cls, problem: Problem) -> Self:
        layout = problem.layout
        if layout.complex_leaves:
            raise ValueError(
                "this problem needs the method of multipliers, which takes no complex x: make its real and imaginary "
                "parts two real leaves"
            )
        boxes, terms = Pieces((), ()) if problem.constraint is None else problem.constraint.pieces(layout.size)
        box = Box.common_to(boxes) if boxes else None

        summands = problem.penalty.summands()
        fitting = [part for part in summands if _can_stay(part, box)]
        zero = jnp.zeros_like(problem.penalty.lam)
        kept = max(fitting, key=_claim, default=NoPenalty().replace(lam=zero, l1_ratio=zero))
        moved = tuple(part for part in summands if part is not kept)
        terms = sum((part.as_terms(layout.n_penalised) for part in moved), ()) + terms

        loss = problem.loss
        if not loss.is_smooth:
            terms = loss.as_term(), *terms
            loss = Zero()
        return cls(loss, kept, box, problem.held, layout, terms, moved)

    @property
    def is_convex(self) -> bool:
        return all(part.convex for part in (self.penalty, *self.moved))

    def tilt(self, pairs: tuple[Pair, ...], like: Array) -> Array:
        """Return the subgradient of the moved penalties' `h`, taken at the pairs of their terms.

        Those have their zeros exactly, where `K x` has errors that a sharply curved `h` would magnify.
        """
        total = jnp.zeros_like(like)
        for term, pair in zip(self.terms, pairs, strict=True):
            slope = term.outer.tilt(pair)
            total = total if slope is None else total + jnp.where(self.h_share == 0, 0, term.adjoint(slope, len(like)))
        return total

    def movable_part(self, x: Array, gradient: Array) -> Array:
        """Return what is left of `gradient` for the entries that neither a bound nor an infinite factor holds."""
        return self._hold(self.feasible_part(x, gradient))

    def subgradient(self, x: Array, gradient: Array) -> Array:
        found = super().subgradient(x, gradient)
        for part in self.moved:
            if not part.convex:
                found += self._padded(part.subgradient(self.head(x), self.head(gradient)), x)
        return found if self.is_convex else jnp.where(self.h_share == 0, 0, found)

    def penalty_at(self, x: Array) -> Array:
        g, h = self.g_and_h(x)
        return g - h

    def g_and_h(self, x: Array) -> tuple[Array, Array]:
        g, h = super().g_and_h(x)
        return g, self.h_share * sum((part.h(self.head(x)) for part in self.moved), h)


def _can_stay(penalty: Penalty, box: Box | None) -> bool:
    is_worth_it = penalty.beats_multipliers or not penalty.has_inexact_prox
    return penalty.has_prox and is_worth_it and (box is None or penalty.accepts(box))


def _claim(penalty: Penalty) -> tuple[bool, bool]:
    return penalty.beats_multipliers, penalty.has_zeros

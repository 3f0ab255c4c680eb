"""A pytree of penalties, each on its own part of x."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import field
from typing import Any, Self

import jax
import jax.numpy as jnp

from ...tracing.layout import Layout
from ...tracing.types import Array, PyTree, Scalar, static
from ..constraints import Box, Constraint
from ..terms import Term
from .penalty import Penalty
from .roles.proximal import DualTerm


def _is_part(node: Any) -> bool:
    return node is None or isinstance(node, Penalty)


def is_tree_of_penalties(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree, is_leaf=_is_part)
    return not _is_part(tree) and all(map(_is_part, leaves)) and any(leaf is not None for leaf in leaves)


class PerLeaf(Penalty):
    """The sum of `parts`. Its `lam` multiplies theirs, and once it is bound its `factor` holds theirs.

    Attributes:
        layouts: Of the subtree of x that each part is for.
        whole: Of all of x, with the parts' entries one after another.
    """

    parts: tuple[Penalty, ...] = field(kw_only=True)
    layouts: tuple[Layout, ...] = static(kw_only=True)
    whole: Layout = static(kw_only=True)

    convex = property(lambda self: all(part.convex for part in self.parts))
    smooth_h = property(lambda self: not self.convex and all(part.convex or part.smooth_h for part in self.parts))
    has_prox = property(lambda self: all(part.has_prox for part in self.parts))
    has_inexact_prox = property(lambda self: any(part.has_inexact_prox for part in self.parts))
    beats_multipliers = property(lambda self: any(part.beats_multipliers for part in self.parts))
    hides_bounds = property(lambda self: any(part.hides_bounds for part in self.parts))

    @classmethod
    def of(cls, penalties: PyTree, x: PyTree) -> Self:
        """A penalty may stand for a whole subtree of x, and `None` leaves one alone."""
        tree: Any
        given, tree = jax.tree.flatten(penalties, _is_part)
        try:
            subtrees = tree.flatten_up_to(x)
        except (TypeError, ValueError) as error:
            raise ValueError(f"a pytree of penalties must be shaped like x0: {error}") from error
        firsts = itertools.accumulate((len(jax.tree.leaves(subtree)) for subtree in subtrees), initial=0)
        parts = []
        layouts = []
        penalised = list[int]()
        for part, subtree, first in zip(given, subtrees, firsts, strict=False):
            if part is not None:
                layout = part.layout(subtree)
                layouts.append(layout)
                parts.append(part.trace(layout, subtree))
                penalised += [first + i for i in layout.penalised]
        return cls(parts=tuple(parts), layouts=tuple(layouts), whole=Layout.of(x).penalising(penalised))

    def layout(self, x: PyTree) -> Layout:
        return self.whole

    def bind(self, layout: Layout) -> Self:
        parts = tuple(part.bind(own) for part, own in zip(self.parts, self.layouts, strict=True))
        if all(part.factor is None for part in parts):
            return self.replace(parts=parts)
        factors = [
            jnp.ones(own.n_penalised, jnp.result_type(self.lam)) if part.factor is None else part.factor
            for part, own in zip(parts, self.layouts, strict=True)
        ]
        return self.replace(parts=parts, factor=jnp.concatenate(factors))

    def _each(self) -> Iterator[tuple[Penalty, slice]]:
        ends = itertools.accumulate((own.n_penalised for own in self.layouts), initial=0)
        for part, at in zip(self.parts, itertools.starmap(slice, itertools.pairwise(ends)), strict=True):
            lam = self.lam * jnp.where(part.lam < 0, jnp.nan, part.lam)
            yield part.replace(lam=lam, factor=None if part.factor is None else self.factor[at]), at

    def _with_duals(self, dual: PyTree) -> Iterator[tuple[Penalty, slice, PyTree]]:
        return ((part, at, None if dual is None else dual[i]) for i, (part, at) in enumerate(self._each()))

    def g(self, x: Array) -> Array:
        return jnp.sum(jnp.stack([part.g(x[at]) for part, at in self._each()]))

    def h(self, x: Array) -> Array:
        return jnp.sum(jnp.stack([part.h(x[at]) for part, at in self._each()]))

    def subgradient(self, x: Array, gradient: Array | None = None) -> Array:
        def of(part: Penalty, at: slice) -> Array:
            return (
                jnp.zeros_like(x[at])
                if part.convex
                else part.subgradient(x[at], None if gradient is None else gradient[at])
            )

        return jnp.concatenate(list(itertools.starmap(of, self._each())))

    def accepts(self, constraint: Constraint) -> bool:
        return constraint.box is not None and all(part.accepts(constraint) for part in self.parts)

    def as_terms(self, size: int) -> tuple[Term, ...]:
        return tuple(
            term.starting_at(at.start) for part, at in self._each() for term in part.as_terms(at.stop - at.start)
        )

    def admissible(self, diagonal: Array) -> Array:
        return jnp.concatenate([part.admissible(diagonal[at]) for part, at in self._each()])

    def first_dual(self, x: Array) -> PyTree:
        return _or_none([part.first_dual(x[at]) for part, at in self._each()])

    def dual_at(self, x: Array, dual: PyTree) -> PyTree:
        return _or_none([part.dual_at(x[at], own) for part, at, own in self._with_duals(dual)])

    def knowing(self, dual: PyTree) -> Self:
        return self.replace(parts=tuple(part.knowing(own) for part, own in zip(self.parts, dual, strict=True)))

    def prox_within(
        self, v: Array, step: Array, box: Box | None, dual: PyTree, accuracy: Scalar
    ) -> tuple[Array, PyTree]:
        found = [
            part.prox_within(v[at], step[at], box and box.part(at), own, accuracy)
            for part, at, own in self._with_duals(dual)
        ]
        return jnp.concatenate([x for x, _ in found]), _or_none([own for _, own in found])

    def dualised(self, step: Array, dual: PyTree) -> tuple[Penalty, Sequence[DualTerm]]:
        found = [(*part.dualised(step[at], own), at) for part, at, own in self._with_duals(dual)]
        terms = [term.within(at, len(step)) for _, own, at in found for term in own]
        return self.replace(lam=jnp.ones_like(self.lam), parts=tuple(rest for rest, _, _ in found)), terms

    def lambda_max(self, gradient: Array) -> Array:
        return jnp.max(jnp.stack([part.lambda_max(gradient[at]) for part, at in self._each()]))

    def violation(self, x: Array, gradient: Array, box: Box | None, step: Array, dual: PyTree) -> Array:
        each = self._with_duals(dual)
        return jnp.concatenate(
            [part.violation(x[at], gradient[at], box and box.part(at), step[at], own) for part, at, own in each]
        )

    def slopes(self, x: Array) -> Array:
        return jnp.concatenate([jnp.broadcast_to(part.slopes(x[at]), x[at].shape) for part, at in self._each()])

    def piece(self, x: Array) -> Array:
        return jnp.concatenate([part.piece(x[at]).ravel() for part, at in self._each()])


def _or_none(duals: list[PyTree]) -> PyTree:
    return None if all(dual is None for dual in duals) else tuple(duals)

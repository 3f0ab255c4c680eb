"""The augmented Lagrangian at fixed multipliers, as a problem for SPDCAe."""

from typing import Self

import jax
import jax.numpy as jnp

from ...problem.losses.loss import Loss
from ...problem.problem import Point
from ...problem.split import Split
from ...problem.terms import Pair
from ...tracing.layout import Flat
from ...tracing.types import Array, PyTree, inner


class Envelopes(Loss):
    """The smooth loss plus the envelope of each term, on the flat vector.

    An image is the loss's own, and for each term `K (x - centre)`. Counting from the centre keeps the rounding of a
    large `K x` out of the multipliers, where `rho` would magnify it. A slope is the loss's own, and the new y.

    Attributes:
        images: `K centre` for each term.
        diagonal: About the diagonal of the Hessian, if every term were at a kink.
        tilt: The `h` of the terms is linearised for a whole round, with this slope.
    """

    split: Split
    centre: Array
    images: tuple[Array, ...]
    multipliers: tuple[Array, ...]
    rho: tuple[Array, ...]
    diagonal: Array
    tilt: Array

    def image(self, x: Array) -> PyTree:
        return self.split.image(x), self.moves(x - self.centre)

    def moves(self, step: Array) -> tuple[Array, ...]:
        return tuple(term.apply(step) for term in self.split.terms)

    def pair(self, i: int, move: Array) -> Pair:
        """Return the pair of the term `i`, whose image has made this move from the centre."""
        return self.split.terms[i].outer.pair(self.images[i], self.multipliers[i] + self.rho[i] * move, self.rho[i])

    def pairs(self, z: PyTree) -> tuple[Pair, ...]:
        return tuple(self.pair(i, move) for i, move in enumerate(z[1]))

    def evaluate(self, x: Array, z: PyTree) -> tuple[Array, PyTree]:
        own = self.split.point(x, z[0])
        pairs = self.pairs(z)
        value = own.f - inner(self.tilt, x - self.centre)
        for term, pair, rho in zip(self.split.terms, pairs, self.rho, strict=True):
            value += term.outer.value(pair.w) + jnp.sum(pair.multipliers * (pair.multipliers / rho)) / 2
        return value, (own.slope, tuple(pair.multipliers for pair in pairs))

    def pullback(self, slope: PyTree) -> Array:
        split = self.split
        gradient = split.layout.flatten(split.loss.pullback(slope[0])) - self.tilt
        return sum((term.adjoint(y, len(gradient)) for term, y in zip(split.terms, slope[1], strict=True)), gradient)

    def secant(self, dx: Array, dz: PyTree, dslope: PyTree) -> Array:
        own = self.split.loss.secant(self.split.layout.unflatten(dx), dz[0], dslope[0])
        return sum(map(inner, dz[1], dslope[1]), own)

    def hessian_diagonal(self, x: Array, z: PyTree) -> Array:
        return self.diagonal


class Lagrangian(Split):
    """The envelopes, with the penalty and the bounds of the prox."""

    loss: Envelopes

    @classmethod
    def at(cls, split: Split, x: Array, pairs: tuple[Pair, ...], rho: tuple[Array, ...], diagonal: Array) -> Self:
        images = tuple(term.apply(x) for term in split.terms)
        multipliers = tuple(pair.multipliers for pair in pairs)
        loss = Envelopes(split, x, images, multipliers, rho, diagonal, split.tilt(pairs, x))
        layout = Flat.split(split.layout.n_penalised, split.layout.n_free)
        return cls(loss, split.penalty, split.constraint, split.held, layout, (), (), split.h_share)

    def at_centre(self) -> Point:
        loss = self.loss
        z: PyTree = loss.split.image(loss.centre), jax.tree.map(jnp.zeros_like, loss.images)
        return self.point(loss.centre, z)

    def image(self, x: Array, near: Point | None = None) -> PyTree:
        if near is None:
            return self.loss.image(x)
        return self.loss.split.image(x), tuple(map(jnp.add, near.z[1], self.loss.moves(x - near.x)))

    def hessian_times(self, x: Array, v: Array) -> Array:
        """Only a first step size is taken from this, and the true Hessian may be 0 between kinks."""
        return self.loss.diagonal * v

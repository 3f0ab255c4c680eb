"""The natural sizes of a problem with terms, so that nothing depends on the units of its rows and columns."""

import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from ...problem.split import Split
from ...problem.terms import Term
from ...tracing.types import Array, Module
from ..certificate import gradient_units
from ..curvature import hessian_diagonal, largest_eigenvalue, noise, positive

_PROBES = 8


class Scaling(Module):
    """Sizes at a reference point. That is the null point, or the user's start if the loss may blow up at 0.

    Attributes:
        curvature: The diagonal of the loss's Hessian, or a stand-in if it has none. It is the metric of lengths.
        rho: For each term, the weights that make its envelope about as curved as the loss.
        reach: For each term, the norm of each row of K in that metric.
        diagonals: For each term, the diagonal of `K' diag(rho) K`.
        units: What counts as a gradient of size 1, for each entry.
    """

    curvature: Array
    rho: tuple[Array, ...]
    reach: tuple[Array, ...]
    diagonals: tuple[Array, ...]
    units: Array

    @classmethod
    def of(cls, split: Split, x0: Array) -> Self:
        size = len(x0)
        is_unknown = split.loss.opaque or split.loss.splits
        point = split.point(split.project(x0 if is_unknown else jnp.zeros_like(x0)))
        gradient = split.gradient(point)
        images = [term.apply(point.x) for term in split.terms]
        of_losses = [term.outer.loss_curvature(z) for term, z in zip(split.terms, images, strict=True)]

        found = hessian_diagonal(split, point)
        for term, weights in zip(split.terms, of_losses, strict=True):
            found = found if weights is None else found + _gram_diagonal(term, weights, size)
        curvature = positive(found)
        reach = [positive(_row_norms(term.apply, jnp.sqrt(1 / curvature))) for term in split.terms]
        factor = jnp.where(jnp.any(found > 0), 1, _force(split, gradient) / _length(split, images, reach, x0))
        curvature = factor * curvature
        reach = [norms / jnp.sqrt(factor) for norms in reach]

        rho = tuple(
            term.outer.admissible(1 / norms**2) if weights is None else weights
            for term, norms, weights in zip(split.terms, reach, of_losses, strict=True)
        )
        diagonals = tuple(_gram_diagonal(term, weights, size) for term, weights in zip(split.terms, rho, strict=True))
        forces = abs(gradient) + curvature * abs(point.x)
        for term, z, weights in zip(split.terms, images, rho, strict=True):
            forces += abs(term.adjoint(term.outer.pair(z, jnp.zeros_like(z), weights).multipliers, size))
        forces = jnp.where(jnp.any(forces > 0), forces, curvature * abs(x0))  # Nothing may act at the null point.
        return cls(curvature, rho, tuple(reach), diagonals, gradient_units(forces, curvature))

    @property
    def length(self) -> Array:
        """How far a gradient of size 1 moves an entry, in the metric."""
        return jnp.max(self.units / jnp.sqrt(self.curvature))

    def diagonal(self, boosts: Array) -> Array:
        """Return about the diagonal of the Hessian, if each term's `rho` is multiplied by its boost."""
        return functools.reduce(jnp.add, map(jnp.multiply, boosts, self.diagonals), self.curvature)

    def least_boosts(self, split: Split, x: Array) -> Array:
        """Return for each term the least boost that is safe. A constraint's envelope must outcurve `h` at x.

        Otherwise a subproblem could be unbounded, where the problem is not.
        """
        ones = jnp.ones(len(split.terms), x.dtype)
        is_constraint = np.array([term.outer.is_indicator for term in split.terms], bool)
        if split.penalty.convex or not is_constraint.any():
            return ones
        root = jnp.sqrt(self.curvature)
        subgradient = functools.partial(split.replace(moved=()).subgradient, gradient=jnp.zeros_like(x))
        concavity = largest_eigenvalue(lambda v: jax.jvp(subgradient, (x,), (v / root,))[1] / root, x)
        return jnp.where(is_constraint, jnp.fmax(4 * concavity, 1), ones)

    def step(self, split: Split) -> Array:
        """Return a step in x that suits the first `rho`."""
        return 1 / split.admissible(functools.reduce(jnp.add, self.diagonals, self.curvature))


def _row_norms(times: Callable[[Array], Array], scale: Array) -> Array:
    """Estimate the Euclidean norms of the rows of a matrix whose columns are multiplied by `scale`."""
    images = jax.vmap(times)(scale[None] * noise((_PROBES, len(scale)), scale.dtype))
    largest = jnp.max(abs(images), axis=0)
    return largest * jnp.sqrt(3 * jnp.mean((images / jnp.where(largest > 0, largest, 1)[None]) ** 2, axis=0))


def _gram_diagonal(term: Term, weights: Array, size: int) -> Array:
    known = term.gram_diagonal(weights, size)
    if known is None:
        return _row_norms(functools.partial(term.adjoint, size=size), jnp.sqrt(weights)) ** 2
    return jnp.maximum(known, 0)


def _force(split: Split, gradient: Array) -> Array:
    """Return the steepest slope of a loss without curvature and of the penalties, or 1."""
    way = abs(noise(split.head(gradient).shape, gradient.dtype))
    slopes = [jnp.max(part.slopes(way)) for part in (split.penalty, *split.moved)]
    return positive(jnp.max(jnp.stack([jnp.max(abs(gradient)), *slopes])))


def _length(split: Split, images: list[Array], norms: list[Array], x0: Array) -> Array:
    """Return how far the constraints are from the reference point, or else the size of the start, or 1."""
    length = jnp.zeros((), x0.dtype)
    for term, z, norm in zip(split.terms, images, norms, strict=True):
        if term.outer.is_indicator:
            nearest = term.outer.pair(z, jnp.zeros_like(z), jnp.ones_like(z)).w
            length = jnp.maximum(length, jnp.max(abs(z - nearest) / norm))
    return positive(jnp.where(length > 0, length, jnp.max(abs(x0))))

"""The certificate of a point x and multipliers y, and that of infeasibility.

Each y comes with a w at which it is a subgradient of the term's `q`, so its signs and sizes are right by construction.
What is left to measure is the stationarity of the Lagrangian in x, and the gap between `K x` and w.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...problem.split import Split
from ...problem.terms import Pair
from ...tracing.types import Array, PyTree
from ..certificate import gradient_units, unless_broken
from .scaling import Scaling

# As a share of the numbers that cancel in a residual, this unit puts the default `tol` a few roundings up.
_FINEST = {"float32": 0.1, "float64": 1e-6}


class Residuals(NamedTuple):
    """Each is relative.

    Attributes:
        gaps: For each term, the largest entry of `K x - w`, over what that row can reach on an x of this size.
        costs: For each term, what those gaps can change in the objective.
        gradient: That of the Lagrangian, and `units` are those of the stationarity.
    """

    stationarity: Array
    gaps: Array
    costs: Array
    gradient: Array
    units: Array

    @property
    def of_terms(self) -> Array:
        return jnp.maximum(self.gaps, self.costs)

    @property
    def largest(self) -> Array:
        return jnp.maximum(self.stationarity, jnp.max(self.of_terms, initial=0))


def measure(split: Split, scaling: Scaling, x: Array, pairs: tuple[Pair, ...], tilt: Array, dual: PyTree) -> Residuals:
    """Return the residuals. They take fresh products, and so trust nothing that the iteration has carried along."""
    finfo = jnp.finfo(x.dtype)
    finest = _FINEST[np.dtype(x.dtype).name]
    split = split.replace(moved=())
    point = split.point(x)
    forces = [split.gradient(point), -tilt]
    forces += [term.adjoint(pair.multipliers, len(x)) for term, pair in zip(split.terms, pairs, strict=True)]
    gradient = functools.reduce(jnp.add, forces)

    units = scaling.units
    if split.loss.opaque:  # The start, where these were taken, may have been far off.
        units = jnp.clip(gradient_units(scaling.curvature * x, scaling.curvature), finest * units, units)
    units = jnp.maximum(units, gradient_units(functools.reduce(jnp.add, map(abs, forces)), scaling.curvature))
    for pair, rho, diagonal in zip(pairs, scaling.rho, scaling.diagonals, strict=True):
        units = jnp.maximum(units, finest * jnp.sqrt(diagonal) * jnp.max(abs(pair.multipliers) / jnp.sqrt(rho)))
    violation = split.knowing(dual).violation(x, gradient, scaling.step(split), dual)
    stationarity = unless_broken(jnp.max(abs(violation) / (units + finfo.tiny)), gradient)

    length = size_of(scaling, x)
    parts = [point.f, split.knowing(dual).g_and_h(x)[0], finest * scaling.length**2, finfo.tiny]
    parts += [term.outer.value(pair.w) for term, pair in zip(split.terms, pairs, strict=True)]
    objective = functools.reduce(jnp.add, (jnp.abs(jnp.asarray(part, x.dtype)) for part in parts))
    gaps = []
    costs = []
    for term, pair, reach in zip(split.terms, pairs, scaling.reach, strict=True):
        gap = abs(term.apply(x) - pair.w)
        size = jnp.maximum(reach * length, abs(pair.w)) + finfo.tiny
        gaps.append(jnp.max(gap / size))
        costs.append(jnp.sum(abs(pair.multipliers) * jnp.maximum(gap - 4 * finfo.eps * size, 0)) / objective)
    return Residuals(stationarity, jnp.array(gaps, x.dtype), jnp.array(costs, x.dtype), gradient, units)


def size_of(scaling: Scaling, x: Array) -> Array:
    """Return the largest entry of x in the metric, or a little more if x is only rounding."""
    return jnp.maximum(jnp.max(jnp.sqrt(scaling.curvature) * abs(x)), _FINEST[np.dtype(x.dtype).name] * scaling.length)


def distance_to_feasibility(split: Split, scaling: Scaling, x: Array, rho: tuple[Array, ...]) -> Array:
    """Return a lower bound on the distance from x to a feasible point, in multiples of the size of x.

    The squared distance from the constraints is convex, so it cannot reach 0 sooner than its tangent plane does.
    """
    distance = jnp.zeros((), x.dtype)
    slope = jnp.zeros_like(x)
    for term, weights in zip(split.terms, rho, strict=True):
        if term.outer.is_indicator:
            z = term.apply(x)
            normal = term.outer.pair(z, jnp.zeros_like(z), weights).multipliers
            distance += jnp.sum(normal * (normal / weights))
            slope += term.adjoint(normal, len(x))
    root = jnp.sqrt(scaling.curvature)
    size = jnp.linalg.norm(root * x) + scaling.length
    return jnp.where(distance > 0, distance / (size * jnp.linalg.norm(split.movable_part(x, slope) / root)), 0)


def is_near_a_kink(split: Split, scaling: Scaling, x: Array, pairs: tuple[Pair, ...], tol: Array) -> Array:
    """Return whether a change within the tolerance moves an entry of some term onto a kink or a bound, or off it."""
    near = jnp.array(False)
    for term, pair, rho, reach in zip(split.terms, pairs, scaling.rho, scaling.reach, strict=True):
        if term.outer.is_separable:
            nudge = 2 * tol * rho * reach * size_of(scaling, x)
            below, above = (term.outer.pair(pair.w, pair.multipliers + way, rho).slack for way in (-nudge, nudge))
            near |= jnp.any((below == 0) != (above == 0))
    return near

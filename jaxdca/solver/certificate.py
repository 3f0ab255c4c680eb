"""The certificate: the largest violation of the first-order conditions, relative to the problem's own scales."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from ..problem.problem import Point, Problem
from ..tracing.lanes import when
from ..tracing.types import Array, Data, Either, Module, PyTree, Scalar, namespace, static
from .curvature import hessian_diagonal, positive

# As shares of the gradient's terms: below what it counts as 0, and the unit that then puts the default `tol` a few
# dozen roundings up.
_CANCELLED = {"float32": (1e-4, 0.3), "float64": (1e-7, 1e-6)}
DEFAULT_TOL = {"float32": 1e-5, "float64": 1e-8}
SLOPE_SHARE = 0.01  # Under a default `tol`, a violation must also stay below this share of the penalty's slope.


class Origin(NamedTuple):
    """The loss at the null point (0, projected)."""

    x: Array
    curvature: Array
    gradient: Array
    terms: Array

    @classmethod
    def of(cls, problem: Problem, dtype: np.dtype) -> Self:
        loss = problem.loss
        layout = problem.layout
        x = layout.flatten(loss.start()) if loss.gradient_units() is not None else jnp.zeros(layout.size, dtype)
        null = problem.point(problem.project(x))
        terms = jnp.nan_to_num(jnp.asarray(loss.gradient_terms(null.z, null.slope), dtype), nan=0, posinf=0)
        return cls(null.x, positive(hessian_diagonal(problem, null)), problem.gradient(null), terms)


class Scales(Module):
    """Sizes taken at the null point, so that they do not depend on the start.

    Attributes:
        curvature: The Hessian's diagonal there.
        units: What counts as a gradient of size 1, for each entry. It is the largest gradient of a penalised entry,
            and less for entries of low curvature, so that a badly scaled column is solved as well as any other.
        n_intercepts: How many of the last entries are intercepts beside columns that the solver has centred.
        leak: The share of their relative violation that would show in the other entries without that centring.
    """

    curvature: Array
    units: Array
    n_intercepts: int = static(default=0)
    leak: Scalar | None = None

    @classmethod
    def of(cls, problem: Problem, start: Point, gradient: Array, dual: PyTree, origin: Origin | None = None) -> Self:
        null, curvature, at_null, terms = origin or Origin.of(problem, start.x.dtype)
        given = problem.loss.gradient_units()
        if given is not None:
            return cls(curvature, positive(abs(problem.layout.flatten(given))))
        root = jnp.sqrt(curvature)
        eps = jnp.finfo(curvature.dtype).eps

        # Where the penalty exerts no force at 0, the scales does not depend on lambda, so a batch shares one.
        rests_at_zero = problem.loss.quadratic and problem.constraint is None and problem.penalty.working_sets

        def pull(x: Array, gradient: Array) -> Array:
            if rests_at_zero:
                return jnp.maximum(abs(gradient), curvature * abs(x))
            return jnp.maximum(abs(gradient), abs(problem.violation(x, gradient, 1 / curvature, dual)))

        def at_start() -> Array:
            found = gradient_units(pull(start.x, gradient), curvature)
            return jnp.where((found > 0) & jnp.isfinite(found), found, 1)

        # A gradient whose terms cancel is only rounding, and one that the penalty dwarfs is soon left behind.
        terms = jnp.maximum(terms, jnp.max(root * abs(null)))
        forces = pull(null, at_null)
        cancelled, finest = _CANCELLED[np.dtype(curvature.dtype).name]
        negligible = jnp.max(abs(at_null) / root) < jnp.maximum(cancelled * terms, eps**0.375 * jnp.max(forces / root))
        units = gradient_units(jnp.where(negligible, jnp.maximum(forces, finest * terms * root), at_null), curvature)
        penalised = problem.penalised()
        if penalised is not None:
            units = jnp.where(negligible, units, jnp.minimum(units, _units_among(penalised, at_null, curvature)))
        # Where the null point is outside the domain, or nothing at all acts there, the start has to serve.
        usable = jnp.isfinite(jnp.max(jnp.where(units > 0, units, jnp.inf), initial=-jnp.inf))
        return cls(curvature, when(~usable, at_start, units))

    def tolerance(self, problem: Problem, tol: Array, slope_share: Scalar | None) -> Array:
        """Return `tol`, or less where it would allow a violation of more than that share of the penalty's slope."""
        if slope_share is None:
            return tol
        units = problem.head(self.units)
        slopes = problem.penalty.slopes(units / problem.head(self.curvature))
        allowed = slope_share * least_slope(slopes, units)
        # The residual is itself rounded, so a bound near the precision needs room, or it could be met by chance.
        return jnp.fmin(tol, jnp.maximum(allowed - jnp.finfo(units.dtype).eps, allowed / 16))

    def take(self, entries: Data) -> Self:
        """Return the units of some entries, which end with all the intercepts."""
        return self.replace(units=self.units[entries])

    def relative(self, violation: Either) -> Either:
        """Return the size of each violation in its units."""
        return abs(violation) * (1 / self.units)

    def largest(self, relative: Either) -> Either:
        """Return the residual, given the `relative` violations along the last axis."""
        if self.leak is None:
            return relative.max(axis=-1)
        of_intercepts = relative[..., -self.n_intercepts :].max(axis=-1)
        of_others = relative[..., : -self.n_intercepts].max(axis=-1, initial=0)
        return namespace(relative).maximum(of_others + self.leak * of_intercepts, of_intercepts)

    def residual(self, violation: Either) -> Either:
        return self.largest(self.relative(violation))

    def residual_at(self, problem: Problem, point: Point, gradient: Array, step: Array, dual: PyTree) -> Array:
        """Return the residual at `point`, which has this gradient."""
        # A backtracked step can be arbitrarily long, and a penalty known only by its prox would hide in it.
        violation = problem.knowing(dual).violation(point.x, gradient, jnp.minimum(step, 1 / self.curvature), dual)
        if not problem.loss.opaque:
            return self.residual(violation)
        # A function may blow up at the null point, as a logarithm does. Its local scale is the check on that.
        forces = jnp.maximum(abs(gradient), abs(problem.hessian_times(point.x, point.x)))
        local = gradient_units(jnp.where(jnp.isfinite(forces), forces, 0), self.curvature)
        at_origin = self.residual(self.curvature * point.x) < jnp.finfo(point.x.dtype).eps
        units = jnp.where((local > 0) & ~at_origin, jnp.minimum(local, self.units), self.units)
        return jnp.max(abs(violation) / units)


def least_slope(slopes: Data, units: Data) -> Data:
    """Return the least slope in these units, or infinity if there is no penalty. It takes NumPy or JAX arrays.

    An entry whose slope is far below the usual one is as good as free, and does not hold up the others.
    """
    xp = namespace(slopes, units)
    counts = (slopes > 0) & xp.isfinite(slopes)
    if not xp.ndim(slopes):
        return xp.where(counts, slopes / units.max(initial=0), np.inf)
    logs = xp.log(xp.where(counts, slopes, 1))
    usual = xp.exp(logs.sum() / xp.maximum(counts.sum(), 1).astype(logs.dtype))
    return xp.where(counts, xp.maximum(slopes, SLOPE_SHARE * usual) / units, np.inf).min(initial=np.inf)


def _units_among(penalised: Array, gradient: Array, curvature: Array) -> Array:
    """Return units that a large free entry, such as an intercept, raises only by the rounding error that it causes."""
    own = gradient_units(jnp.where(penalised, gradient, 0), curvature)
    # Every predictor is rounded once. A large entry itself stops moving a few roundings from its optimum.
    rounding = jnp.finfo(gradient.dtype).eps * (gradient_units(gradient, curvature) + 8 * abs(gradient))
    units = jnp.maximum(own, rounding / DEFAULT_TOL[np.dtype(gradient.dtype).name])
    return jnp.where(jnp.any(penalised), units, jnp.inf)


def gradient_units(gradient: Array, curvature: Array) -> Array:
    """Return the largest entry of the gradient, and less for entries of low curvature."""
    root = jnp.sqrt(curvature)
    return jnp.minimum(jnp.max(abs(gradient)), root * jnp.max(abs(gradient) / root))


def unless_broken(residual: Either, gradient: Data) -> Either:
    """Return the residual, or infinity if the gradient is not finite. A bound could hide that."""
    xp = namespace(residual)
    return xp.where(xp.isfinite(gradient.sum(axis=-1)), residual, np.inf)


def certifies(residual: Either, objective: Either, tol: Scalar) -> Either:
    return (residual <= tol) & namespace(objective).isfinite(objective)

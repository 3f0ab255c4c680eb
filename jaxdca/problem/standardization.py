"""An intercept and standardised columns for a loss object, inside a compiled program.

The solver's variable has a row for each column, and a last one for the intercept. The matrix is centred and scaled
implicitly, by moments that follow the sample weights and are differentiable.
"""

from typing import Any, Self

import jax.numpy as jnp
from jax import lax

from ..tracing.lanes import largest_of_lanes
from ..tracing.layout import Layout
from ..tracing.products import dot
from ..tracing.types import Array, Module, Scalar, is_complex, static
from .constraints import Box, Constraint, Pieces
from .losses.rows import RowLoss
from .operators.standardized import Standardized
from .terms import Term


def require_table(loss: Any, x0: Any, name: str) -> None:
    """Refuse the option of that name unless the bound loss has real rows and columns."""
    if not isinstance(loss, RowLoss):
        raise TypeError(f"{name} needs a loss object such as losses.Squared(A, b), not a plain function")
    if is_complex(x0) or is_complex(loss.b) or loss.A.is_complex:
        raise ValueError(f"{name} needs real numbers, but x or the data is complex")
    if len(loss.A.in_shape) != 1 or len(loss.A.out_shape) != 1:
        raise ValueError(
            f"{name} needs a matrix or an operator from vectors to vectors, but A maps the shape {loss.A.in_shape} to "
            f"{loss.A.out_shape}"
        )
    if loss.splits:
        raise ValueError(f"{type(loss).__name__} needs its matrix as it is, so it takes no {name}")


class Standardization(Module):
    """The solver's column `j` is `(A[:, j] - centre[j]) / scale[j]`, or 0 if that column is constant.

    Attributes:
        guess: The solver's intercept counts from this one, so that its null point is close to the null model.
        sums_to_zero: Whether a common shift of the intercepts changes nothing, so that they are reported centred.
    """

    centre: Array
    scale: Array
    guess: Array
    fit_intercept: bool = static()
    standardize: bool = static()
    sums_to_zero: bool = static()

    @classmethod
    def of(cls, loss: RowLoss, fit_intercept: bool, standardize: bool) -> tuple[Self, RowLoss]:
        """Return the standardisation, and the loss on the solver's variable."""
        centres = fit_intercept or loss.couples_rows
        fit_intercept &= not loss.couples_rows
        shares = loss.weighted(jnp.ones(loss.A.out_shape, loss.b.dtype))
        near, shift = loss.A.shifted(largest_of_lanes(shares > 0))  # Folds then share one copy.
        mean = near.adjoint(shares)
        square = near.gram_diagonal(shares)
        if square is None and standardize:
            raise ValueError("standardize needs the entries of A, so it must be a matrix and not a function")

        live = jnp.ones(len(mean), bool)
        scale = jnp.ones_like(mean)
        if square is not None:
            variance = square - mean**2
            varies = ~(variance <= jnp.finfo(mean.dtype).eps ** 0.6 * square)  # Rounding explains anything less.
            # Without an intercept, a constant column stands in for one and is scaled by its size.
            spread = jnp.where(varies, variance, 0 if centres else (mean + shift) ** 2)
            if not centres:
                spread = jnp.where(loss.A.gram_diagonal(shares) == 0, 0, spread)
            live = spread != 0
            scale = jnp.sqrt(jnp.where(live, spread, 1)) if standardize else scale

        inner, centre = (near, mean) if centres else (loss.A, jnp.zeros_like(mean))
        A = Standardized(inner, centre, jnp.where(live, 1 / scale, 0), fit_intercept, inner.gives_row_blocks)
        guess = jnp.zeros(loss.outputs, mean.dtype)
        if fit_intercept:
            guess = jnp.nan_to_num(lax.stop_gradient(loss).guess_intercept(), nan=0, posinf=0, neginf=0)
            loss = _counting_from(loss, guess)
        sums_to_zero = bool(loss.outputs) and loss.most_classes > 2
        return cls(mean + shift, scale, guess, fit_intercept, standardize, sums_to_zero), loss.replace(A=A)

    def _scales(self, coef: Array) -> Array:
        return jnp.broadcast_to(self.scale.reshape(-1, *[1] * self.guess.ndim), coef.shape)

    def start(self, x0: Array) -> Array:
        return jnp.concatenate([x0 * self._scales(x0), jnp.zeros_like(self.guess)[None]])

    def constraint(self, constraint: Constraint, x0: Array) -> Constraint:
        """Return the constraint on the solver's variable, given the user's, bound."""
        return OnCoefficients(constraint, self._scales(x0).ravel(), self.standardize)

    def to_user(self, x: Array, box: Box | None) -> tuple[Array, Array]:
        """Return the coefficients and the intercept. `box` is the user's, bound."""
        scales = self._scales(x[:-1])
        coef = x[:-1] / scales
        if box is not None:  # Scaling there and back must leave a coefficient exactly on its bound.
            for bound in box.lower.reshape(coef.shape), box.upper.reshape(coef.shape):
                coef = jnp.where(x[:-1] == bound * scales, bound, coef)
        if not self.fit_intercept:
            return coef, jnp.zeros_like(self.guess)
        at_centre = self.guess + (x[-1] - jnp.mean(x[-1]) if self.sums_to_zero else x[-1])
        return coef, at_centre - dot(self.centre, coef)


def _counting_from(loss: RowLoss, intercept: Array) -> RowLoss:
    """Return the loss with that intercept added. Taking it from the targets, where that is the same, saves digits."""
    each = jnp.broadcast_to(intercept, loss.b.shape)
    return loss.replace(b=loss.b - each) if loss.of_residuals else loss.replace(offset=loss.predictors(each))


class OnCoefficients(Constraint):
    """A bound constraint in the units of A. It leaves the intercept free."""

    inner: Constraint
    scales: Array
    is_scaled: bool = static()

    nonnegative = property(lambda self: self.inner.nonnegative)
    is_ball = property(lambda self: self.inner.is_ball)
    has_projection = property(lambda self: self.inner.has_projection and not self.inner.equal_steps)

    def bind(self, layout: Layout) -> Constraint:  # type: ignore[override]
        return self if self.inner.box is None else self._scaled(self.inner.box, layout.size)

    def pieces(self, size: int) -> Pieces:
        boxes, terms = self.inner.pieces(len(self.scales))

        def in_units_of_A(term: Term) -> Term:
            return term.replace(gain=1 / (self.scales if term.entries is None else self.scales[term.entries]))

        return Pieces(tuple(self._scaled(box, size) for box in boxes), tuple(map(in_units_of_A, terms)))

    def _scaled(self, box: Box, size: int) -> Box:
        def scaled(bound: Array, free: float) -> Array:
            finite = jnp.where(jnp.isinf(bound), 0, bound)  # An infinity would spoil the derivative of the scales.
            head = jnp.where(jnp.isinf(bound), bound, finite * self.scales)
            return jnp.pad(head, (0, size - len(head)), constant_values=free)

        uniform = box.uniform and (box.is_orthant or not self.is_scaled)
        return box.replace(lower=scaled(box.lower, -jnp.inf), upper=scaled(box.upper, jnp.inf), uniform=uniform)

    def _coef(self, x: Array) -> Array:
        return x[: len(self.scales)] / self.scales

    def _gradient(self, gradient: Array) -> Array:
        return gradient[: len(self.scales)] * self.scales

    def _step(self, step: Scalar, like: Array) -> Array:
        return self._coef(jnp.broadcast_to(step, like.shape)) / self.scales

    def _before(self, head: Array, whole: Array) -> Array:
        return jnp.concatenate([head, whole[len(head) :]])

    def project(self, v: Array, step: Scalar = 1.0) -> Array:
        return self._before(self.inner.project(self._coef(v), self._step(step, v)) * self.scales, v)

    def excludes(self, y: Array) -> Array:
        return self.inner.excludes(self._coef(y))

    def feasible_part(self, x: Array, gradient: Array) -> Array:
        return self._before(self.inner.feasible_part(self._coef(x), self._gradient(gradient)) / self.scales, gradient)

    def violation(self, x: Array, gradient: Array, step: Array) -> Array:
        found = self.inner.violation(self._coef(x), self._gradient(gradient), self._step(step, x))
        return self._before(found / self.scales, gradient)

    def piece(self, x: Array) -> tuple[Array, ...]:
        return self.inner.piece(self._coef(x))

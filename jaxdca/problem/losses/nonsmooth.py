"""Losses with kinks. The solver treats each as a term of the method of multipliers."""

import jax.numpy as jnp
import numpy as np

from ...arguments.checks import read_number, require
from ...tracing.types import Array, Data, Floats, Scalar, namespace
from ..constraints import Ball
from ..penalties.closed_forms import safe_sqrt
from ..terms import Outer, Pair, Term
from .classes import Labelled
from .rows import RowLoss


class _OfRows(Outer):
    """A loss of the distances of the images from the `kinks`. Each row has a share of the weight."""

    kinks: Array
    shares: Array

    def _spread(self, distances: Array) -> Array:
        """Return the usual size of the `distances`."""
        raise NotImplementedError

    def loss_curvature(self, z: Array) -> Array:
        spread = self._spread(abs(z - self.kinks))
        return jnp.where(self.shares == 0, 1 / len(z), self.shares) / jnp.where(spread > 0, spread, 1)


class _TwoSlopes(_OfRows):
    """Each row's loss is 0 at its kink, with the slope `left` below it and `right` above."""

    left: Scalar
    right: Scalar

    is_separable = True

    def pair(self, z: Array, y: Array, rho: Array) -> Pair:
        u = y + rho * (z - self.kinks)
        left = self.shares * self.left
        right = self.shares * self.right
        multipliers = jnp.where(u > left, jnp.where(u < right, u, right), left)
        distance = (u - multipliers) / rho
        return Pair(self.kinks + distance, multipliers, abs(distance))

    def value(self, w: Array) -> Array:
        distance = w - self.kinks
        return jnp.sum(self.shares * jnp.where(distance > 0, self.right, self.left) * distance)

    def _spread(self, distances: Array) -> Array:
        """It is their geometric mean, which outliers hardly move."""
        shares = jnp.where(distances > 0, self.shares, 0)
        return jnp.exp(jnp.sum(shares * jnp.log(jnp.where(distances > 0, distances, 1))) / jnp.sum(shares))


class _Norm(_OfRows):
    """The root of the mean square. Its multipliers, over the roots of the shares, lie in the unit ball."""

    def pair(self, z: Array, y: Array, rho: Array) -> Pair:
        u = y + rho * (z - self.kinks)
        counts = self.shares != 0
        shares = jnp.where(counts, self.shares, 1 / len(z))
        multipliers = jnp.sqrt(shares) * Ball().project(jnp.where(counts, u, 0) / jnp.sqrt(shares), rho / shares)
        return Pair(self.kinks + (u - multipliers) / rho, multipliers)

    def value(self, w: Array) -> Array:
        return safe_sqrt(jnp.sum(self.shares * (w - self.kinks) ** 2))

    def _spread(self, distances: Array) -> Array:
        return jnp.sqrt(jnp.sum(self.shares * distances**2))


class _NonSmooth(RowLoss):
    is_smooth = False

    def curvature(self, u: Data, b: Data) -> Data:
        return namespace(u).zeros_like(u)

    def for_criteria(self, mean_loss: Floats, least: float) -> Floats:
        """A loss of residuals estimates the size of the noise, and not its square."""
        return mean_loss**2 / 2 if self.has_dispersion else mean_loss

    def _rows(self, kinks: Data) -> tuple[Array, Array]:
        """Return the fields of `_OfRows`, given the predictors at the kinks."""
        shares = self.weighted(jnp.ones_like(self.b))
        return jnp.where(shares == 0, 0, -self.predictors(-jnp.asarray(kinks))).ravel(), shares.ravel()

    def _term(self, outer: Outer) -> Term:
        return Term(outer, self.A, self.A.in_shape)


class Quantile(_NonSmooth):
    """Quantile regression: the mean of `max(quantile r, (quantile - 1) r)`, with `r = b - A x`.

    Examples:
        >>> import numpy as np
        >>> from jaxdca import losses
        >>> float(losses.Quantile(np.eye(2), [4.0, -4.0], quantile=0.75)(np.zeros(2)))
        2.0
    """

    quantile: Scalar = 0.5

    family = "quantile"
    keywords = {"quantile": "quantile"}
    default_score = "pinball"
    of_residuals = has_dispersion = True

    def _read_targets(self) -> None:
        read_number(self, "quantile", lambda level: (level > 0) & (level < 1), "above 0 and below 1")

    def row_and_slope(self, u: Data, b: Data) -> tuple[Data, Data]:
        slope = (u > b).astype(u.dtype) - self.quantile
        return slope * (u - b), slope

    def as_term(self) -> Term:
        level = jnp.where((self.quantile >= 0) & (self.quantile <= 1), self.quantile, jnp.nan)
        return self._term(_TwoSlopes(*self._rows(self.b), -level, 1 - level))

    def guess_intercept(self) -> Array:
        return self._quantile_of_errors(self.quantile)

    def null_intercept(self, b: Floats, offset: Floats, weights: Floats) -> tuple[Floats, bool]:
        return np.quantile((b - offset)[weights > 0], [self.quantile]), False

    def steepest(self) -> float:
        return 1.0


class Hinge(_NonSmooth, Labelled):
    """The loss of a support vector machine: the mean of `max(0, 1 - y A x)`, with `y` -1 or 1.

    `b` holds -1 and 1, or 0 and 1.
    """

    family = "hinge"
    default_score = "hinge"
    most_classes = 2
    strictly_convex = is_likelihood = gives_probabilities = False

    def _read_targets(self) -> None:
        xp = namespace(self.b)
        negative = xp.where(xp.any(self.b < 0), -1, 0).astype(self.b.dtype)
        labels = xp.where(self.b == 1, 1, xp.where(self.b == negative, 0, np.nan)).astype(self.b.dtype)
        rule = "-1 and 1, or 0 and 1 (pass `b == positive_label`)"
        require(xp.where(xp.isnan(labels), self.b, np.nan), "b", np.isnan, rule)
        self._set(b=labels)

    def row_and_slope(self, u: Data, b: Data) -> tuple[Data, Data]:
        sign = 2 * b - 1
        slope = -sign * (sign * u < 1).astype(u.dtype)
        return slope * (u - sign), slope

    def as_term(self) -> Term:
        labels = jnp.nan_to_num(self.b).ravel()
        return self._term(_TwoSlopes(*self._rows(2 * self.b - 1), -labels, 1 - labels))

    def usual_curvature(self, mean: Floats) -> None:  # type: ignore[override]
        return None  # Its minimum is reached even on separable classes.


class SquareRoot(_NonSmooth):
    """The root of the mean of `(b - A x)^2`. Under it, the best lambda does not depend on the size of the noise."""

    family = "square-root"
    default_score = "mse"
    of_residuals = has_dispersion = True

    def row_and_slope(self, u: Data, b: Data) -> tuple[Data, Data]:
        """Return those of least squares, by which single rows are scored."""
        return (u - b) ** 2 / 2, u - b

    def curvature(self, u: Data, b: Data) -> Data:
        return namespace(u).ones_like(u)

    def evaluate(self, x: Array, z: Array) -> tuple[Array, Array]:
        half_square, slope = super().evaluate(x, z)
        root = safe_sqrt(2 * half_square)
        return root, slope / jnp.where(root > 0, root, 1)

    def as_term(self) -> Term:
        return self._term(_Norm(*self._rows(self.b)))

    def guess_intercept(self) -> Array:
        return self._mean(self.b) - self._mean(self.offset)

    def null_intercept(self, b: Floats, offset: Floats, weights: Floats) -> tuple[Floats, bool]:
        return np.array([weights @ (b - offset)]), False

    def steepest(self) -> float:
        return 1.0

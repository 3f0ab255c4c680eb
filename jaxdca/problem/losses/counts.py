"""Losses for counts."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from ...arguments.checks import read_number, require
from ...tracing.types import Array, Data, Floats, Scalar, namespace
from .positive import LogLink
from .rows import RowLoss


class Poisson(LogLink):
    """Poisson regression with a log link: the mean of `exp(u) - b u`, with `u = A x`."""

    family = "poisson"

    def row_and_slope(self, u: Data, b: Data) -> tuple[Data, Data]:
        mean = self.curvature(u, b)
        return mean - b * u, mean - b

    def curvature(self, u: Data, b: Data) -> Data:
        return namespace(u).exp(u)

    def least_loss(self, b: Floats) -> Floats:
        return b - scipy.special.xlogy(b, b)

    def null_intercept(self, b: Floats, offset: Floats, weights: Floats) -> tuple[Floats, bool]:
        return super().null_intercept(b, offset, weights)[0], True


class NegativeBinomial(LogLink):
    """Counts with the mean `m = exp(u)` and the variance `m + dispersion m^2`, for a given `dispersion`.

    The mean of `(b + 1 / dispersion) log(1 + dispersion m) - b u`. R's `theta` is `1 / dispersion`.
    """

    dispersion: Scalar

    family = "negative-binomial"
    keywords = {"dispersion": "dispersion"}

    def _read_targets(self) -> None:
        super()._read_targets()
        if self.dispersion is None:
            raise ValueError(
                "the negative-binomial loss needs a dispersion, which is not estimated: the variance is "
                "mean + dispersion * mean^2"
            )
        read_number(self, "dispersion", lambda d: (d > 0) & np.isfinite(d), "finite and positive (for 0, use Poisson)")

    def row_and_slope(self, u: Data, b: Data) -> tuple[Data, Data]:
        # In the odds `dispersion m` or their inverse, whichever is below 1, so that nothing overflows or cancels.
        xp = namespace(u, b, self.dispersion)
        log = xp.log(self.dispersion)
        size = 1 / self.dispersion
        above = u + log > 0
        odds = xp.exp(xp.where(above, -(u + log), u + log))
        value = (b + size) * xp.log1p(odds) + xp.where(above, size * (u + log) + b * log, -b * u)
        return value, xp.where(above, size - b * odds, size * odds - b) / (1 + odds)

    def curvature(self, u: Data, b: Data) -> Data:
        xp = namespace(u, b, self.dispersion)
        odds = xp.exp(-xp.abs(u + xp.log(self.dispersion)))
        return (b + 1 / self.dispersion) * odds / (1 + odds) ** 2

    def least_loss(self, b: Floats) -> Floats:
        dispersion = float(self.dispersion)
        return (b + 1 / dispersion) * np.log1p(dispersion * b) - scipy.special.xlogy(b, b)

    def slope_per_error(self, mean: Floats) -> Floats:
        return 1 / (1 + float(self.dispersion) * mean)


class KullbackLeibler(RowLoss):
    """The sum of `b log(b / u) + u - b`, with `u = A x + background`: Poisson counts, identity link.

    `A` and x are meant to be non-negative, so use it with `constraints.NonNegative()`. Sample weights
    multiply the terms of the sum. The default start is flat, with the flux of `b`.
    """

    background: Scalar | np.ndarray = 1e-10

    splits: ClassVar[bool] = True
    per_row: ClassVar[tuple[str, ...]] = (*RowLoss.per_row, "background")

    def _read_targets(self) -> None:
        require(self.b, "b", lambda b: ~(b < 0), "non-negative")
        require(self.background, "background", lambda value: value >= 0, "non-negative")

    def start(self) -> Array:
        ones = jnp.asarray(super().start()) + 1
        flux = jnp.sum(self.bind(ones).image(ones))
        return jax.lax.stop_gradient(ones * jnp.where(flux > 0, jnp.sum(self.b) / flux, 1))

    def weighted(self, values: Data) -> Array:
        if self.sample_weight is None:
            return jnp.asarray(values)
        return super().weighted(values) * jnp.sum(self.sample_weight)

    def row(self, u: Array, b: Data) -> Array:
        u = u + self.background
        safe_u = jnp.where(b > 0, u, 1)
        safe_b = jnp.where(b > 0, b, 1)
        # Near u = b the three terms cancel to first order; log1p keeps what is left.
        near = abs(safe_u - safe_b) < safe_b / 2
        excess = jnp.where(near, safe_u - safe_b, 0) / safe_b
        return (u - b) - b * jnp.where(near, jnp.log1p(excess), jnp.log(safe_u) - jnp.log(safe_b))

    def gradient_units(self) -> Array:
        """Return `A' 1`, the positive part of the gradient."""
        return self.pullback(self.weighted(jnp.ones_like(self.b)))

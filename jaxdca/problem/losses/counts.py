"""Losses for counts."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from ...tracing.checks import require
from ...tracing.types import Array, Data, Either, Floats, Scalar, namespace
from .rows import RowLoss


class Poisson(RowLoss):
    """Poisson regression with a log link: the mean of `exp(u) - b u`, with `u = A x`."""

    family, strictly_convex = "poisson", True

    def _read_targets(self) -> None:
        require(self.b, "b", lambda b: ~(b < 0), "non-negative")

    def row_and_slope(self, u: Data, b: Data) -> tuple[Data, Data]:
        mean = self.curvature(u, b)
        return mean - b * u, mean - b

    def curvature(self, u: Data, b: Data) -> Data:
        return namespace(u).exp(u)

    @staticmethod
    def inverse_link(u: Either) -> Either:
        return namespace(u).exp(u)

    def least_loss(self, b: Floats) -> Floats:
        return b - scipy.special.xlogy(b, b)

    @classmethod
    def read_y(cls, y: Any) -> tuple[Floats, None]:
        require(b := super().read_y(y)[0], "y", lambda b: b >= 0, "non-negative for the Poisson loss")
        return b, None

    def needed_rows(self, b: Floats, classes: Any, fit_intercept: bool) -> dict[str, np.ndarray]:
        return {"y is all zero under the Poisson loss": b > 0} if fit_intercept else {}

    def null_intercept(self, b: Floats, offset: Floats, weights: Floats) -> tuple[Floats, bool]:
        return np.log([weights @ b]) - scipy.special.logsumexp(offset, b=weights), True

    def usual_curvature(self, mean: Floats) -> Floats:
        return np.minimum(mean, 1)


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
        safe_u, safe_b = jnp.where(b > 0, u, 1), jnp.where(b > 0, b, 1)
        # Near u = b the three terms cancel to first order; log1p keeps what is left.
        near = abs(safe_u - safe_b) < safe_b / 2
        excess = jnp.where(near, safe_u - safe_b, 0) / safe_b
        return (u - b) - b * jnp.where(near, jnp.log1p(excess), jnp.log(safe_u) - jnp.log(safe_b))

    def gradient_units(self) -> Array:
        """`A' 1`, the positive part of the gradient."""
        return self.pullback(self.weighted(jnp.ones_like(self.b)))

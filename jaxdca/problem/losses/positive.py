"""Losses with the log link, and those of them that are for amounts."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import scipy.special

from ...arguments.checks import read_number, require
from ...tracing.types import Array, Data, Either, Floats, Scalar, namespace
from .rows import RowLoss


class LogLink(RowLoss):
    """The mean is `exp(u)`, and the targets are not negative."""

    has_ratios = True
    strictly_convex = is_likelihood = True
    takes_zero: ClassVar[bool] = True

    def _read_targets(self) -> None:
        self._require(self.b, "b")

    @classmethod
    def _require(cls, b: Data, name: str) -> None:
        if cls.takes_zero:
            require(b, name, lambda b: ~(b < 0), f"non-negative for the {cls.__name__} loss")
        else:
            require(b, name, lambda b: ~(b <= 0), f"positive for the {cls.__name__} loss (Tweedie's allows zeros)")

    @staticmethod
    def inverse_link(u: Either) -> Either:
        return namespace(u).exp(u)

    @classmethod
    def read_y(cls, y: Any) -> tuple[Floats, None]:
        b = super().read_y(y)[0]
        cls._require(b, "y")
        return b, None

    def needed_rows(self, b: Floats, classes: Any, fit_intercept: bool) -> dict[str, np.ndarray]:
        return {f"y is all zero under the {type(self).__name__} loss": b > 0} if fit_intercept else {}

    def guess_intercept(self) -> Array:
        return jnp.log(self._mean(self.b) / self._mean(jnp.exp(self.predictors(jnp.zeros_like(self.b)))))

    def null_intercept(self, b: Floats, offset: Floats, weights: Floats) -> tuple[Floats, bool]:
        return np.log([weights @ b]) - scipy.special.logsumexp(offset, b=weights), not offset.any()

    def usual_curvature(self, mean: Floats) -> Floats | None:
        return np.minimum(mean * self.slope_per_error(mean), 1) if self.takes_zero else None


class Gamma(LogLink):
    """Positive amounts with the mean `exp(u)` and a deviation in proportion to it: the mean of `b exp(-u) + u`."""

    family = "gamma"
    takes_zero = False
    has_dispersion = True

    def row_and_slope(self, u: Data, b: Data) -> tuple[Data, Data]:
        ratio = self.curvature(u, b)
        return ratio + u, 1 - ratio

    def curvature(self, u: Data, b: Data) -> Data:
        return b * namespace(u).exp(-u)

    def least_loss(self, b: Floats) -> Floats:
        return 1 + np.log(b)

    def null_intercept(self, b: Floats, offset: Floats, weights: Floats) -> tuple[Floats, bool]:
        return np.atleast_1d(scipy.special.logsumexp(-offset, b=weights * b)), True

    def slope_per_error(self, mean: Floats) -> Floats:
        return 1 / mean


class Tweedie(LogLink):
    """Amounts that may be 0, with the mean `m = exp(u)` and a variance in proportion to `m^power`.

    The mean of `m^(2 - power) / (2 - power) + b m^(1 - power) / (power - 1)`, for a `power` between 1 and 2.
    """

    power: Scalar = 1.5

    family = "tweedie"
    keywords = {"power": "tweedie_power"}
    has_dispersion = True

    def _read_targets(self) -> None:
        super()._read_targets()
        read_number(
            self, "power", lambda p: (p > 1) & (p < 2), "between 1 and 2 (tweedie_power 1 is Poisson, and 2 gamma)"
        )

    def _parts(self, u: Data, b: Data) -> tuple[Data, Data]:
        xp = namespace(u, b, self.power)
        falling = (1 - self.power) * u
        # Where b is 0, u may run off to minus infinity.
        return xp.exp((2 - self.power) * u), b * xp.exp(xp.where((b == 0) & (falling > 80), 80, falling))

    def row_and_slope(self, u: Data, b: Data) -> tuple[Data, Data]:
        rising, falling = self._parts(u, b)
        return rising / (2 - self.power) + falling / (self.power - 1), rising - falling

    def curvature(self, u: Data, b: Data) -> Data:
        rising, falling = self._parts(u, b)
        return (2 - self.power) * rising + (self.power - 1) * falling

    def least_loss(self, b: Floats) -> Floats:
        power = float(self.power)
        return b ** (2 - power) / ((2 - power) * (power - 1))

    def null_intercept(self, b: Floats, offset: Floats, weights: Floats) -> tuple[Floats, bool]:
        power = float(self.power)
        total = scipy.special.logsumexp
        return np.atleast_1d(total((1 - power) * offset, b=weights * b) - total((2 - power) * offset, b=weights)), True

    def slope_per_error(self, mean: Floats) -> Floats:
        return np.maximum(mean, np.finfo(float).tiny) ** (1 - float(self.power))

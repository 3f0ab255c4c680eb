"""The loss around one fit, to second order in the predictors. Vectors over the rows come in stacks."""

import functools

import numpy as np

from ...tracing.types import Floats
from .sample import Sample, members_of


class Expansion:
    """The mean loss at the predictors `u`, with the intercept eliminated.

    Attributes:
        slopes: Its gradient.
        curvature: Its Hessian's diagonal. Under the Cox loss it is a diagonal that bounds the Hessian.
        trace: The Hessian's trace, or under the Cox loss an estimate of it.
    """

    def __init__(self, sample: Sample, u: Floats) -> None:
        self.sample = sample
        self.u = u
        response = sample.data.response
        weights = sample.data.weights
        shares = weights / weights.sum()
        self.coupled = response.coupled(weights) if response.loss.couples_rows else None
        self.slopes = shares * response.slopes(u, weights)
        if self.coupled is None:
            self.curvature: Floats = shares * np.where(weights > 0, response.curvature(u), 0)
            self.trace = float(self.curvature.sum())
        else:
            self.curvature = self.coupled.expected(u)
            # A slope has the variance of its entry of the Hessian, which in a small stratum is well below the bound.
            expected = (shares * self.curvature) @ (1 / sample.copies)
            self.trace = float(self.curvature.sum()) * min(float(self.slopes**2 @ (1 / sample.copies) / expected), 1)

    def centred(self, stack: Floats) -> Floats:
        """Return the vectors less what the intercept or the baseline hazards take up."""
        if not self.sample.data.centres:
            return stack
        codes = self.sample.data.response.strata
        if not codes.any():
            return stack - (stack @ self.curvature)[:, None] / self.curvature.sum()
        return stack - ((stack * self.curvature) @ members_of(codes) / self._by_stratum())[:, codes]

    def _by_stratum(self) -> Floats:
        return np.maximum(np.bincount(self.sample.data.response.strata, self.curvature), np.finfo(float).tiny)

    @functools.cached_property
    def column_squares(self) -> Floats:
        """The curvature along each `centred` column of X. Under the Cox loss it is an upper bound."""
        sample = self.sample
        sums = sample.products(self.curvature[None])[0]
        squares = sample.design.squares(np.arange(len(sums)), self.curvature, sums, False)
        if not sample.data.centres:
            return squares
        codes = sample.data.response.strata
        return squares - sample.squared_sums(self.curvature / np.sqrt(self._by_stratum())[codes], members_of(codes))

    @np.errstate(all="ignore")
    def moved(self, stack: Floats) -> tuple[Floats, Floats]:
        """Return the slopes and curvatures after each move of the predictors. A baseline hazard stays as it is."""
        if self.coupled is not None:
            curvature = self.curvature * np.exp(stack)
            return self.slopes + curvature - self.curvature, curvature
        response = self.sample.data.response
        weights = self.sample.data.weights
        u = np.where(weights > 0, self.u + stack, 0)
        shares = weights / weights.sum()
        return shares * response.row_and_slope(u)[1], shares * response.curvature(u)

    def hessian_times(self, stack: Floats) -> Floats:
        """Return the Hessian times each of the `centred` vectors."""
        return stack * self.curvature if self.coupled is None else self.coupled.hessian_times(self.u, stack)

    def scores(self, stack: Floats) -> Floats:
        """Return each row's part in the derivative of the loss along each of the `centred` vectors."""
        return stack * self.slopes if self.coupled is None else self.coupled.score_residuals(self.u, stack)

    def dispersion(self, slopes: Floats) -> Floats:
        """Return the variance of a score over its curvature, if these slopes are independent of the direction."""
        return np.square(slopes) @ (1 / self.sample.copies) / self.trace

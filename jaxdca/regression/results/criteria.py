"""Information criteria, and the fits that are too saturated for them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from ...tracing.notices import warn
from ...tracing.types import Floats


def sample_size(weights: Floats) -> float:
    """Whole weights count repeats of their rows. Others are only relative, so each row with one counts once."""
    return float(weights.sum() if np.all(weights == np.round(weights)) else np.count_nonzero(weights))


@dataclass(frozen=True)
class Criteria:
    """For fits with `k` non-zero coefficients out of `p`, on `n` samples that each give `per_sample` numbers."""

    mean_loss: Floats
    k: np.ndarray
    p: int
    n: float
    per_sample: int
    estimates_variance: bool
    has_classes: bool

    def value(self, per_coefficient: float, gamma: float = 0.0) -> np.ndarray:
        saturated = self.saturated()
        if saturated.all():
            warn(
                "every fit of this path is saturated, so no criterion can rank them; use larger lambdas, or "
                "cross_validate"
            )
        return np.where(saturated, np.inf, self._deviance() + per_coefficient * self.k + gamma * self._search())

    def _deviance(self) -> np.ndarray:
        """`-2 log L`, up to a constant."""
        if not self.estimates_variance:
            return 2 * self.n * self.mean_loss
        return self.n * self.per_sample * np.log(np.maximum(2 * self.mean_loss, np.finfo(float).tiny))

    def _search(self) -> np.ndarray:
        """`2 log(p choose k)`: what the deviance of pure noise falls by, if the best `k` columns are searched for."""
        return 2 * (gammaln(self.p + 1) - gammaln(self.k + 1) - gammaln(self.p - self.k + 1))

    def saturated(self) -> np.ndarray:
        size = self.n * self.per_sample
        left = np.maximum(size - self.k, 1)
        exact = ((self.k >= size - 1) & (self.k > 0)) | np.isnan(self.mean_loss)  # a refit that does not exist
        if self.has_classes:  # one row on the wrong side would cost more than this
            exact |= self.n * self.mean_loss < np.log(2)
        # So many columns, well chosen, would leave under a tenth of pure noise. Such a fit stands only on evidence
        # that counts the residual's lost degrees of freedom, which the usual criteria do not.
        flexible = (left / size * np.exp(-self._search() / left) < 0.1) & (self.k > 0)
        fall = self._deviance() - np.fmax.reduce(self._deviance())
        evidence = fall * (left / size if self.estimates_variance else 1) + np.log(self.n) * self.k + self._search()
        return exact | (flexible & (self.k > self.k[np.argmin(np.where(exact, np.inf, evidence))]))

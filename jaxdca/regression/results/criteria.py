"""Information criteria, and the fits that are too saturated for them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from ...arguments.notices import warn
from ...tracing.types import Floats
from ..table.weights import SampleSize, guessed

_TIE = 2.0  # By the usual rule, a criterion does not tell apart models that are closer than this.


@dataclass(frozen=True)
class Criteria:
    """For fits with `nonzeros` out of `p` coefficients, on a sample whose observations each give `per_sample` numbers.

    Attributes:
        k: The degrees of freedom of each fit.
    """

    mean_loss: Floats
    nonzeros: np.ndarray
    k: np.ndarray
    p: int
    size: SampleSize
    per_sample: int
    estimates_variance: bool
    has_classes: bool

    def value(self, is_bayesian: bool, gamma: float, other_sizes: list[SampleSize]) -> np.ndarray:
        """Return the criterion, and warn if it would choose another model under another meaning of the weights."""
        values = self._value(is_bayesian, gamma)
        if np.isinf(values).all():
            warn(
                "every fit of this path is saturated, so no criterion can rank them; use larger lambdas, or "
                "cross_validate"
            )
            return values
        best = np.argmin(values)
        for size in other_sizes:
            others = replace(self, size=size)._value(is_bayesian, gamma)
            chosen, other = self.nonzeros[[best, np.argmin(others)]]
            if other != chosen and others[best] > others.min() + _TIE:
                begun = guessed(self.size.weight_type, size.weight_type)
                warn(f"{begun} this criterion chooses {other} non-zeros, and not {chosen}")
                break
        return values

    def _value(self, is_bayesian: bool, gamma: float) -> np.ndarray:
        price = np.log(self.size.n) if is_bayesian else 2.0
        return np.where(self.saturated(), np.inf, self._deviance() + price * self.k + gamma * self._search())

    def _deviance(self) -> np.ndarray:
        """Return `-2 log L`, up to a constant."""
        if not self.estimates_variance:
            return 2 * self.size.total * self.mean_loss
        return self.size.n * self.per_sample * np.log(np.maximum(2 * self.mean_loss, np.finfo(float).tiny))

    def _search(self) -> np.ndarray:
        """Return `2 log(p choose k)`: what the deviance of pure noise falls by, if the best `k` columns are searched
        for.
        """
        return 2 * (gammaln(self.p + 1) - gammaln(self.nonzeros + 1) - gammaln(self.p - self.nonzeros + 1))

    def saturated(self) -> np.ndarray:
        n = self.size.n
        size = n * self.per_sample
        left = np.maximum(size - self.k, 1)
        exact = ((self.k >= size - 1) & (self.k > 0)) | np.isnan(self.mean_loss)  # That is a refit that does not exist.
        if self.has_classes:  # One row on the wrong side would cost more than this.
            exact |= self.size.total * self.mean_loss < np.log(2)
        # So many columns, well chosen, would leave under a tenth of pure noise. Such a fit stands only on evidence
        # that counts the residual's lost degrees of freedom, which the usual criteria do not.
        flexible = (left / size * np.exp(-self._search() / left) < 0.1) & (self.k > 0)
        fall = self._deviance() - np.fmax.reduce(self._deviance())
        evidence = fall * (left / size if self.estimates_variance else 1) + np.log(n) * self.k + self._search()
        return exact | (flexible & (self.k > self.k[np.argmin(np.where(exact, np.inf, evidence))]))

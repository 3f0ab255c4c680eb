"""The statistics of a path that take further passes over X, and so are computed when they are first wanted."""

from dataclasses import dataclass

import numpy as np

from ...tracing.types import Floats
from ..table.inputs import Inputs
from ..table.weights import guessed
from .freedom import degrees_of_freedom, work_for
from .held import HeldFits
from .mfdr import LOW_RATE, false_discovery_rates, has_rates, last_within, needs_table

# Storing a path spends at most this many multiplications, a few seconds, on its degrees of freedom.
WORK_WHEN_STORED = 1e11


@dataclass(frozen=True)
class PendingRates:
    fits: HeldFits
    mean_loss: Floats

    def compute(self) -> tuple[Floats, str | None] | None:
        """Return the rates, and a warning if a guess at the weights decides them; `None` if X has been changed."""
        fits = self.fits
        taken, *others = self.fits.inputs.data.weight_types
        if needs_table(fits.inputs) and not fits.is_intact():
            return None
        rates = false_discovery_rates(fits, self.mean_loss, taken == "frequency")
        if taken != "frequency" or not others:  # Counting each row once is the cautious reading.
            return rates, None
        both = last_within(rates, fits.lams), last_within(false_discovery_rates(fits, self.mean_loss, False), fits.lams)
        kept, fewer = (0 if i is None else np.count_nonzero(fits.coef[i]) for i in both)
        doubt = f"{guessed(taken, others[0])} mfdr stays within {LOW_RATE} for {fewer} non-zeros, and not for {kept}"
        return rates, doubt if fewer < kept else None


@dataclass(frozen=True)
class PendingDegrees:
    fits: HeldFits

    def compute(self, most_work: float = 1e300) -> Floats:
        """Compute the values. They are NaN if X has been changed, or if they would take more work."""
        if work_for(self.fits) > most_work or not self.fits.is_intact():
            return np.full(len(self.fits.lams), np.nan)
        return degrees_of_freedom(self.fits)


def _has_hat_matrix(inputs: Inputs) -> bool:
    """Return whether a ridge term takes away degrees of freedom that the loss's curvature can measure."""
    return bool(inputs.options.penalty.l1_ratio < 1 and inputs.data.response.loss.is_smooth)


def holds_table(inputs: Inputs) -> bool:
    """Return whether some pending statistic reads the rows again."""
    return _has_hat_matrix(inputs) or bool(has_rates(inputs) and needs_table(inputs))


def pending(fits: HeldFits, mean_loss: Floats) -> tuple[PendingRates | None, PendingDegrees | None]:
    """Return those that the path has. Without a ridge term, its degrees of freedom are just its non-zeros."""
    with_rates = has_rates(fits.inputs)
    with_ridge = _has_hat_matrix(fits.inputs)
    fits = fits.with_own_table() if holds_table(fits.inputs) else fits.without_table()
    return PendingRates(fits, mean_loss) if with_rates else None, PendingDegrees(fits) if with_ridge else None

"""The model at a lambda that may lie between those of the grid."""

from typing import NamedTuple, Self

import numpy as np

from ...arguments.checks import as_lams, read_numbers
from ...tracing.types import ArrayInput, Floats

_ROUNDING = 1e-3  # An end of the grid may be typed as a summary prints it.


class Between(NamedTuple):
    """For each lambda that is asked for: the nearest fit, its neighbour on the other side, and that one's share."""

    nearest: np.ndarray
    other: np.ndarray
    share: Floats

    @classmethod
    def of(cls, lams: Floats, lam: ArrayInput, interpolates: bool, starts_empty: bool) -> Self:
        """Place the lambdas on the grid. Above a grid that `starts_empty`, the model stays empty."""
        asked = np.asarray(as_lams(np.atleast_1d(read_numbers(lam, "lam"))))
        order = np.argsort(lams, kind="stable")
        least, most = lams[order[[0, -1]]]
        outside = (asked < least * (1 - _ROUNDING)) | ((asked > most * (1 + _ROUNDING)) & (not starts_empty))
        if outside.any():
            raise ValueError(
                f"lam={asked[outside][0]:.6g} is outside the path, which runs from {most:.6g} to {least:.6g}; fit it "
                "with fit_path(..., lams=...)"
            )
        asked = np.clip(asked, least, most)
        above = np.searchsorted(lams[order], asked)
        upper = order[above]
        lower = order[np.maximum(above - 1, 0)]
        high = lams[upper]
        low = lams[lower]
        is_upper = asked >= np.where(low > 0, np.sqrt(high) * np.sqrt(low), high / 2)
        nearest = np.where(is_upper, upper, lower)
        other = np.where(is_upper, lower, upper)
        share = np.divide(abs(asked - lams[nearest]), high - low, out=np.zeros(len(asked)), where=high > low)
        return cls(nearest, other, np.where(interpolates, share, 0))

    def take(self, values: Floats) -> Floats:
        """Take the values at these lambdas from an array with one entry per lambda of the grid."""
        taken = values[self.nearest]
        for i in np.flatnonzero(self.share):
            taken[i] += self.share[i] * (values[self.other[i]] - taken[i])
        return taken

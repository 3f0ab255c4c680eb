"""The model at a lambda that may lie between those of the grid."""

from typing import NamedTuple, Self

import numpy as np

from ...arguments.checks import as_lams, read_numbers
from ...tracing.types import Floats, Given

_ROUNDING = 1e-3  # so that an end of the grid may be typed as a summary prints it


class Between(NamedTuple):
    """For each lambda that is asked for: the nearest fit, its neighbour on the other side, and that one's share."""

    nearest: np.ndarray
    other: np.ndarray
    share: Floats

    @classmethod
    def of(cls, lams: Floats, lam: Given, interpolates: bool, starts_empty: bool) -> Self:
        """Above a grid that `starts_empty`, the model stays empty."""
        asked, order = np.asarray(as_lams(np.atleast_1d(read_numbers(lam, "lam")))), np.argsort(lams, kind="stable")
        least, most = lams[order[[0, -1]]]
        outside = (asked < least * (1 - _ROUNDING)) | ((asked > most * (1 + _ROUNDING)) & (not starts_empty))
        if outside.any():
            raise ValueError(
                f"lam={asked[outside][0]:.6g} is outside the path, which runs from {most:.6g} to {least:.6g}; fit it "
                "with fit_path(..., lams=...)"
            )
        asked = np.clip(asked, least, most)
        above = np.searchsorted(lams[order], asked)
        upper, lower = order[above], order[np.maximum(above - 1, 0)]
        high, low = lams[upper], lams[lower]
        is_upper = asked >= np.where(low > 0, np.sqrt(high) * np.sqrt(low), high / 2)
        nearest, other = np.where(is_upper, upper, lower), np.where(is_upper, lower, upper)
        share = np.divide(abs(asked - lams[nearest]), high - low, out=np.zeros(len(asked)), where=high > low)
        return cls(nearest, other, share * interpolates)

    def take(self, values: Floats) -> Floats:
        """Of an array with one entry per lambda."""
        taken = values[self.nearest]
        for i in np.flatnonzero(self.share):
            taken[i] += self.share[i] * (values[self.other[i]] - taken[i])
        return taken

"""Extrapolating a path from its latest fits."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ....tracing.types import Floats
from .. import settings
from ..models import Fit


@dataclass(frozen=True)
class Forecast:
    """Weights on `fits`, with one row for each lambda to come.

    Attributes:
        line: Along the latest step. Coefficients are nearly linear in lambda between kinks.
        curve: Along a parabola in log lambda. What a Hessian misses of the gradient is smooth across kinks.
    """

    fits: list[Fit]
    line: Floats
    curve: Floats

    @classmethod
    def of(cls, known: list[float], fits: list[Fit], lams: list[float]) -> Self | None:
        """From up to three `fits` at the decreasing lambdas `known`. `None` if they show no direction."""
        if len(known) < 2 or not known[-2] > known[-1] or not lams:
            return None
        line = np.zeros((len(lams), len(fits)))
        line[:, -2] = np.maximum((np.array(lams) - known[-1]) / (known[-2] - known[-1]), -settings.FURTHEST_FORECAST)
        line[:, -1] = 1 - line[:, -2]
        if len(known) < 3 or lams[-1] == 0:
            return cls(fits, line, line)
        (a, b, c), t = np.log(known).tolist(), np.log(lams)[:, None]
        if not a > b > c:
            return cls(fits, line, line)
        curve = (t - [b, a, a]) * (t - [c, c, b]) / [(a - b) * (a - c), (b - a) * (b - c), (c - a) * (c - b)]
        within = abs(curve[:, 1:2]) <= settings.FURTHEST_FORECAST * (settings.FURTHEST_FORECAST + 2)
        return cls(fits, line, np.where(within, curve, line))

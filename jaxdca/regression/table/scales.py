"""The scales against which the residual of `fit_path` is measured."""

from typing import Self

import numpy as np

from ...solver.certificate import Scales
from ...tracing.types import ABSENT, Floats, Module, Scalar
from .columns import Columns


class FitScales(Module):
    """The scales of a fit, taken from the gradient at its null model. A route fills in their curvature.

    Attributes:
        largest: The largest entry of that gradient.
        reported: They measure every variable against `largest`, and give the residual that users see.
        deciding: They are stricter for a column of small size, so that an unscaled column is solved as well as any
            other. A fit goes on until it passes against these.
    """

    largest: Scalar
    reported: Scales
    deciding: Scales

    @classmethod
    def of(cls, gradient: Floats, noise: float, eps: float, columns: Columns) -> Self:
        """`noise` is the size below which a gradient entry of a standardised column is only rounding."""
        n_outputs = len(gradient) // len(columns.size)
        size = np.repeat(columns.size, n_outputs)
        largest = float(np.max(abs(gradient)))
        per_size = float(np.max(abs(gradient) / size))
        if not per_size > noise:  # Nothing is left to explain.
            per_size = noise * min(1e12, 1 / eps) or 1.0
            largest = float(size.max()) * per_size
        # Each variable would see this much of the intercept's gradient, if its column were not centred.
        leaks = np.minimum(np.repeat(abs(columns.centre) * columns.gain, n_outputs), 1e3 * size)

        def with_intercepts(units: Floats) -> Scales:
            leak = np.max(leaks / units)
            unit = 1 / max(1 / np.clip(largest, per_size / 100, per_size), leak)
            return Scales(ABSENT, np.append(units, np.full(n_outputs, unit)), n_outputs, leak * unit)  # type: ignore[arg-type]

        reported = with_intercepts(np.full_like(size, largest))
        return cls(largest, reported, with_intercepts(np.minimum(largest, size * per_size)))

    def finer(self, share: float) -> Self:
        """Return the scales under which a fit goes on to that share of the tolerance."""
        return self.replace(deciding=self.deciding.replace(units=share * self.deciding.units))

"""What the residual of `fit_path` is measured against, and its evaluation over all columns."""

import numpy as np

from ...tracing.types import Array, Data, Floats, Module, Scalar, namespace
from .columns import Columns


class ColumnGauge(Module):
    """The scales of a fit, from the gradient at its null model.

    Attributes:
        largest: The largest entry of that gradient. The reported residual is relative to it.
        units: The same for each variable, but less for a column of small size. The fit goes on until the
            violations pass against these, so that an unscaled column is solved as well as any other.
        intercept_unit: Likewise for the intercepts.
        leak: How much of the intercept's gradient each variable would see if its column were not centred.
    """

    largest: Scalar
    units: Data  # (variables,)
    intercept_unit: Scalar
    leak: Data

    @staticmethod
    def of(gradient: Floats, noise: float, eps: float, columns: Columns) -> "ColumnGauge":
        """`noise` is the size below which a gradient entry of a standardised column is only rounding."""
        size, leak = (np.repeat(a, len(gradient) // len(a)) for a in (columns.size, abs(columns.centre) * columns.gain))
        largest, per_size = float(np.max(abs(gradient))), float(np.max(abs(gradient) / size))
        if not per_size > noise:  # nothing is left to explain
            per_size = noise * min(1e12, 1 / eps) or 1.0
            largest = size.max() * per_size
        intercept_unit = np.clip(largest, per_size / 100, per_size)
        return ColumnGauge(largest, np.minimum(largest, size * per_size), intercept_unit, np.minimum(leak, 1e3 * size))

    def measure(
        self, violations: Data, pulls: Data, variables: np.ndarray | slice = slice(None)
    ) -> tuple[Array, Array]:
        """The residual to report, and the stricter one that decides. On NumPy or JAX arrays.

        `violations` belong to `variables`, the others having none; `pulls` are the intercepts' gradients.
        """
        xp = namespace(violations)
        pull = xp.abs(pulls).max(axis=-1)
        total = xp.abs(violations) + self.leak[variables] * pull[..., None]

        def against(units: Data | Scalar, all_units: Data | Scalar) -> Array:
            leaked = xp.maximum(1 / self.intercept_unit, (self.leak / all_units).max())
            return xp.maximum((total / units).max(axis=-1, initial=0), pull * leaked)

        return against(self.largest, self.largest), against(self.units[variables], self.units)

"""What the residual of `fit_path` is measured against, and its evaluation over all columns."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..problem.module import Array, Module
from .columns import Columns


class Yardstick(Module):
    """The scales of a fit, from the gradient at its null model.

    Attributes:
        largest: The largest entry of that gradient. The reported residual is relative to it.
        units: The same for each variable, but less for a column of small size. The fit goes on until the
            violations pass against these, so that an unscaled column is solved as well as any other.
        intercept_unit: Likewise for the intercepts.
        leak: How much of the intercept's gradient each variable would see if its column were not centred.
    """

    largest: Array
    units: Array
    intercept_unit: Array
    leak: Array

    @staticmethod
    def of(gradient: np.ndarray, noise: float, eps: float, columns: Columns) -> "Yardstick":
        """`noise` is the size below which a gradient entry of a standardised column is only rounding."""
        size, leak = (np.repeat(a, len(gradient) // len(a)) for a in (columns.size, abs(columns.centre) * columns.gain))
        largest, per_size = np.max(abs(gradient)), np.max(abs(gradient) / size)
        if not per_size > noise:  # nothing is left to explain
            per_size = noise * min(1e12, 1 / eps) or 1.0
            largest = size.max() * per_size
        intercept_unit = np.clip(largest, per_size / 100, per_size)
        return Yardstick(largest, np.minimum(largest, size * per_size), intercept_unit, np.minimum(leak, 1e3 * size))

    def measure(self, violations: Array, pulls: Array, variables: Array = slice(None)) -> tuple[Array, Array]:
        """The residual to report, and the stricter one that decides. On NumPy or JAX arrays.

        `violations` belong to `variables`, the others having none; `pulls` are the intercepts' gradients.
        """
        xp: Any = jnp if isinstance(violations, jax.Array) else np
        pull = abs(pulls).max(axis=-1)
        total = abs(violations) + self.leak[variables] * pull[..., None]

        def against(units: Array, all_units: Array) -> Array:
            leaked = xp.maximum(1 / self.intercept_unit, (self.leak / all_units).max())
            return xp.maximum((total / units).max(axis=-1, initial=0), pull * leaked)

        return against(self.largest, self.largest), against(self.units[variables], self.units)


@dataclass
class Outcome:
    """The fits of a path, in the solver's units and from the largest lambda to the smallest."""

    coef: np.ndarray  # (lambdas, variables)
    intercept: np.ndarray  # (lambdas, outputs)
    objective: np.ndarray
    loss: np.ndarray
    residual: np.ndarray
    n_iter: np.ndarray
    status: np.ndarray

    @classmethod
    def empty(cls, n_lams: int, n_variables: int, n_outputs: int) -> Self:
        numbers, counts = np.full((3, n_lams), np.nan), np.full((2, n_lams), -1, np.int32)
        return cls(np.zeros((n_lams, n_variables)), np.zeros((n_lams, n_outputs)), *numbers, *counts)

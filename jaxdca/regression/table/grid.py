"""From the null model to the scales of the residual and the grid of lambdas."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...problem.constraints import Box
from ...problem.penalties.penalty import LEAST_L1_RATIO
from ...solver.certificate import least_slope
from ...tracing.types import Floats
from .columns import Columns
from .inputs import Inputs
from .scales import FitScales

NULL_MAX_ITER = 10_000  # The null model has its own limit, since every lambda depends on it.


def entry_lams(inputs: Inputs, box: Box | None, gradient: Floats) -> np.ndarray:
    """Return for each variable at 0, the value of `l1_ratio * lam` below which it would move. Infinite if free."""
    if box is not None:
        gradient = np.where(((box.lower >= 0) & (gradient > 0)) | ((box.upper <= 0) & (gradient < 0)), 0, gradient)
    lams = inputs.options.penalty.entry_lams(gradient)
    factor = inputs.options.penalty.factor
    return lams if factor is None else np.divide(lams, factor, out=np.full_like(lams, np.inf), where=factor > 0)


def free_variables(inputs: Inputs) -> np.ndarray:
    return np.isinf(entry_lams(inputs, None, np.zeros(inputs.data.n_variables)))


def tolerance_per_lam(inputs: Inputs, units: Floats) -> float:
    """Return the residual that the penalty's slope allows at a lambda of 1. See `Scales.tolerance`."""
    if inputs.options.tol_was_given:
        return np.inf
    slopes = inputs.options.penalty.l1_ratio / entry_lams(inputs, None, np.ones(inputs.data.n_variables))
    return inputs.options.slope_share * float(least_slope(slopes * np.isfinite(units), units))


@dataclass(frozen=True)
class Null:
    """The model with only the intercept and the free columns."""

    gradient: Floats
    scales: FitScales
    noise: float

    def slope_share(self, inputs: Inputs) -> float:
        """Return that of the inputs, unless nothing is left to explain. Then lambda_max itself is only rounding."""
        is_explained = np.max(abs(self.gradient)) <= null_tol(inputs) * self.scales.largest
        return np.inf if is_explained else inputs.options.slope_share

    def lam_max(self, inputs: Inputs, columns: Columns) -> float:
        lams = entry_lams(inputs, columns.box(inputs), self.gradient)
        largest = np.max(lams, where=np.isfinite(lams), initial=0.0)
        # A pure ridge has no lambda at which everything is 0, so its grid starts where glmnet's does.
        return float((largest or self.scales.largest) / max(inputs.options.penalty.l1_ratio, LEAST_L1_RATIO))


Refit = Callable[[np.ndarray, list[FitScales], float], list[np.ndarray]]


def fit_nulls(inputs: Inputs, columns: list[Columns], gradients: list[np.ndarray], refit: Refit) -> list[Null]:
    """Fit the null models of some weightings of the rows, from the `gradients` at their first guesses.

    `refit(movable, scales, tol)` solves for the intercepts and the variables of the mask `movable`, and
    returns the new gradients.
    """

    def scales() -> list[FitScales]:
        eps = float(np.finfo(inputs.data.dtype).eps)
        return [FitScales.of(g, noise, eps, c) for g, c in zip(gradients, columns, strict=True)]

    free = free_variables(inputs)
    noise = gradient_noise(inputs)
    tol = null_tol(inputs)
    data = inputs.data
    if data.fit_intercept and not (inputs.options.allows_zero and data.response.null_intercept(data.weights)[1]):
        for _ in range(2):  # The first pass is measured against the gradient at a guess.
            gradients = refit(np.zeros_like(free), scales(), tol)
    plain = scales()
    if not free.any():
        return [Null(*pair, noise) for pair in zip(gradients, plain, strict=True)]
    gradients = refit(free, plain, tol)
    # Where the free columns explain everything, what gradient is left is no scale to measure by.
    return [
        Null(g, new if 1e-3 * old.largest < new.largest < old.largest else old, noise)
        for g, new, old in zip(gradients, scales(), plain, strict=True)
    ]


def null_tol(inputs: Inputs) -> float:
    return max(min(inputs.options.tol, 1e-6) / 1000, 30 * float(np.finfo(inputs.data.dtype).eps))


def gradient_noise(inputs: Inputs) -> float:
    """Return the size below which the gradient of a standardised column is only rounding."""
    b = inputs.data.response.b
    loss = inputs.data.response.loss
    spread = np.std(b, axis=0 if loss.quadratic else None).max()
    gain = loss.slope_per_error(np.asarray(b.mean()))
    in_y, in_X = np.minimum(gain * np.array([spread + 1e-2 * np.max(abs(b)), spread]), loss.steepest())
    return float(max(100 * np.finfo(float).eps * in_y, np.finfo(inputs.data.dtype).eps * in_X))

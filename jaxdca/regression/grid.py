"""From the null model to the yardstick of the residual and the grid of lambdas."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..problem.constraints import Box
from .certificate import Yardstick
from .columns import Columns
from .inputs import Inputs


def entry_lams(inputs: Inputs, box: Box | None, gradient: np.ndarray) -> np.ndarray:
    """For each variable at 0, the value of `l1_ratio * lam` below which it would move. Infinite if free."""
    if box is not None:
        gradient = np.where(((box.lower >= 0) & (gradient > 0)) | ((box.upper <= 0) & (gradient < 0)), 0, gradient)
    lams, factor = inputs.penalty.entry_lams(gradient), inputs.penalty.factor
    return lams if factor is None else np.divide(lams, factor, out=np.full_like(lams, np.inf), where=factor > 0)


def free_variables(inputs: Inputs) -> np.ndarray:
    return np.isinf(entry_lams(inputs, None, np.zeros(inputs.n_variables)))


@dataclass(frozen=True)
class Null:
    """The model with only the intercept and the free columns."""

    gradient: np.ndarray
    yardstick: Yardstick
    noise: float

    def lam_max(self, inputs: Inputs, columns: Columns) -> float:
        lams = entry_lams(inputs, columns.box(inputs), self.gradient)
        largest = np.max(lams, where=np.isfinite(lams), initial=0.0)
        # A pure ridge has no lambda at which everything is 0, so its grid starts where glmnet's does.
        return float((largest or self.yardstick.largest) / max(inputs.penalty.l1_ratio, 1e-3))


Refit = Callable[[np.ndarray, list[Yardstick], float], list[np.ndarray]]


def fit_nulls(
    inputs: Inputs, columns: list[Columns], gradients: list[np.ndarray], noise: float, refit: Refit
) -> list[Null]:
    """Fit the null models of some weightings of the rows, from the `gradients` at their first guesses.

    `refit(movable, yardsticks, tol)` solves for the intercepts and the variables of the mask `movable`, and
    returns the new gradients.
    """

    def yardsticks() -> list[Yardstick]:
        return [
            Yardstick.of(g, noise, float(np.finfo(inputs.dtype).eps), c)
            for g, c in zip(gradients, columns, strict=True)
        ]

    free, response = free_variables(inputs), inputs.response
    tol = max(min(inputs.tol, 1e-6) / 1000, 30 * float(np.finfo(inputs.dtype).eps))
    at_zero = inputs.box is None or np.all((inputs.box.lower <= 0) & (inputs.box.upper >= 0))
    closed_form = response.name in ("squared", "poisson") or (
        response.classes is not None and response.loss.offset is None
    )
    if inputs.fit_intercept and not (closed_form and at_zero):
        for _ in range(2):  # the first pass is measured against the gradient at a guess
            gradients = refit(np.zeros_like(free), yardsticks(), tol)
    plain = yardsticks()
    if not free.any():
        return [Null(*pair, noise) for pair in zip(gradients, plain, strict=True)]
    gradients = refit(free, plain, tol)
    # Where the free columns explain everything, what gradient is left is no scale to measure by.
    return [
        Null(g, new if 1e-3 * old.largest < new.largest < old.largest else old, noise)
        for g, new, old in zip(gradients, yardsticks(), plain, strict=True)
    ]


def gradient_noise(inputs: Inputs) -> float:
    """The size below which the gradient of a standardised column is only rounding."""
    b, most = inputs.response.loss.b, getattr(inputs.response.loss, "delta", np.inf)
    in_y, in_X = min(np.std(b) + 1e-2 * np.max(abs(b)), most), min(np.std(b), most)
    return float(max(100 * np.finfo(float).eps * in_y, np.finfo(inputs.dtype).eps * in_X))


def choose_lams(inputs: Inputs, null: Null, columns: Columns) -> np.ndarray:
    if inputs.lams is not None:
        return inputs.lams
    # The ratio does not depend on the number of rows, so that weights and repeated rows give one grid.
    return null.lam_max(inputs, columns) * np.geomspace(1, inputs.lam_ratio or 0.01, inputs.n_lams)

"""Forward selection for a stack of targets at once. A step costs one product of X with the whole stack."""

from typing import NamedTuple

import numpy as np

from ...tracing.types import Floats
from .basis import DETERMINED, Basis, dots


class Targets(NamedTuple):
    """What is to be explained, by columns that join those of a basis.

    Attributes:
        residuals: What the columns so far have left.
        slopes: The Hessian times that, which is the gradient of the weighted sum of squares.
        column: The column that may not explain the target, or -1.
        withheld: If the target is in the basis, the unit vector of the basis that only it spans. Otherwise 0.
    """

    residuals: Floats
    slopes: Floats
    column: np.ndarray
    withheld: Floats


def select_forward(
    basis: Basis,
    targets: Targets,
    threshold: float,
    most: int,
    least_share: float = 0.0,
    design_effect: Floats | float = 1.0,
) -> tuple[Floats, np.ndarray]:
    """Return the residuals of the targets, and the columns (targets, `most`) that each has taken, padded with -1.

    The column that explains most enters, as long as its squared t-statistic over its `design_effect` is above the
    `threshold`. It must also explain `least_share` of the target.
    """
    at = basis.at
    sample = at.sample
    residuals = targets.residuals.copy()
    taken = np.full((len(residuals), most), -1)
    if len(basis.columns) == len(sample.live):
        return residuals, taken

    # These arrays lose the rows of the targets that have finished.
    going = np.arange(len(residuals))
    slopes = targets.slopes.copy()
    withheld = targets.withheld
    withheld_images = at.hessian_times(withheld)
    products = sample.products(slopes)
    squares = np.tile(basis.squares, (len(going), 1))
    is_member = withheld.any(axis=1)
    squares[is_member] += sample.products(withheld_images[is_member]) ** 2
    squares[targets.column >= 0, targets.column[targets.column >= 0]] = 0
    vectors = np.zeros((len(going), most, residuals.shape[1]))  # Only the part that is written takes memory.
    rounding = DETERMINED**2 * at.dispersion(slopes)

    for step in range(most):
        gains = products**2 / np.where(squares > basis.floor, squares * design_effect, np.inf)
        best = np.argmax(gains, axis=1)
        gain = gains[np.arange(len(going)), best]
        rows_left = max(1 - (len(basis.columns) + step) / sample.count(), 0.5)
        noise = at.dispersion(slopes) / rows_left
        enters = (gain > threshold * noise) & (gain > least_share * dots(residuals[going], slopes))
        enters &= noise > rounding[going]
        if not enters.any():
            break
        kept: tuple[np.ndarray, ...] = going, best, slopes, withheld, withheld_images, products, squares
        going, best, slopes, withheld, withheld_images, products, squares = (array[enters] for array in kept)
        vectors[: len(going), :step] = vectors[: len(enters), :step][enters]
        earlier = vectors[: len(going), :step]

        columns = sample.design.dense(best)
        new = basis.residuals(columns) + dots(columns, withheld_images)[:, None] * withheld
        new -= (at.hessian_times(new)[:, None] @ earlier.mT @ earlier)[:, 0]
        image = at.hessian_times(new)
        size = np.sqrt(np.maximum(dots(new, image), basis.floor[best]))[:, None]
        new /= size
        image /= size
        along = dots(new, slopes)[:, None]
        residuals[going] -= along * new
        slopes -= along * image
        with_columns = sample.products(image)
        products -= along * with_columns
        squares -= with_columns**2
        squares[np.arange(len(going)), best] = 0
        vectors[: len(going), step] = new
        taken[going, step] = best
    return residuals, taken

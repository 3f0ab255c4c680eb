"""For each column of interest, the direction whose score is insensitive to the coefficients of its controls."""

from typing import NamedTuple

import numpy as np

from ...tracing.types import Floats
from .basis import Basis, dots
from .forward import Targets, select_forward

_MOST_OWN = 50  # A column of interest adds at most this many controls.
_LEAST_SHARE = 0.01  # Each must explain this much of it. Sparse columns that share one row are significant by far less.
_MATTERS = 4.0  # From this squared t-statistic on, those controls are taken to matter to y.


class Directions(NamedTuple):
    """One for each column.

    Attributes:
        residuals: What all its controls leave of the column.
        residual_squares: The weighted sum of squares of that, which is the curvature along it.
        vectors: The direction, which lies between the column and its residual.
        squares: The curvature along it.
        coef_per_step: The change in the column's coefficient that a step of 1 along it stands for.
    """

    residuals: Floats
    residual_squares: Floats
    vectors: Floats
    squares: Floats
    coef_per_step: Floats


def directions_of(basis: Basis, columns: np.ndarray) -> Directions:
    """Select each column's own controls beside those of the basis, and take them out of it.

    As a lasso would, the column keeps as much of what they explain as is not significant. That shortens its interval,
    and costs little bias if they matter little to y. So it keeps nothing if together they do matter, or if it is in the
    basis, where it may be standing in for one of them.
    """
    at = basis.at
    sample = at.sample
    targets = _as_targets(basis, columns)
    most = int(np.clip(min(sample.count() - len(basis.columns), sample.n_units) / 4, 1, _MOST_OWN))
    threshold = sample.threshold(1)
    residuals = select_forward(basis, targets, threshold, most, _LEAST_SHARE)[0]
    slopes = at.hessian_times(residuals)
    unexplained = dots(residuals, slopes)
    explained = np.maximum(dots(targets.residuals, targets.slopes) - unexplained, 0)
    with np.errstate(all="ignore"):
        share = unexplained / (unexplained + explained)
        # This is the score test of the column's own controls, in a model that has the column.
        score = (residuals - share[:, None] * targets.residuals) @ at.slopes
        are_insignificant = score**2 < _MATTERS * unexplained * (1 - share) * at.dispersion(at.slopes)
        kept = np.minimum(np.sqrt(threshold * at.dispersion(slopes) / explained), 1)
        kept = np.where(are_insignificant & ~targets.withheld.any(axis=1), kept, 0)
        squares = unexplained + kept**2 * explained
        vectors = residuals + kept[:, None] * (targets.residuals - residuals)
        return Directions(residuals, unexplained, vectors, squares, squares / (unexplained + kept * explained))


def _as_targets(basis: Basis, columns: np.ndarray) -> Targets:
    """Return what the other columns of the basis leave of each column."""
    residuals = basis.residuals(basis.at.sample.design.dense(columns))
    is_member, own = basis.own_parts(columns)
    residuals[is_member] = own
    slopes = basis.at.hessian_times(residuals)
    withheld = np.zeros_like(residuals)
    withheld[is_member] = own / np.sqrt(dots(own, slopes[is_member]))[:, None]
    return Targets(residuals, slopes, columns, withheld)

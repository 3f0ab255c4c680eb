"""The columns whose coefficient the data does not pin down."""

import numpy as np
import scipy.linalg

from ...tracing.types import Floats
from .basis import DETERMINED, dots, gram_of, pivoted
from .controls import MOST_DENSE, Refit
from .expansion import Expansion
from .sample import Sample

_WIDEST = 1000  # At most this many neighbouring columns are searched together.
_FEW_COLUMNS = 10  # A dependence among so few columns is never put down to a lack of rows.
_RUNNING = 0.1  # At a finite optimum, a further Newton step moves no predictor this far.
_FLAT = 1e3  # A coefficient that runs off has lost this factor of its curvature when the solver stops.


def determined_by_neighbours(null: Expansion, columns: np.ndarray) -> np.ndarray:
    """Return whether each column is an exact combination of those near it in the table.

    Forward selection can miss that, since it may take many columns that each explain little, as a full set of
    indicators does. All columns are searched at once if they are well fewer than the rows.
    """
    sample = null.sample
    live = sample.live
    width = int(max(min(0.75 * np.count_nonzero(null.curvature), MOST_DENSE / len(null.u), _WIDEST), 2))
    found = np.zeros(len(columns), bool)
    for first in range(0, max(len(live) - width // 2, 1), width // 2):
        window = live[first : first + width]
        if np.isin(columns, window).any():
            found |= np.isin(columns, window[_in_a_dependence(gram_of(null, window))])
    return found


def _in_a_dependence(gram: np.ndarray) -> np.ndarray:
    """Return the places of the columns that take part in a linear dependence."""
    order, factor = pivoted(gram)
    rank = len(factor)
    needs = abs(scipy.linalg.solve_triangular(factor[:, :rank], factor[:, rank:])) > 1e-6
    # Columns that are constant within subjects fill their space once they outnumber those. Then many dependences need
    # the same columns. That is the ordinary case of more columns than rows, which selection resolves.
    shared = needs.T.astype(float) @ needs
    sizes = np.diag(shared)
    is_alike = shared >= 0.9 * np.maximum.outer(sizes, sizes)
    is_genuine = (sizes <= _FEW_COLUMNS) | (is_alike.sum(axis=1) == 1)
    return order[np.append(needs[:, is_genuine].any(axis=1), is_genuine)]


def runs_off(fit: Refit, directions: Floats, squares: Floats) -> np.ndarray:
    """Return whether the fit has no finite optimum along each direction, whose curvature there is `squares`."""
    at = fit.basis.at
    data = at.sample.data
    if not data.response.loss.has_ratios:
        return np.zeros(len(squares), bool)
    step = (fit.basis.vectors @ at.slopes) @ fit.basis.vectors
    if abs(step[data.weights > 0]).max() < _RUNNING:
        return np.zeros(len(squares), bool)
    at_null = fit.null.centred(directions)
    at_null = dots(at_null, fit.null.hessian_times(at_null))
    return at_null > np.maximum(_FLAT * squares, DETERMINED * fit.null.curvature.sum())


def separates_alone(sample: Sample, columns: np.ndarray) -> np.ndarray:
    """Return whether the loss falls for ever along each column, as it does for a level without events."""
    response = sample.data.response
    has_weight = sample.data.weights > 0
    if not response.loss.has_ratios:
        return np.zeros(len(columns), bool)
    cannot_fall = has_weight & (response.b > 0)
    cannot_rise = has_weight & (True if response.classes is None else response.b < 1)
    stack = sample.design.dense(columns)

    def separates(stack: np.ndarray) -> np.ndarray:
        highest = stack[:, cannot_rise].max(axis=1, initial=-np.inf)
        lowest = stack[:, cannot_fall].min(axis=1, initial=np.inf)
        return highest <= lowest if sample.data.centres else (highest <= 0) & (lowest >= 0)

    return separates(stack) | separates(-stack)

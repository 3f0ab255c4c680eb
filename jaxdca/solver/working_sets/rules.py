"""The decisions of a search: which variables to hold, whether to keep a step, what to expect, and when to stop.

Each is a pure function of NumPy or JAX arrays, whose last axis runs over the variables.
"""

import numpy as np

from ...tracing.types import Data, Scalar, namespace
from . import settings

_MOST = 1e30  # the greatest urgency of a variable at 0


def urgency(pull: Data, level: Data | Scalar, violates: Data, nonzero: Data) -> Data:
    """Rank variables by the `pull` of the loss over the penalty's `level`. Violators go before, and non-zeros first."""
    xp = namespace(pull)
    share = xp.fmin(pull * (1 / level), _MOST)
    return xp.where(nonzero, np.inf, xp.where(violates, xp.maximum(share, 1) + 1, share))


def slots_wanted(urgencies: Data, n_free: int, least_growth: int) -> tuple[Data, Data]:
    """Return the size of the support, and that of a set which also holds what is due.

    It grows by steps, so that a long jump in lambda does not take in every column.
    """
    xp = namespace(urgencies)
    held, due = (xp.sum(urgencies > bar, axis=-1, dtype=np.int32) + n_free for bar in (_MOST, settings.SOON))
    return held, xp.minimum(due, held + xp.maximum(held // settings.GROWTH, least_growth))


def accepts(objective: Data, before: Data, terms: Data) -> tuple[Data, Data]:
    """Return whether a step is kept, and whether it gained more than the rounding of `terms` of that size."""
    rounding = 30 * np.finfo(objective.dtype).eps * (terms + abs(before))
    return objective <= before + rounding, objective < before - rounding


def next_damping(damping: Data, kept: Data, shown: Data) -> Data:
    """Lower the damping after a step that was kept, or raise it towards the curvature that the loss has `shown`."""
    xp = namespace(damping)
    least = xp.maximum(settings.DAMPING_UP * damping, settings.LEAST_DAMPING)
    most = settings.DAMPING_LEAP * xp.maximum(damping, settings.FIRST_DAMPING)
    return xp.where(kept, damping / settings.DAMPING_DOWN, xp.maximum(least, xp.fmin(shown, most)))


def rate_of_change(last: Data, before: Data, last_lam: Data, lam_before: Data) -> Data:
    """Return the slope in lambda with which to predict a convex path. It is 0 unless lambda has fallen."""
    xp = namespace(last)
    fell = lam_before > last_lam
    return xp.where(fell, 1 / xp.where(fell, last_lam - lam_before, 1), 0) * (last - before)


def residual(excess: Data, gradient: Data) -> Data:
    """Return the largest `excess`. A bound can hide a gradient that is not finite, so that gives infinity."""
    xp = namespace(excess)
    return xp.where(xp.isfinite(xp.sum(gradient, axis=-1)), xp.max(excess, axis=-1), np.inf)


def certifies(residual: Data, objective: Data, tol: Data | Scalar) -> Data:
    return (residual <= tol) & namespace(objective).isfinite(objective)

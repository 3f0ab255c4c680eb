"""The decisions of a search: which variables to hold, whether to keep a step, what to expect, and when to stop.

Each is a pure function of NumPy or JAX arrays, whose last axis runs over the variables.
"""

from typing import TypeVar

import numpy as np

from ...tracing.types import Array, Scalar, namespace
from . import settings

Values = TypeVar("Values", Array, np.ndarray)

_MOST = 1e30  # the greatest urgency of a variable at 0


def urgency(pull: Values, level: Scalar, violates: Values, nonzero: Values) -> Values:
    """Rank variables by the `pull` of the loss over the penalty's `level`. Violators go before, and non-zeros first."""
    xp = namespace(pull)
    share = xp.fmin(pull * (1 / level), _MOST)
    return xp.where(nonzero, np.inf, xp.where(violates, xp.maximum(share, 1) + 1, share))


def slots_wanted(urgencies: Values, n_free: int, least_growth: int) -> tuple[Values, Values]:
    """Return the size of the support, and that of a set which also holds what is due.

    It grows by steps, so that a long jump in lambda does not take in every column.
    """
    xp = namespace(urgencies)
    held, due = (xp.sum(urgencies > bar, axis=-1, dtype=np.int32) + n_free for bar in (_MOST, settings.SOON))
    return held, xp.minimum(due, held + xp.maximum(held // settings.GROWTH, least_growth))


def accepts(objective: Values, before: Values, terms: Values) -> tuple[Values, Values]:
    """Return whether a step is kept, and whether it gained more than the rounding of `terms` of that size."""
    rounding = 30 * np.finfo(objective.dtype).eps * (terms + abs(before))
    return objective <= before + rounding, objective < before - rounding


def next_damping(damping: Values, kept: Values, shown: Values) -> Values:
    """Lower the damping after a step that was kept, or raise it towards the curvature that the loss has `shown`."""
    xp = namespace(damping)
    least = xp.maximum(settings.DAMPING_UP * damping, settings.LEAST_DAMPING)
    most = settings.DAMPING_LEAP * xp.maximum(damping, settings.FIRST_DAMPING)
    return xp.where(kept, damping / settings.DAMPING_DOWN, xp.maximum(least, xp.fmin(shown, most)))


def rate_of_change(last: Values, before: Values, last_lam: Values, lam_before: Values) -> Values:
    """Return the slope in lambda with which to predict a convex path. It is 0 unless lambda has fallen."""
    xp = namespace(last)
    fell = lam_before > last_lam
    return xp.where(fell, 1 / xp.where(fell, last_lam - lam_before, 1), 0) * (last - before)


def residual(excess: Values, gradient: Values) -> Values:
    """Return the largest `excess`. A bound can hide a gradient that is not finite, so that gives infinity."""
    xp = namespace(excess)
    return xp.where(xp.isfinite(xp.sum(gradient, axis=-1)), xp.max(excess, axis=-1), np.inf)


def certifies(residual: Values, objective: Values, tol: Scalar) -> Values:
    return (residual <= tol) & namespace(objective).isfinite(objective)

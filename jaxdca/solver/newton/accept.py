"""Accepting or rejecting the step of a round, and Levenberg-Marquardt damping.

A step is accepted if the objective does not rise. There is no line search: a rejected step raises the damping, which
shortens the next one. Each function works on one search, or entry by entry on arrays of several.
"""

from typing import Any, NamedTuple

import numpy as np

from ...tracing.types import Data, Either, Scalar, namespace
from . import settings


class Progress(NamedTuple):
    """How a search stands after its last accepted step."""

    objective: Any
    residual: Any
    damping: Any  # This is for the next step.
    best: Any = np.inf  # This is the least residual so far.
    idle: Any = 0  # This counts the accepted steps since the last one that made progress.


def first_damping(strictly_convex: bool, distance: Scalar = 1.0) -> Scalar:
    """Return the damping of a first step. Where the Hessian may be singular, an undamped model can be unbounded.

    `distance` is the residual to expect at the start. A start near the solution needs less caution.
    """
    return 0.0 if strictly_convex else settings.FIRST_DAMPING * min(distance, 1.0)


def model_damping(damping: Either, quadratic: bool) -> Either:
    """Return the damping to put into a model. A loss that may be flat always gets a trace of it."""
    return damping if quadratic else damping + settings.LEAST_DAMPING / 1000


def rounding_error(objective: Any, terms: Data | float, eps: float) -> Any:
    """Return how far off an objective may be, if the loss is a sum of `terms` of that total size."""
    return 30 * eps * (terms + abs(objective))


def descends(old: Progress, objective: Either, residual: Either, error: Data | float) -> Either:
    """Return whether a step to this objective and residual is to be accepted."""
    return namespace(objective).isfinite(objective + residual) & (objective <= old.objective + error)


def shown_curvature(rise: Scalar, gradient: Data, step: Data, curvature: Data) -> Any:
    """Return the curvature that the loss showed along a `step`, over which it changed by `rise`, as a damping."""
    return (rise - (gradient * step).sum()) / (curvature * step**2).sum()


def after_step(
    old: Progress, accepted: Either, objective: Either, residual: Either, error: Data | float, shown: Data
) -> Progress:
    """Return the progress after a step. If it was rejected, the damping rises towards the curvature it has `shown`."""
    xp = namespace(objective)
    gains = (objective < old.objective - error) | (residual < settings.PROGRESS * old.best)
    # Were it to rise as it falls, the same step could be rejected in every other round.
    least = xp.maximum(2 * settings.DAMPING_FACTOR * old.damping, settings.LEAST_DAMPING)
    most = settings.DAMPING_LEAP * xp.maximum(old.damping, settings.FIRST_DAMPING)
    return Progress(
        objective=xp.where(accepted, objective, old.objective),
        residual=xp.where(accepted, residual, old.residual),
        damping=xp.where(accepted, old.damping / settings.DAMPING_FACTOR, xp.maximum(least, xp.fmin(shown, most))),
        best=xp.where(accepted & gains, xp.minimum(old.best, residual), old.best),
        idle=xp.where(accepted, xp.where(gains, 0, old.idle + 1), old.idle),
    )


def has_stalled(progress: Progress, eps: float) -> Any:
    """Return whether steps have stopped gaining anything, or have failed although they were damped to nothing."""
    return (progress.idle >= settings.PATIENCE) | (progress.damping > eps**-2)

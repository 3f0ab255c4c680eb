"""Warm starts along a path: extrapolation in lambda, and waypoints for a nonconvex penalty."""

from typing import Any

import numpy as np

from ...problem.losses.loss import Loss
from ...problem.penalties.penalty import Penalty
from ...tracing.arrays import ceil_div
from ...tracing.types import Data, Either, Floats, Scalar, namespace
from . import settings


def goes_in_order(loss: Loss, penalty: Penalty) -> bool:
    """Return whether each lambda of a path must wait for the one before, and the path is taken to have no trend.

    Order decides which minimum a nonconvex path finds. It costs little if the loss is its own model, but otherwise
    several rounds for each lambda. A penalty that `starts_convex` is spared those, since it has other starts.
    """
    return not penalty.convex and (loss.quadratic or not penalty.starts_convex)


def step_ratio(lam: Either | float, last: Data | float, before: Data | float) -> Either:
    """Return the way from `last` down to `lam`, as a multiple of the step from `before` down to `last`.

    It is 0 if there was no such step.
    """
    xp = namespace(lam, last, before)
    fell = before > last
    ratio = xp.where(fell, (last - lam) / xp.where(fell, before - last, 1), 0)
    return xp.minimum(ratio, _furthest())


def extrapolate(last: Either, change: Data, ratio: Data | float) -> Either:
    """Return the value to expect, given its `change` over the last step. A lasso's path is linear between kinks."""
    return last + ratio * change


def gradient_weights(lams: Floats, known: list[float]) -> Floats:
    """Return the weights that extrapolate fits at two or three `known` lambdas, with a row for each of `lams`.

    They are for the gradient together with the point that it belongs to. What a stale Hessian misses of the gradient
    is smooth across the kinks of the path, so three fits give a parabola in log lambda.
    """
    ratios = step_ratio(lams, known[-1], known[-2])
    weights = np.zeros((len(lams), len(known)))
    weights[:, -1] = 1 + ratios
    weights[:, -2] = -ratios
    if len(known) < 3 or not known[0] > known[1] > known[2] >= lams[-1] > 0:
        return weights
    a, b, c = np.log(known)
    t = np.log(lams)[:, None]
    with np.errstate(all="ignore"):
        parabola = (t - [b, a, a]) * (t - [c, c, b]) / [(a - b) * (a - c), (b - a) * (b - c), (c - a) * (c - b)]
    return np.where(abs(parabola[:, :1]) <= _furthest() ** 2, parabola, weights)


def _furthest() -> int:
    """Return the most steps by which a path is extrapolated. Going much further is worse than standing still."""
    return 2 * settings.WINDOW


def window_width(n_lams: int) -> int:
    """Return how many lambdas are to share a working set on a CPU, so that the last window needs little padding."""
    fewest = ceil_div(n_lams, settings.WINDOW)
    widths = [ceil_div(n_lams, n_windows) for n_windows in (fewest, fewest + 1)]
    return min(widths, key=lambda width: -n_lams % width)


def _is_short_jump(start: Data | float, lam: Data | float) -> Any:
    """Return whether a nonconvex fit may go from the lambda `start` down to `lam` without a waypoint."""
    return lam >= settings.LONGEST_JUMP * start


def nonconvex_width(lams: Floats, most: int) -> int:
    """Return the one width, up to `most`, at which every window of decreasing lambdas is within a short jump."""
    fitting = (width for width in range(most, 1, -1) if np.all(_is_short_jump(lams[:-width], lams[width:])))
    return next(fitting, 1)


def nonconvex_windows(lams: Floats, most: int) -> list[slice]:
    """Cut decreasing lambdas into windows of at `most` so many, whose fits may all start from the one before them.

    No lambda of a window is so far from that start that it would need a waypoint. The first lambda goes alone, as it
    did when the grid was placed.
    """
    windows = [slice(0, 1)]
    first = 1
    while first < len(lams):
        within_reach = _is_short_jump(lams[first - 1], lams[first : first + most])
        windows.append(slice(first, first + max(int(within_reach.sum()), 1)))
        first = windows[-1].stop
    return windows


def next_waypoint(at: Either | float, lam: Scalar, first: Scalar) -> Either:
    """Return the lambda to solve next on the way from `at` to `lam`, on a nonconvex path that began at `first`.

    A nonconvex fit that jumps to a much smaller lambda lands in a poor basin, so it goes there by steps.
    """
    xp = namespace(at, lam, first)
    is_far = settings.LONGEST_JUMP * at > xp.maximum(lam, settings.LAST_WAYPOINT * first)
    return xp.where(is_far, settings.WAYPOINT_RATIO * at, lam)


def waypoints(convex: bool, first: float, lams: Floats) -> tuple[list[float], list[int]]:
    """Return the lambdas to solve from `first` through the decreasing `lams`, and the place of each in those, or -1."""
    if convex:
        return lams.tolist(), list(range(len(lams)))
    along: list[float] = []
    places: list[int] = []
    for place, lam in enumerate(lams.tolist()):
        while not places or places[-1] != place:
            at = np.float64(along[-1] if along else first)
            along.append(float(next_waypoint(at, lam, first)))
            places.append(place if along[-1] == lam else -1)
    return along, places

"""The minimum of the loss along each of some directions.

One Newton step would do for a small move. But a large effect of a rare column is not always selected, and the loss is
far from quadratic on the way to it.
"""

from typing import NamedTuple

import numpy as np

from ...tracing.types import Floats
from .basis import dots
from .expansion import Expansion

_MOST_STEPS = 25
_LONGEST_STEP = 2.0  # No predictor moves further in one step, or an exponential could send it astray.
_CLOSE = 1e-6  # The search ends when no predictor moves further than this.


class Line(NamedTuple):
    """The loss at its minimum along each direction. `slopes` and `curvature` are those of an `Expansion`.

    Attributes:
        length: The multiple of the direction that leads there.
        squares: The curvature along the direction.
    """

    directions: Floats
    length: Floats
    squares: Floats
    slopes: Floats
    curvature: Floats


def search_lines(at: Expansion, directions: Floats, squares: Floats) -> Line:
    """`squares` is the curvature along each direction at the start."""
    reach = abs(directions[:, at.curvature > 0]).max(axis=1)
    share = squares / (directions**2 @ at.curvature)  # This is below 1 where the diagonal only bounds the Hessian.
    longest = np.inf if at.sample.data.response.loss.quadratic else _LONGEST_STEP
    length = np.zeros(len(directions))
    slopes: Floats = np.broadcast_to(at.slopes, directions.shape)
    curvature: Floats = np.broadcast_to(at.curvature, directions.shape)
    first = directions @ at.slopes
    for _ in range(_MOST_STEPS):
        step = np.nan_to_num(-(first + share * (dots(directions, slopes) - first)) / squares)
        if not np.any(abs(step) * reach > _CLOSE):
            return Line(directions, length + step, squares, slopes, curvature)
        length += step / np.maximum(abs(step) * reach / longest, 1)
        slopes, curvature = at.moved(length[:, None] * directions)
        squares = share * dots(directions**2, curvature)
    return Line(directions, length, squares, slopes, curvature)

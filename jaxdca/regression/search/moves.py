"""Starts that differ from a fit by one column: swapped, added or dropped, with the others refitted."""

from typing import NamedTuple

import numpy as np

from ...problem.constraints import Box
from ...tracing.types import Floats
from .settings import ADDITIONS
from .values import FITS


class Moves(NamedTuple):
    coef: Floats  # (moves, variables)
    intercept: Floats  # These are the changes.
    loss: Floats  # These are the changes, by the quadratic model.


def moves(x: Floats, gradient: Floats, hessian: Floats, intercepts: bool, box: Box | None) -> Moves:
    """Return the most promising moves of each kind, on some variables. In `hessian` the intercepts follow them.

    The refit takes the penalty as linear on the support, where it balances the gradient.
    """
    m = len(x)
    held = np.flatnonzero(x)
    free = np.flatnonzero(x == 0)
    follow = np.linalg.pinv(hessian[m:, m:], 1e-6, hermitian=True) @ hessian[m:, :m]
    if not intercepts:
        follow[:] = 0
    H = hessian[:m, :m] - hessian[:m, m:] @ follow
    floor = 1e-7 * H.diagonal() + 1e-12 * H.diagonal().max() + np.finfo(float).tiny
    inverse = np.linalg.inv(H[np.ix_(held, held)] + np.diag(floor[held]))
    cross = H[np.ix_(held, free)]
    weight = x[held] / inverse.diagonal()
    stand_in = inverse @ cross  # This is how the support imitates each free column.

    # Row i is after dropping the i-th of the support, and the last row after dropping none.
    lost = np.append(x[held] * weight / 2, 0)
    imitated = np.vstack([stand_in, np.zeros(len(free))])
    weight = np.append(weight, 0)
    pull = gradient[free] - weight[:, None] * imitated
    share = imitated / np.append(inverse.diagonal(), 1)[:, None]
    curvature = np.maximum(H.diagonal()[free] - np.sum(cross * stand_in, axis=0), floor[free]) + imitated * share
    value = -pull / curvature
    if box is not None:
        value = np.clip(value, box.lower[free], box.upper[free])
    change = lost[:, None] + value * (pull + curvature * value / 2)

    swaps = np.unravel_index(np.argsort(change[:-1], axis=None)[: FITS - 2 * ADDITIONS], change.shape)
    added = np.argsort(change[-1])[:ADDITIONS]
    dropped = np.argsort(lost[:-1])[:ADDITIONS]
    out = np.concatenate([swaps[0], np.full(len(added), len(held)), dropped])
    into = np.append(swaps[1], added)
    rows = np.arange(len(into))
    entering = value[out[: len(into)], into]
    step = np.zeros((len(out), m))
    amount = -weight[out]
    amount[rows] += entering * share[out[rows], into]
    step[:, held] = amount[:, None] * np.vstack([inverse, np.zeros(len(held))])[out]
    step[np.ix_(rows, held)] -= entering[:, None] * stand_in.T[into]
    step[rows, free[into]] = entering
    coef = x + step
    leaves = np.flatnonzero(out < len(held))
    coef[leaves, held[out[leaves]]] = 0
    coef = coef if box is None else np.clip(coef, box.lower, box.upper)
    step = coef - x
    return Moves(coef, -step @ follow.T, step @ gradient + np.sum(step @ H * step, axis=1) / 2)

"""Harrell's concordance of risks with survival times, in `n log n` time."""

import numpy as np

from ...problem.losses.times import Times
from ...tracing.types import Floats


def concordance(times: Times, strata: np.ndarray, weights: Floats, u: Floats) -> Floats:
    """Return for each column of `u` the share that it ranks rightly, of the pairs of an event and a row that outlives
    it.

    A pair lies within one stratum, and counts by the product of its weights. A tie in `u` counts half. Without pairs
    it is NaN.
    """
    n = len(weights)
    died = np.flatnonzero(times.event)
    start = np.full(n, -np.inf) if times.start is None else times.start
    # Backwards in time. At one time: rows that start there leave, censored rows join, events ask, and then they join.
    rows = np.concatenate([np.arange(n), np.arange(n), died])
    turn = np.concatenate([np.zeros(n), 1 + 2 * np.asarray(times.event), np.full(len(died), 2)])
    order = np.lexsort((turn, -np.concatenate([start, times.stop, times.stop[died]]), strata[rows]))
    rows = rows[order]
    turn = turn[order]
    change = weights[rows] * np.select([turn == 0, turn == 2], [-1, 0], 1)
    asks = np.where(turn == 2, weights[rows], 0)
    pairs = asks @ np.cumsum(change)
    if not pairs > 1e-12 * weights.sum() * asks.sum():
        return np.full(u.shape[1], np.nan)
    return np.array([_below(np.unique(each, return_inverse=True)[1][rows], change, asks) for each in u.T]) / pairs


def _below(ranks: np.ndarray, change: Floats, asks: Floats) -> float:
    """Return the sum over the `asks` of the changes before each that have a lower rank, and half of those with the
    same.

    Every row joins and leaves, so the changes of any set of ranks add up to 0, and one running sum serves all sets.
    """
    total = 0.0
    for bit in reversed(range(int(ranks.max()).bit_length())):
        high = (ranks >> bit) & 1 == 1
        total += (asks * high) @ np.cumsum(change * ~high)
        order = np.concatenate([np.flatnonzero(~high), np.flatnonzero(high)])  # Ranks that agree so far stay together.
        ranks = ranks[order]
        change = change[order]
        asks = asks[order]
    return float(total + asks @ np.cumsum(change) / 2)

"""Screening and the choice of the working set.

The set holds the support, then the variables that violate the optimality conditions, and then those that a strong rule
expects to do so soon. Screening can be wrong at no harm, since every round checks all variables.
"""

import numpy as np

from ...tracing.process import on_accelerator
from ...tracing.types import Data, Either, namespace
from . import settings


def priority(ratio: Either, violates: Data, nonzero: Data, blocks: Data | None = None) -> Either:
    """Rank the variables for a place in the working set. The support comes first, with an infinite priority.

    Args:
        ratio: The size of each gradient entry over the penalty's slope at 0.
        violates: Which variables are known to violate the optimality conditions.
        nonzero: Which variables are in the support.
        blocks: Which of the violators hold up the first of several lambdas. They go before the others, which could
            otherwise keep them out for good.
    """
    xp = namespace(ratio)
    rank = _squashed(xp.fmin(ratio, np.inf))
    rank = xp.where(violates, rank + 1, rank)
    if blocks is not None:
        rank = xp.where(blocks, rank + 1, rank)
    return xp.where(nonzero, np.inf, rank)


def _squashed(ratio: Either | float) -> Either | float:
    """Map a ratio to a number between 0 and 1, keeping the order."""
    return 1 - 1 / (1 + ratio)


def screen(priorities: Either) -> Either:
    """Return which variables are candidates for the working set."""
    return priorities > _squashed(settings.SCREENING)


def set_size(priorities: Either, n_free: int, least_growth: int) -> tuple[Either, Either]:
    """Return the size of the support and that of the working set. Both include `n_free` unpenalised variables.

    The set grows by steps, so that a long jump in lambda does not take in every column.
    """
    xp = namespace(priorities)
    support = (priorities == np.inf).sum(dtype=np.int32) + n_free
    growth = xp.maximum((settings.GROWTH * support.astype(np.float32)).astype(np.int32), least_growth)
    return support, xp.minimum(screen(priorities).sum(dtype=np.int32) + n_free, support + growth)


def expected_size(rows: int, largest: int | None = None) -> float:
    """Return the number of slots that a path on so many rows is likely to need at most."""
    return min(settings.SUPPORT_PER_ROW * rows + 2 * settings.SMALLEST_SET, largest or settings.LARGEST_SET)


def largest_traced_set() -> int:
    """Return the most slots on JAX's default device. An accelerator needs more, since its windows are wider."""
    return 2 * settings.LARGEST_SET if on_accelerator() else settings.LARGEST_SET

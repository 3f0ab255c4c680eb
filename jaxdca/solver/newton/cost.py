"""What the parts of a round cost, and when a Hessian is worth renewing.

A price is in multiply-adds of a large matrix product. Work is in entries of a Gram matrix that multiplies one vector.
"""

import math

from ...tracing.types import Data
from . import settings


def gradient_price(entries: float, rows: float) -> float:
    """Return the price of one gradient, on a dense matrix with so many entries and rows."""
    return settings.ENTRY_PRICE * entries + settings.ROW_PRICE * rows


def hessian_price(rows: float, size: int) -> float:
    """Return the price of the Hessian among so many dense columns."""
    return rows * size * (size + settings.GATHER_PRICE)


def affordable_size(rows: float, price: float) -> float:
    """Return the number of columns whose Hessian has that price."""
    return math.sqrt(price / rows + settings.GATHER_PRICE**2 / 4) - settings.GATHER_PRICE / 2


def gradients_in_a_round(n_lams: int) -> int:
    """Return how many gradients a round is worth. Reading the matrix once for all its lambdas counts as one more."""
    return n_lams + 1


def block_work(vectors: int) -> float:
    """Return the time of a product with several vectors at once, as a multiple of that with one."""
    return 1 + (vectors - 1) / 4


def pass_work(n_bytes: float, vectors: float) -> float:
    """Return the work of NumPy's product of a dense matrix with some vectors. It waits for memory up to a dozen."""
    return n_bytes * (0.7 + vectors / 20)


def column_work(entries: float, outputs: int) -> float:
    """Return the work of multiplying by columns with so many dense entries, and back."""
    return settings.COLUMN_WORK * entries * block_work(outputs)


def numbers_in_a_lane(predictors: int, variables: int) -> int:
    """Return how many numbers a compiled program holds for one lambda, as read off some that were compiled."""
    return 6 * predictors + 16 * variables


def is_stale(spent: Data | float, price: Data | float, failed: Data | bool) -> Data | bool:
    """Return whether to renew a Hessian: if a step failed, or once the rounds on it have cost as much as it did."""
    return failed | (spent >= price)

"""One size for counts that are close, so that they share a program."""

import math


def size_class(count: float, per_doubling: int) -> int:
    """Round `count` up to one of so many sizes to each doubling. Data of about one size then shares a program."""
    step = max(2 ** math.ceil(math.log2(max(count, 1))) // (2 * per_doubling), 1)
    return math.ceil(count / step) * step

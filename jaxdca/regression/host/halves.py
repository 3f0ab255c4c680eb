"""Large pieces of work in two halves, of which a second core takes one if it is free.

The work is cut by its size alone, so a fit is the same with or without that core.
"""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import jax
import numpy as np

from ...tracing.process import double_precision
from ..runtime import one_blas_thread
from . import settings

R = TypeVar("R")
_own = threading.local()


@contextlib.contextmanager
def second_core() -> Iterator[None]:
    """Give this thread a helper, which is started when it is first needed."""
    with ThreadPoolExecutor(1) as _own.helper:
        _own.limits = None
        try:
            yield
        finally:
            if _own.limits is not None:
                _own.helper.submit(_own.limits.close).result()
            _own.helper = None


def _set_up(stack: contextlib.ExitStack, device: object) -> None:
    for setting in double_precision(), jax.default_device(device), one_blas_thread():
        stack.enter_context(setting)


def worth_halving(length: int, work: float) -> bool:
    """`work` is in entries of a Gram matrix."""
    return length > 1 and work >= settings.WORTH_HALVING


def both(first: Callable[[], R], second: Callable[[], R]) -> list[R]:
    """Their results. They must not write to the same place."""
    if (helper := getattr(_own, "helper", None)) is None:
        return [first(), second()]
    if _own.limits is None:
        _own.limits = contextlib.ExitStack()
        helper.submit(_set_up, _own.limits, jax.config.jax_default_device).result()
    other = helper.submit(contextvars.copy_context().run, second)  # NumPy's `errstate` is in the context
    try:
        return [first(), second() if other.cancel() else other.result()]  # a busy machine may not have got to it
    finally:
        if not other.cancel():
            wait([other])


def in_halves(function: Callable[[slice], R], length: int, work: float) -> list[R]:
    """`function` of the whole of a range, or of each half."""
    if not worth_halving(length, work):
        return [function(slice(0, length))]
    return both(lambda: function(slice(0, length // 2)), lambda: function(slice(length // 2, length)))


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left @ right`, for a few rows on the left."""
    out = np.empty((len(left), right.shape[1]), right.dtype)
    work = right.nbytes * (settings.PASS_WORK + len(left) * settings.VECTOR_WORK)
    in_halves(lambda part: np.matmul(left, right[:, part], out=out[:, part]), right.shape[1], work)
    return out

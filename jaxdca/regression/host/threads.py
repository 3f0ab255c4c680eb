"""Large pieces of work in parts, which other cores take if they are free.

The work is cut by its size and by the number of cores, so a fit is the same whether or not they are free.
"""

import contextlib
import contextvars
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from typing import TypeVar

import jax
import numpy as np

from ...solver.newton import cost, settings
from ...tracing.process import double_precision
from ..runtime import cores, one_blas_thread

R = TypeVar("R")
_own = threading.local()


class _Helper:
    """A thread that is started when it is first needed, with JAX and BLAS set up as for a fit."""

    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(1)
        self.stack: contextlib.ExitStack | None = None

    def submit(self, task: Callable[[], R]) -> Future[R]:
        if self.stack is None:
            self.stack = contextlib.ExitStack()
            for setting in double_precision(), jax.default_device(jax.config.jax_default_device), one_blas_thread():
                self.pool.submit(self.stack.enter_context, setting).result()
        return self.pool.submit(contextvars.copy_context().run, task)  # NumPy's `errstate` is in the context.

    def close(self) -> None:
        with self.pool:
            if self.stack is not None:
                self.pool.submit(self.stack.close).result()


@contextlib.contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Let this thread share its work among so many cores, its own included."""
    with contextlib.ExitStack() as stack:
        stack.callback(setattr, _own, "helpers", getattr(_own, "helpers", []))
        _own.helpers = [stack.enter_context(contextlib.closing(_Helper())) for _ in range(count - 1)]
        yield


def n_parts(length: int, work: float) -> int:
    """Return the number of parts into which to cut so many items, whose `work` is in entries of a Gram matrix."""
    most = min(length, work / settings.THREAD_WORK)
    return 1 if most < 2 else int(min(most, cores()))


def side_by_side(tasks: Sequence[Callable[[], R]]) -> list[R]:
    """Return the results of the tasks. No two may write to the same place."""
    first, *others = tasks
    helpers = getattr(_own, "helpers", [])
    if not (others and helpers):
        return [task() for task in tasks]
    futures = [helper.submit(task) for helper, task in zip(itertools.cycle(helpers), others)]
    try:
        results = [first()]
        for task, future in zip(others, futures, strict=True):
            results.append(task() if future.cancel() else future.result())  # A busy machine may not have begun it.
        return results
    finally:
        wait([future for future in futures if not future.cancel()])


def in_parts(function: Callable[[slice], R], length: int, work: float) -> list[R]:
    """Return `function` of each part of a range."""
    count = n_parts(length, work)
    if count == 1:
        return [function(slice(0, length))]
    parts = [slice(length * i // count, length * (i + 1) // count) for i in range(count)]
    return side_by_side([partial(function, part) for part in parts])


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return `left @ right`, for a few rows on the left."""
    out = np.empty((len(left), right.shape[1]), right.dtype)
    work = cost.pass_work(right.nbytes, len(left))
    in_parts(lambda part: np.matmul(left, right[:, part], out=out[:, part]), right.shape[1], work)
    return out

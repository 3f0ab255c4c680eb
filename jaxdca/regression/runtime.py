"""What the host levels borrow from the process while they run, and give back."""

import contextlib
import functools
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jaxlib
import threadpoolctl

from ..arguments.notices import ConvergenceWarning, SeparationWarning  # noqa: F401 (files of 0.1.0 name them here)
from ..tracing.process import double_precision

_UNDER_WAY = 256  # Threads are given this many items at a time.


def warn_of_faulty_jax() -> None:
    if "0.10.2" in (jax.__version__, jaxlib.__version__):
        message = "JAX 0.10.2 computes wrong results for large vmap batches on a CPU: pip install 'jax!=0.10.2'"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def free_cores() -> int:
    """Return how many cores a fit may use: one if another fit is running, and no more than BLAS has been given."""
    if _shared_limit.users:
        return 1
    threads = [blas.num_threads for blas in _blas().lib_controllers]  # Some packages bring a build that has only one.
    return min(cores(), max(threads, default=cores()))


class _SharedLimit:
    """One BLAS thread for as long as any fit runs.

    A thread of its own sets the limit and lifts it, because threadpoolctl lets only the thread that set a limit of
    the whole process change it again, and the fit that starts first need not end last.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.keeper = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                with contextlib.ExitStack() as stack:
                    thread = stack.enter_context(ThreadPoolExecutor(1))
                    limits = contextlib.ExitStack()
                    stack.callback(lambda: thread.submit(limits.close).result())
                    thread.submit(lambda: limits.enter_context(_blas().limit(limits=1))).result()
                    self.keeper = stack.pop_all()
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.keeper.close()


_shared_limit = _SharedLimit()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread, since its idle workers spin on the cores that XLA and other folds need."""
    with _shared_limit, _blas().limit(limits=1):  # Some libraries have a limit for each thread.
        yield


def for_any_thread(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Return `function` with float64 and this thread's default device, which other threads do not inherit."""
    device = jax.config.jax_default_device

    def placed(item: Any) -> Any:
        with double_precision(), jax.default_device(device):
            return function(item)

    return placed


def on_threads(function: Callable[[Any], Any], items: list[Any], workers: int) -> Iterator[Any]:
    """Yield the results in order, with JAX set up in each thread as it is in this one."""
    if workers == 1 or len(items) < 2:
        yield from map(function, items)
        return
    placed = for_any_thread(function)
    with one_blas_thread(), ThreadPoolExecutor(workers) as pool:
        for first in range(0, len(items), _UNDER_WAY):
            yield from pool.map(placed, items[first : first + _UNDER_WAY])


@contextlib.contextmanager
def progress_bar(progress: bool | None, total: int, unit: str = "lambda") -> Iterator[Callable[[int], Any]]:
    """Yield a function that counts what is finished. By default the bar shows only on long work."""
    # A notebook's stderr is no terminal, but it does redraw a line.
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", lambda: False)()
    if progress is False or not (progress or watched):
        yield lambda n: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=unit, delay=0 if progress else 5, leave=False) as bar:
        yield bar.update

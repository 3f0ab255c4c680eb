"""Timing, tables and the record of the machine."""

import importlib.metadata
import multiprocessing
import os
import platform
import statistics
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parent / "results"


def median_time(function: Callable[[], Any], repeats: int = 5, *, warm: bool = True) -> float:
    """Seconds per call. With `warm`, one more call comes first and pays for compilation."""
    import jax

    times = []
    for _ in range(repeats + warm):
        began = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - began)
    return statistics.median(times[warm:])


def in_turns(*functions: Callable[[], Any], turns: int, repeats: int = 1) -> list[float]:
    """The `median_time` of each. They take turns, so that a slow spell of the machine falls on all of them."""
    times = [[median_time(function, repeats, warm=not turn) for function in functions] for turn in range(turns)]
    return [statistics.median(each) for each in zip(*times, strict=True)]


def two_processes() -> ProcessPoolExecutor:
    """Return a pool for simulations. Its workers show no warnings, and give BLAS one thread."""
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), _start_worker)


def _start_worker() -> None:
    import scipy.linalg  # noqa: F401  (a BLAS must be loaded to be limited)
    import threadpoolctl

    warnings.simplefilter("ignore")
    threadpoolctl.threadpool_limits(1)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """In Markdown."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def machine() -> str:
    import jax

    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", "numpy", "scipy"))
    return (
        f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores; JAX device: "
        f"{jax.devices()[0].device_kind}; Python {platform.python_version()}, {versions}"
    )


def report(name: str, text: str) -> None:
    """Print `text` under the machine's description, and keep it in bench/results."""
    text = f"{machine()}\n\n{text}"
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.md").write_text(text)
    print(text)

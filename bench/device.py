"""For whoever has a GPU: check JAX's default device against the host route on the CPU, and then time both.

It needs no data and no peer. The rows run in a second process, so that a crash or a hang costs only its own row.
"""

import argparse
import functools
import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxdca.tracing.process import double_precision

from .common import median_time, report, table
from .device_jobs import JOBS, TOL, Job

SECONDS, SECONDS_PER_ROW = 440, 100  # The whole command then ends within 8 minutes.
ALLOWED = 50  # times `tol`: two certified fits of these well-conditioned problems differ by less
HEADER = ["job", "dtype", "check", "device, first", "device, later", "host, first", "host, later"]
# With this flag XLA captures whole loops as CUDA graphs, so that the host need not test them. It needs CUDA 12.3.
GRAPHS = "--xla_gpu_enable_command_buffer=FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CONDITIONAL,WHILE"


@functools.cache
def _job(name: str, dtype: str, small: bool) -> Job:
    return JOBS[name](np.dtype(dtype), small)


def check(name: str, dtype: str, small: bool) -> tuple[str, float, float]:
    """Return the verdict, and the seconds of the first call on the device and on the host."""
    with double_precision():
        job, results, seconds = _job(name, dtype, small), [], []
        for run in job.device, job.host:
            began = time.perf_counter()
            results.append(np.asarray(run(), float))
            seconds.append(time.perf_counter() - began)
    difference = np.max(abs(results[0] - results[1])) / np.max(abs(results[1]))
    return f"{'agrees' if difference <= ALLOWED * TOL[dtype] else 'DIFFERS'} by {difference:.0e}", *seconds


def later(name: str, dtype: str, small: bool, is_warm: bool) -> tuple[float, float]:
    """Return the seconds of a later call on the device and on the host. Only quick calls are repeated."""
    with double_precision():
        job, seconds = _job(name, dtype, small), []
        for run in job.device, job.host:
            once = median_time(run, 1, warm=not is_warm)
            seconds.append(once if once > 1 else median_time(run, 3, warm=False))
    return seconds[0], seconds[1]


class Worker:
    """A process for the rows, which is replaced if it dies or overruns."""

    def __init__(self, seconds: float) -> None:
        self.deadline = time.monotonic() + seconds
        self.pool: ProcessPoolExecutor | None = None
        self.pid = 0

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return the result, or else a few words on why there is none."""
        if self.deadline <= time.monotonic():
            return "NOT RUN: out of time"
        try:
            if self.pool is None:
                self.pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
                self.pid = self.pool.submit(os.getpid).result()
            seconds = min(self.deadline - time.monotonic(), SECONDS_PER_ROW)
            return self.pool.submit(function, *arguments).result(seconds)
        except Exception as error:  # after a fault, the device may be of no more use to that process
            self.close()
            cause = " ".join(str(error).replace("|", " ").split())[:120] or "over its time limit"
            return f"FAILED: {type(error).__name__}: {cause}"

    def close(self) -> None:
        if self.pool is not None:
            if self.pid in [child.pid for child in multiprocessing.active_children()]:
                os.kill(self.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
            self.pool.shutdown()
        self.pool = None


def measure(worker: Worker, names: list[str], small: bool) -> list[list[str]]:
    """Return the rows of the table, each of which is printed as soon as it is known."""
    rows, checked_in = {}, {}
    for key in [(name, dtype) for dtype in TOL for name in names]:
        found = worker.run(check, *key, small)
        verdict, *first = (found, "", "") if isinstance(found, str) else (found[0], *map("{:.3g}".format, found[1:]))
        rows[key], checked_in[key] = [*key, verdict, first[0], "", first[1], ""], worker.pid
        print(f"{', '.join(key)}: {verdict}", flush=True)
    for key, row in rows.items():
        if row[3]:
            found = worker.run(later, *key, small, worker.pool is not None and checked_in[key] == worker.pid)
            row[4], row[6] = (found, "") if isinstance(found, str) else map("{:.3g}".format, found)
            print(f"{', '.join(key)}: {row[4]} s on the device, {row[6]} s on the host", flush=True)
    return list(rows.values())


def _describe() -> str:
    return f"{jax.devices()[0].device_kind} ({jax.default_backend()}), {jax.device_count()} of them"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="use small problems, as CI does on a CPU")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS), metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--graphs", action="store_true", help="capture loops as CUDA graphs")
    args = parser.parse_args()
    if args.graphs:
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {GRAPHS}"
    os.environ["JAXDCA_CACHE"] = "off"  # so that a first call compiles
    worker = Worker(SECONDS)
    try:
        print(f"device: {worker.run(_describe)}", flush=True)
        rows = measure(worker, args.jobs, args.small)
    finally:
        worker.close()
    title = f"Seconds{' on small problems' * args.small}{', with loops as CUDA graphs' * args.graphs}."
    report("device-graphs" if args.graphs else "device", f"{title}\n\n{table(HEADER, rows)}")
    sys.exit(any(not row[2].startswith("agrees") or not row[6] for row in rows))


if __name__ == "__main__":
    main()

"""What a first call costs over a later one: with an empty cache of programs, and in the next process."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings

from . import data
from .common import report, table

CASES = [
    ("fit_path", "wide", "l1"),
    ("fit_path", "wide", "mcp"),
    ("fit_path", "small", "l1"),
    ("fit_path", "BASEHOCK", "l1"),
    ("fit_path", "cox-wide", "l1"),
    ("cross_validate", "Prostate-GE", "l1"),
    ("cross_validate", "riboflavin", "mcp"),
]


def _measure(function: str, name: str, penalty: str, cache: str) -> None:
    """Runs in a process of its own. It prints the seconds of the imports and of three calls."""
    os.environ["JAXDCA_CACHE"], work = cache, data.workload(name)
    warnings.simplefilter("ignore")
    times = [time.perf_counter()]
    import jaxdca

    call = getattr(jaxdca, function)
    for _ in range(3):
        times.append(time.perf_counter())
        call(work.X, work.y, loss=work.loss, penalty=penalty, lams=work.lams, standardize=False)
    times.append(time.perf_counter())
    print(json.dumps([after - before for before, after in zip(times, times[1:], strict=False)]))


def _two_processes(case: tuple[str, ...]) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "bench.first", "--measure", *case, cache]
        ever, second = (json.loads(subprocess.run(command, check=True, capture_output=True).stdout) for _ in range(2))
    return [second[0], statistics.mean(second[2:]), *(run[1] - statistics.mean(run[2:]) for run in (ever, second))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measure", nargs=4, help=argparse.SUPPRESS)
    if arguments := parser.parse_args().measure:
        return _measure(*arguments)
    rows = []
    for case in CASES:
        try:
            data.workload(case[1])
        except data.MissingData as reason:
            print(f"skipping {case[1]}: {reason}", file=sys.stderr)
            continue
        runs = [_two_processes(case) for _ in range(3)]
        rows.append(
            [f"`{case[0]}`", *case[1:], *(f"{statistics.median(each):.2f}" for each in zip(*runs, strict=True))]
        )
    header = [
        "call",
        "workload",
        "penalty",
        "imports",
        "later call",
        "first ever, more",
        "first of a later process, more",
    ]
    return report("first", table(header, rows))


if __name__ == "__main__":
    main()

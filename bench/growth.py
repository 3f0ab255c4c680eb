"""What cross-validation costs, and how time and memory grow with the data and the support."""

import argparse
import json
import resource
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np

import jaxdca

from . import data
from .common import in_turns, median_time, report, table

# name: (the smaller shape, the larger shape, the loss)
SIZES = {
    "rows": ((20_000, 500), (200_000, 500), "squared"),
    "rows, logistic": ((10_000, 200), (100_000, 200), "logistic"),
    "columns": ((1000, 5000), (1000, 50_000), "squared"),
}
RATIOS = 0.1, 0.06, 0.04, 0.02, 0.01, 0.002


def _peak_bytes() -> int:
    if (status := Path("/proc/self/status")).exists():  # on Linux, getrusage would count the parent's peak
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _measure(n: int, p: int, loss: str) -> None:
    """Runs in a process of its own. The peak includes the interpreter, JAX, compilation and the data."""
    X, y = data.correlated(n, p, loss)
    seconds = median_time(lambda: jaxdca.fit_path(X, y, loss=loss, penalty="l1").coef, 3)
    print(json.dumps([seconds, _peak_bytes() / 1e9, (X.nbytes + 100 * p * 8) / 1e9]))


def _growth() -> str:
    rows = []
    for name, (*shapes, loss) in SIZES.items():
        commands = [
            [sys.executable, "-m", "bench.growth", "--measure", *map(str, shape), str(loss)] for shape in shapes
        ]
        small, large = (json.loads(subprocess.run(c, check=True, capture_output=True).stdout) for c in commands)
        rows.append(
            [
                name,
                " to ".join(f"{n} x {p}" for n, p in shapes),
                f"{small[0]:.2f} to {large[0]:.2f} ({large[0] / small[0]:.1f}x)",
                f"{small[1]:.2f} to {large[1]:.2f} ({large[1] / small[1]:.1f}x)",
                f"{large[2]:.2f}",
            ]
        )
    return table(["ten times the", "shape", "seconds", "peak GB", "larger data and result, GB"], rows)


def _measure_support(ratio: float) -> None:
    """Likewise for the text workload, whose support grows as the path is made longer."""
    work, paths = data.workload("text"), []
    options = {"loss": "logistic", "penalty": "l1", "lam_ratio": ratio, "standardize": False}
    seconds = median_time(
        lambda: paths.append(np.count_nonzero(jaxdca.fit_path(work.X, work.y, **options).coef[-1])), 1
    )
    held = work.X.data.nbytes + work.X.indices.nbytes + 100 * work.X.shape[1] * 8
    print(json.dumps([int(paths[0]), seconds, _peak_bytes() / 1e9, held / 1e9]))


def _support() -> str:
    rows = []
    for ratio in RATIOS:
        command = [sys.executable, "-m", "bench.growth", "--ratio", str(ratio)]
        count, *figures = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
        rows.append([ratio, count, *(f"{figure:.2f}" for figure in figures)])
    return table(["last lambda over first", "non-zeros at the end", "seconds", "peak GB", "data and result, GB"], rows)


def _cross_validation() -> str:
    rows = []
    for name in data.WORKLOADS:
        try:
            work = data.workload(name)
        except data.MissingData as reason:
            print(f"skipping {name}: {reason}", file=sys.stderr)
            continue
        arguments = {
            "X": work.X,
            "y": work.y,
            "loss": work.loss,
            "penalty": "l1",
            "lams": work.lams,
            "standardize": False,
        }
        one, ten = in_turns(
            lambda: jaxdca.fit_path(**arguments).coef, lambda: jaxdca.cross_validate(cv=10, **arguments).mean, turns=3
        )
        rows.append([name, f"{one:.3g}", f"{ten:.3g}", f"{ten / one:.1f}"])
    return table(["workload", "one path, seconds", "10-fold `cross_validate`, seconds", "ratio"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    parser.add_argument("--ratio", type=float, help=argparse.SUPPRESS)
    warnings.simplefilter("error", jaxdca.ConvergenceWarning)
    if (args := parser.parse_args()).measure:
        _measure(int(args.measure[0]), int(args.measure[1]), args.measure[2])
    elif args.ratio:
        _measure_support(args.ratio)
    else:
        report("growth", "\n".join([_cross_validation(), _growth(), _support()]))


if __name__ == "__main__":
    main()

"""How often a sparse signal is recovered from few noise-free measurements: nonconvex penalties against the lasso.

Each follows a path down to 1e-5 of its first lambda, and succeeds if it ends within 1% of the signal.
"""

import argparse
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxdca

from .common import RESULTS, report, table, two_processes

Instance = tuple[np.ndarray, np.ndarray]  # the matrix and the signal


def _spikes(rng: np.random.Generator, k: int, length: int, apart: int = 1) -> np.ndarray:
    signal = np.zeros(length)
    places = np.sort(rng.choice(length - (k - 1) * (apart - 1), k, replace=False)) + (apart - 1) * np.arange(k)
    signal[places] = rng.standard_normal(k)
    return signal


def gaussian(rng: np.random.Generator, k: int, correlation: float) -> Instance:
    """64 x 256, with the same correlation between every pair of columns."""
    A = correlation**0.5 * rng.standard_normal((64, 1)) + (1 - correlation) ** 0.5 * rng.standard_normal((64, 256))
    return A, _spikes(rng, k, 256)


def cosines(rng: np.random.Generator, k: int, rows: int, columns: int, F: int) -> Instance:
    """`cos(2 pi w_i j / F)` for uniform `w`, and spikes at least `2 F` apart."""
    A = np.cos(2 * np.pi * np.outer(rng.random(rows), np.arange(1, columns + 1)) / F)
    return A, _spikes(rng, k, columns, 2 * F)


DESIGNS: dict[str, tuple[Callable[..., Instance], tuple[int, ...]]] = {
    "Gaussian": (functools.partial(gaussian, correlation=0.0), (10, 14, 18, 22, 26, 30)),
    "Gaussian, correlated 0.8": (functools.partial(gaussian, correlation=0.8), (10, 14, 18, 22, 26, 30)),
    "cosines, F = 10": (functools.partial(cosines, rows=100, columns=1500, F=10), (10, 14, 18, 22, 26, 30)),
    "cosines, F = 20": (functools.partial(cosines, rows=100, columns=1500, F=20), (10, 15, 20, 25, 30)),
}
PENALTIES = {"lasso": "l1", "l1-l2": "l1-l2", "MCP": "mcp", "MCP, gamma 100": jaxdca.penalties.MCP(gamma=100.0)}


def recovers(penalty: Any, A: np.ndarray, signal: np.ndarray) -> bool:
    path = jaxdca.fit_path(A, A @ signal, penalty=penalty, fit_intercept=False, standardize=False, lam_ratio=1e-5)
    return bool(np.linalg.norm(path.coef[-1] - signal) < 0.01 * np.linalg.norm(signal))


def count_recovered(design: str, label: str, trials: int, k: int) -> int:
    """Return how many signals of `k` non-zeros the penalty with that label recovers."""
    make = DESIGNS[design][0]
    return sum(recovers(PENALTIES[label], *make(np.random.default_rng([seed, k]), k)) for seed in range(trials))


def main() -> None:
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10)
    trials = parser.parse_args().trials
    with two_processes() as pool:
        pending = {
            (design, label): pool.map(functools.partial(count_recovered, design, label, trials), DESIGNS[design][1])
            for design, label in itertools.product(DESIGNS, PENALTIES)
        }
        counts = {key: list(each) for key, each in pending.items()}
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    text = ""
    for ax, (design, (_, sparsities)) in zip(figure.subplots(2, 2, sharey=True).flat, DESIGNS.items(), strict=True):
        for label, marker in zip(PENALTIES, "osv^", strict=True):
            ax.plot(sparsities, counts[design, label], marker=marker, fillstyle="none", label=label)
        ax.set(title=design, xlabel="non-zeros in the signal", ylabel=f"recovered, of {trials}", xticks=sparsities)
        rows = [[label, *counts[design, label]] for label in PENALTIES]
        text += f"### {design}\n\n" + table(["non-zeros", *map(str, sparsities)], rows) + "\n"
    figure.axes[0].legend()
    report("recovery", text)
    figure.savefig(RESULTS / "recovery.png", dpi=100)


if __name__ == "__main__":
    main()

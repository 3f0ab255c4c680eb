"""Recovering a sparse signal from coherent measurements: l1-l2 and MCP against the lasso.

The columns are cosines at closely spaced frequencies, so neighbours are nearly parallel. Each penalty
follows a path of 25 lambdas to a tiny one, and succeeds if it ends within 1% of the signal.
"""

import argparse
import warnings

import numpy as np

import jaxdca

from .common import RESULTS, report, table

ROWS, COLUMNS, OVERSAMPLING = 64, 512, 8
SPARSITIES = (6, 10, 14, 18, 22, 26)


def instance(seed: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix, and a signal with `k` spikes at least `2 * OVERSAMPLING` apart."""
    rng, gap = np.random.default_rng([seed, k]), 2 * OVERSAMPLING
    A = np.cos(2 * np.pi * np.outer(rng.random(ROWS), np.arange(1, COLUMNS + 1)) / OVERSAMPLING)
    places = np.sort(rng.choice(COLUMNS - (k - 1) * (gap - 1), k, replace=False)) + (gap - 1) * np.arange(k)
    signal = np.zeros(COLUMNS)
    signal[places] = rng.standard_normal(k)
    return A / np.sqrt(np.mean(A**2, axis=0)), signal


def recovers(penalty: str, A: np.ndarray, signal: np.ndarray) -> bool:
    options = {"fit_intercept": False, "standardize": False, "n_lams": 25, "lam_ratio": 1e-5, "tol": 1e-8}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxdca.ConvergenceWarning)
        shape = jaxdca.penalties.MCP(gamma=100.0) if penalty == "mcp" else penalty
        coef = jaxdca.fit_path(A, A @ signal, penalty=shape, **options).coef[-1]
    return bool(np.linalg.norm(coef - signal) < 0.01 * np.linalg.norm(signal))


def main() -> None:
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20)
    trials = parser.parse_args().trials
    figure, rows = Figure(figsize=(6.5, 4), layout="constrained"), []
    ax = figure.add_subplot()
    for penalty, label in ("l1", "lasso"), ("l1-l2", "l1-l2"), ("mcp", "MCP, gamma 100"):
        rates = [np.mean([recovers(penalty, *instance(seed, k)) for seed in range(trials)]) for k in SPARSITIES]
        rows.append([label, *(f"{rate:.0%}" for rate in rates)])
        ax.plot(SPARSITIES, rates, "o-", label=label)
    ax.set(xlabel="non-zeros in the signal", ylabel=f"share of {trials} signals recovered", xticks=SPARSITIES)
    ax.set_title(f"{ROWS} coherent measurements of {COLUMNS} entries")
    ax.legend()
    report("recovery", table(["non-zeros", *map(str, SPARSITIES)], rows))
    figure.savefig(RESULTS / "recovery.png", dpi=110)


if __name__ == "__main__":
    main()

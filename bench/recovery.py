"""Recovering a sparse signal from 64 coherent measurements: l1-l2 and MCP against the lasso.

Each penalty follows a path of 25 lambdas to a tiny one, and succeeds if it ends within 1% of the signal.
"""

import argparse
import warnings

import numpy as np

import jaxdca

from .common import RESULTS, report, table

ROWS, SPARSITIES = 64, (6, 10, 14, 18, 22, 26)


def correlated(rng: np.random.Generator, k: int) -> tuple[np.ndarray, np.ndarray]:
    """256 Gaussian columns, every pair correlated 0.8; and the places of `k` spikes."""
    A = 0.8**0.5 * rng.standard_normal((ROWS, 1)) + 0.2**0.5 * rng.standard_normal((ROWS, 256))
    return A, rng.choice(256, k, replace=False)


def cosines(rng: np.random.Generator, k: int) -> tuple[np.ndarray, np.ndarray]:
    """512 cosines, oversampled 8 times; and the places of `k` spikes at least 16 apart."""
    A = np.cos(2 * np.pi * np.outer(rng.random(ROWS), np.arange(1, 513)) / 8)
    return A, np.sort(rng.choice(512 - (k - 1) * 15, k, replace=False)) + 15 * np.arange(k)


DESIGNS = {"correlated": correlated, "cosines": cosines}


def instance(design: str, seed: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng([seed, k])
    A, places = DESIGNS[design](rng, k)
    signal = np.zeros(A.shape[1])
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
    parser.add_argument("--design", choices=list(DESIGNS), default="correlated")
    args = parser.parse_args()
    trials, design = args.trials, args.design
    figure, rows = Figure(figsize=(6.5, 4), layout="constrained"), []
    ax = figure.add_subplot()
    for penalty, label in ("l1", "lasso"), ("l1-l2", "l1-l2"), ("mcp", "MCP, gamma 100"):
        rates = [np.mean([recovers(penalty, *instance(design, seed, k)) for seed in range(trials)]) for k in SPARSITIES]
        rows.append([label, *(f"{rate:.0%}" for rate in rates)])
        ax.plot(SPARSITIES, rates, "o-", label=label)
    ax.set(xlabel="non-zeros in the signal", ylabel=f"share of {trials} signals recovered", xticks=SPARSITIES)
    ax.set_title(f"{ROWS} coherent measurements ({design})")
    ax.legend()
    report("recovery", table(["non-zeros", *map(str, SPARSITIES)], rows))
    figure.savefig(RESULTS / "recovery.png", dpi=110)


if __name__ == "__main__":
    main()

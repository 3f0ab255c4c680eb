"""False discoveries on generated data, against the marginal false discovery rate and the stability bound."""

import argparse
import functools
import itertools
import sys

import numpy as np
import scipy.special

import jaxdca
from tests import textbook

from .common import report, table, two_processes

ROWS, COLUMNS, EFFECTS, LEVEL = 400, 200, 6, 0.2
STABILITY_TRIALS = 20
FAMILIES = "squared", "logistic", "binomial", "poisson", "negative-binomial", "gamma", "tweedie", "cox"


def instance(loss: str, correlation: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The first `EFFECTS` columns matter. The rest are noise, whose neighbours have this `correlation`."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((ROWS, COLUMNS))
    for j in range(EFFECTS + 1, COLUMNS):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    u = X[:, :EFFECTS] @ np.resize([0.5, -0.5], EFFECTS)
    mean = np.exp(u / 2)
    if loss == "cox":
        life, censoring = rng.exponential(np.exp(-u)), rng.exponential(3, ROWS)
        return X, np.column_stack([np.minimum(life, censoring), life <= censoring])
    return X, {
        "squared": lambda: u + rng.standard_normal(ROWS),
        "logistic": lambda: 1 * (2 * u + rng.logistic(size=ROWS) > 0),
        "binomial": lambda: rng.binomial(5, scipy.special.expit(u)) / 5,
        "poisson": lambda: rng.poisson(mean),
        "negative-binomial": lambda: rng.poisson(rng.gamma(2, 2 * mean)),
        "gamma": lambda: rng.gamma(2, mean / 2),
        "tweedie": lambda: rng.gamma(2 * rng.poisson(2 * mean**0.5), mean**0.5 / 4),
    }[loss]()


def with_error(values: np.ndarray) -> str:
    return f"{values.mean():.2f} ± {values.std(ddof=1) / np.sqrt(len(values)):.2f}"


def by_mfdr(loss: str, penalty: str, weighted: bool, correlation: float, seed: int) -> tuple[float, int, int]:
    """Where the rate is about to pass `LEVEL`: the false selections that it expects, those there are, and the true."""
    weights = np.random.default_rng([seed, 1]).exponential(size=ROWS) if weighted else None
    options = {"loss": loss, "penalty": penalty, "sample_weight": weights, "max_nonzero": 20, **textbook.needs(loss)}
    path = jaxdca.fit_path(*instance(loss, correlation, seed), **options)
    i = int(np.cumprod(path.mfdr() <= LEVEL).sum()) - 1
    return path.mfdr()[i] * path.n_nonzero[i], *map(np.count_nonzero, (path.coef[i, EFFECTS:], path.coef[i, :EFFECTS]))


def by_stability(loss: str, correlation: float, seed: int) -> tuple[float, int, int]:
    found = jaxdca.stability_selection(*instance(loss, correlation, seed), loss=loss)
    return found.bound, np.sum(found.selected >= EFFECTS), np.sum(found.selected < EFFECTS)


def rates_row(kind: tuple[str, str], trials: int) -> tuple[list[str], float]:
    """Return the row of one loss and penalty, and its largest ratio of observed to expected false selections."""
    row, worst = list(kind), 0.0
    for weighted, correlation in (False, 0), (True, 0), (False, 0.8):
        expected, false, true = np.transpose([by_mfdr(*kind, weighted, correlation, seed) for seed in range(trials)])
        row.append(f"{with_error(false / expected.mean())} ({true.mean():.1f})")
        worst = max(worst, false.mean() / expected.mean())
    print(*row, file=sys.stderr, flush=True)
    return row, worst


def bounds_row(kind: tuple[str, float]) -> list[object]:
    bound, false, true = np.transpose([by_stability(*kind, seed) for seed in range(STABILITY_TRIALS)])
    return [*kind, f"{bound[0]:.2f}", with_error(false), f"{true.mean():.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100, help="draws for each cell of the rates")
    one = functools.partial(rates_row, trials=parser.parse_args().trials)
    with two_processes() as pool:
        rates, ratios = zip(*pool.map(one, itertools.product(FAMILIES, ["l1", "mcp"])), strict=True)
        bounds = list(pool.map(bounds_row, itertools.product(["squared", "logistic"], (0, 0.8))))
    text = table(["loss", "penalty", "no weights", "exponential weights", "correlated noise"], rates)
    header = ["loss", "correlation", "bound", "false, observed", f"true, of {EFFECTS}"]
    report("discoveries", f"{text}\n{table(header, bounds)}")
    sys.exit(f"some rate is {max(ratios):.2f} times too low" if max(ratios) > 1.5 else 0)


if __name__ == "__main__":
    main()

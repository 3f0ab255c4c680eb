"""False discoveries on generated data, against the marginal false discovery rate and the stability bound."""

import argparse
import functools
import itertools
import sys

import numpy as np

import jaxdca
from tests import textbook

from .common import report, table, two_processes
from .responses import draw_response

ROWS, COLUMNS, EFFECTS, LEVEL = 400, 200, 6, 0.2
STABILITY_TRIALS = 20
# For each family, this is the size of every effect.
SIZES = {
    "squared": 0.5, "logistic": 1.0, "binomial": 0.5, "poisson": 0.25, "negative-binomial": 0.25, "gamma": 0.25,
    "tweedie": 0.25, "cox": 0.5,
}  # fmt: skip


def instance(loss: str, correlation: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The first `EFFECTS` columns matter. The rest are noise, whose neighbours have this `correlation`."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((ROWS, COLUMNS))
    for j in range(EFFECTS + 1, COLUMNS):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    u = X[:, :EFFECTS] @ np.resize([SIZES[loss], -SIZES[loss]], EFFECTS)
    return X, draw_response(loss, u, rng.standard_normal(ROWS), rng)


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
        rates, ratios = zip(*pool.map(one, itertools.product(SIZES, ["l1", "mcp"])), strict=True)
        bounds = list(pool.map(bounds_row, itertools.product(["squared", "logistic"], (0, 0.8))))
    text = table(["loss", "penalty", "no weights", "exponential weights", "correlated noise"], rates)
    header = ["loss", "correlation", "bound", "false, observed", f"true, of {EFFECTS}"]
    report("discoveries", f"{text}\n{table(header, bounds)}")
    sys.exit(f"some rate is {max(ratios):.2f} times too low" if max(ratios) > 1.5 else 0)


if __name__ == "__main__":
    main()

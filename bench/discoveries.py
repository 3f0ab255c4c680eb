"""False discoveries on generated data, against the marginal false discovery rate and the stability bound."""

import itertools
import time
import warnings

import numpy as np

import jaxdca

from .common import report, table

ROWS, COLUMNS, EFFECTS, LEVEL = 200, 500, 6, 0.2
TRIALS, STABILITY_TRIALS = 100, 20


def instance(loss: str, correlation: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The first `EFFECTS` columns matter. The rest are noise, whose neighbours have this `correlation`."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((ROWS, COLUMNS))
    for j in range(EFFECTS + 1, COLUMNS):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    u = X[:, :EFFECTS] @ np.resize([0.5, -0.5], EFFECTS)
    if loss == "cox":
        life, censoring = rng.exponential(np.exp(-u)), rng.exponential(3, ROWS)
        return X, np.column_stack([np.minimum(life, censoring), life <= censoring])
    if loss == "poisson":
        return X, rng.poisson(np.exp(u / 2))
    return X, u + rng.standard_normal(ROWS) if loss == "squared" else 1 * (2 * u + rng.logistic(size=ROWS) > 0)


def with_error(values: np.ndarray) -> str:
    return f"{values.mean():.2f} ± {values.std(ddof=1) / np.sqrt(len(values)):.2f}"


def by_mfdr(loss: str, penalty: str, correlation: float, seed: int) -> tuple[float, int, int]:
    """Where the rate is about to pass `LEVEL`: the false selections that it expects, those there are, and the true."""
    path = jaxdca.fit_path(*instance(loss, correlation, seed), loss=loss, penalty=penalty, max_nonzero=20)  # type: ignore[arg-type]
    i = int(np.cumprod(path.mfdr() <= LEVEL).sum()) - 1
    return path.mfdr()[i] * path.n_nonzero[i], *map(np.count_nonzero, (path.coef[i, EFFECTS:], path.coef[i, :EFFECTS]))


def by_stability(loss: str, correlation: float, seed: int) -> tuple[float, int, int, float]:
    began, found = time.perf_counter(), jaxdca.stability_selection(*instance(loss, correlation, seed), loss=loss)
    return found.bound, np.sum(found.selected >= EFFECTS), np.sum(found.selected < EFFECTS), time.perf_counter() - began


def main() -> None:
    warnings.simplefilter("ignore")
    rates, bounds = [], []
    models = [*itertools.product(["squared", "logistic"], ["l1", "mcp"]), ("poisson", "l1"), ("cox", "l1")]
    for (loss, penalty), correlation in itertools.product(models, (0, 0.8)):
        expected, false, true = np.transpose([by_mfdr(loss, penalty, correlation, seed) for seed in range(TRIALS)])
        rates.append([loss, penalty, correlation, f"{expected.mean():.2f}", with_error(false), f"{true.mean():.1f}"])
    for loss, correlation in itertools.product(["squared", "logistic"], (0, 0.8)):
        bound, false, true, seconds = np.transpose(
            [by_stability(loss, correlation, s) for s in range(STABILITY_TRIALS)]
        )
        bounds.append(
            [loss, correlation, f"{bound[0]:.2f}", with_error(false), f"{true.mean():.1f}", f"{np.median(seconds):.1f}"]
        )
    text = table(["loss", "penalty", "correlation", "false, by mfdr", "false, observed", f"true, of {EFFECTS}"], rates)
    header = ["loss", "correlation", "bound", "false, observed", f"true, of {EFFECTS}", "seconds"]
    report("discoveries", f"{text}\n{table(header, bounds)}")


if __name__ == "__main__":
    main()

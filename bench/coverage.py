"""How often the intervals cover the true coefficients of generated data, with more columns than rows."""

import argparse
import functools
import itertools
import sys
from typing import Any, NamedTuple

import numpy as np

import jaxdca

from .common import report, table, two_processes
from .responses import draw_response

FAMILIES = "squared", "logistic", "poisson", "gamma", "tweedie", "cox"
# A strong effect is some seven standard errors at 200 rows, or four under the logistic loss. A weak one is 0.3 of it.
STRONG = {"squared": 0.7, "logistic": 1.0, "poisson": 0.5, "gamma": 0.5, "tweedie": 0.5, "cox": 0.8}
KINDS = "strong", "weak", "null", "beside an effect"


class Setting(NamedTuple):
    """Neighbouring columns have the `correlation`. A `dense` truth gives a further fifth of them a small effect."""

    loss: str
    correlation: float = 0.5
    dense: bool = False
    noise: str = "plain"  # It may also be "unequal", or "clustered" in 50 groups.
    rows: int = 200
    columns: int = 500
    masked: bool = False  # The effects are neighbours with alternating signs, so that they hide each other.

    def __str__(self) -> str:
        more = ["dense truth"] if self.dense else [] if self.noise == "plain" else [f"{self.noise} noise"]
        more += ["masked effects"] if self.masked else []
        return ", ".join([f"{self.rows} x {self.columns}", f"correlation {self.correlation}", *more])


def draw(setting: Setting, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
    """Return X, y, the coefficients and the options. Three effects are strong and three weak, at random places."""
    rng = np.random.default_rng(seed)
    n = setting.rows
    p = setting.columns
    options: dict[str, Any] = {"loss": setting.loss}
    X = rng.standard_normal((n, p))
    noise = rng.standard_normal(n)
    if setting.noise == "clustered":
        groups = options["groups"] = np.arange(n) % 50
        X = (X + rng.standard_normal((50, p))[groups]) / np.sqrt(2)
        noise = (noise + rng.standard_normal(50)[groups]) / np.sqrt(2)
    for j in range(1, p):
        X[:, j] = setting.correlation * X[:, j - 1] + np.sqrt(1 - setting.correlation**2) * X[:, j]
    sizes = [1, 1, 1, 0.3, 0.3, 0.3, *([0.1] * (p // 5) if setting.dense else [])]
    places = rng.permutation(p)[: len(sizes)]
    signs = rng.choice([-1, 1], len(sizes))
    if setting.masked:
        places = np.arange(len(sizes))
        signs = (-1) ** places
    coef = np.zeros(p)
    coef[places] = STRONG[setting.loss] * signs * sizes
    if setting.noise == "unequal":
        noise *= np.hypot(*X[:, places[[0, 3]]].T) / np.sqrt(2)
    return X, draw_response(setting.loss, X @ coef, noise, rng), coef, options


def kinds_of(coef: np.ndarray) -> list[np.ndarray]:
    """Return a mask for each of `KINDS`."""
    is_strong = abs(coef) == abs(coef).max()
    beside = (np.roll(coef, 1) != 0) | (np.roll(coef, -1) != 0)
    return [is_strong, (coef != 0) & ~is_strong, coef == 0, beside & (coef == 0)]


def one_draw(setting: Setting, seed: int) -> list[float]:
    X, y, coef, options = draw(setting, seed)
    found = jaxdca.intervals(X, y, **options)
    covered = (found.lower <= coef) & (coef <= found.upper) & (found.note == "")  # A marked column counts as a miss.
    falsely = np.any(found.p_adjusted[coef == 0] <= 0.05)
    return [*(covered[kind].mean() for kind in kinds_of(coef)), falsely]


def measure(setting: Setting, draws: int) -> np.ndarray:
    shares = np.mean([one_draw(setting, seed) for seed in range(draws)], axis=0)
    print(setting.loss, setting, shares.round(3), file=sys.stderr, flush=True)
    return shares


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=200, help="for each setting")
    one = functools.partial(measure, draws=parser.parse_args().draws)
    meant = [Setting(loss) for loss in FAMILIES] + [Setting("squared", noise=kind) for kind in ("unequal", "clustered")]
    kinds = {"correlation": 0.9}, {"dense": True}, {"masked": True}
    hard = [Setting(loss, **kind) for kind, loss in itertools.product(kinds, FAMILIES)]
    with two_processes() as pool:
        shares = np.array(list(pool.map(one, meant + hard)))
    rows = [[each.loss, each, *(f"{100 * x:.1f}" for x in row)] for each, row in zip(meant + hard, shares, strict=True)]
    report("coverage", table(["loss", "setting", *KINDS, "any false, after Holm"], rows))
    real = shares[: len(meant), :2].mean(axis=1)
    is_met = np.all(abs(np.append(real, shares[: len(meant), 2]) - 0.95) <= 0.03)
    sys.exit(0 if is_met else "some coverage at correlation 0.5 with a sparse truth is outside 92 to 98%")


if __name__ == "__main__":
    main()

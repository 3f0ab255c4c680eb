"""Many problems on one matrix under a user's own `vmap`, against a loop over scikit-learn on both cores."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
import sklearn.datasets
import sklearn.linear_model
import threadpoolctl

import jaxdca
from jaxdca import losses, penalties
from jaxdca.tracing.process import double_precision

from .common import median_time, report, table


class Batch(NamedTuple):
    X: np.ndarray
    Y: np.ndarray  # (targets, rows)
    grids: np.ndarray  # (targets, lambdas)

    @property
    def tops(self) -> np.ndarray:
        """The lambda_max of each target."""
        return np.max(abs(self.Y @ self.X), axis=1) / len(self.X)

    def violation(self, coef: Any) -> float:
        """Return the lasso's largest violation over lambda_max, for coefficients (targets, lambdas, columns)."""
        worst = 0.0
        for x, y, lams, top in zip(coef, self.Y, self.grids, self.tops, strict=True):
            x = np.asarray(x, float).reshape(len(lams), -1)
            gradient = (x @ self.X.T - y) @ self.X / len(y)
            excess = np.where(x == 0, abs(gradient) - lams[:, None], abs(gradient + lams[:, None] * np.sign(x)))
            worst = max(worst, excess.max() / top)
        return worst


def generated(
    shape: tuple[int, int], correlation: float, targets: int, effects: int, noise: float, ratios: np.ndarray
) -> Batch:
    """Return Gaussian columns that are each correlated with the one before, and lambdas as `ratios` of lambda_max."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal(shape)
    for j in range(1, shape[1]):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    signal = [X[:, rng.choice(shape[1], effects, False)] @ rng.standard_normal(effects) for _ in range(targets)]
    batch = Batch(X, signal + noise * rng.standard_normal((targets, shape[0])), ratios)
    return batch._replace(grids=np.outer(batch.tops, ratios))


def digits() -> Batch:
    """Return the 1797 digits, to be coded in a dictionary of 128 of them."""
    signals = sklearn.datasets.load_digits().data / 16
    atoms = signals[np.random.default_rng(0).choice(len(signals), 128, replace=False)].T
    return Batch(atoms / np.linalg.norm(atoms, axis=0), signals, np.full((len(signals), 1), 0.002))


WORKLOADS: dict[str, Callable[[], Batch]] = {
    "voxels": lambda: generated((1000, 200), 0.5, 1000, 10, 3.0, np.geomspace(1, 0.05, 30)),
    "genes": lambda: generated((300, 2000), 0.7, 200, 5, 1.5, np.geomspace(1, 0.1, 50)),
    "digits": digits,
    "codes": lambda: generated((100, 200), 0.0, 5000, 10, 0.1, np.array([0.05])),
    "wide codes": lambda: generated((300, 2000), 0.0, 500, 15, 0.1, np.array([0.05])),
}
DTYPES = {1e-4: np.float32, 1e-6: np.float64}


def ours(batch: Batch, tol: float) -> tuple[float, float, float]:
    """Return the seconds of the default call, those of its compilation, and its violation."""

    def one(X: jax.Array, y: jax.Array, lams: jax.Array) -> jaxdca.Solution:
        if len(lams) == 1:
            return jaxdca.solve(losses.Squared(X, y), penalties.L1(lams[0]), tol=tol)
        return jaxdca.solve_path(losses.Squared(X, y), penalties.L1(), lams, tol=tol)

    with double_precision():
        arguments, began = jax.device_put([part.astype(DTYPES[tol]) for part in batch]), time.perf_counter()
        program = jax.jit(jax.vmap(one, (None, 0, 0))).lower(*arguments).compile()
        compilation = time.perf_counter() - began
        violation = batch.violation(np.asarray(program(*arguments).x))
        return median_time(lambda: program(*arguments), 3, warm=False), compilation, violation


def scikit_learn(batch: Batch, tol: float) -> float:
    """Return the seconds at the loosest of its own tolerances, a power of ten, that reaches `tol`."""
    X, is_tall = np.asfortranarray(batch.X), batch.X.shape[0] > batch.X.shape[1]

    def loop(own_tol: float) -> list[np.ndarray]:
        gram = X.T @ X if is_tall else False
        options = {"precompute": gram, "tol": own_tol, "max_iter": 100_000, "check_input": False, "copy_X": False}

        def one(y: np.ndarray, lams: np.ndarray) -> np.ndarray:
            return sklearn.linear_model.lasso_path(X, y, alphas=lams, Xy=y @ X if is_tall else None, **options)[1].T

        with threadpoolctl.threadpool_limits(1), ThreadPoolExecutor(2) as pool:
            return list(pool.map(one, batch.Y, batch.grids))

    own_tol = 10 * tol
    while batch.violation(loop(own_tol)) > tol:
        own_tol /= 10
    return median_time(lambda: loop(own_tol), 1, warm=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    warnings.simplefilter("ignore")
    rows = []
    for name in parser.parse_args().workloads:
        batch = WORKLOADS[name]()
        for tol in DTYPES:
            seconds, compilation, violation = ours(batch, tol)
            if not violation <= 1.05 * tol:
                raise RuntimeError(f"{name} ended at a violation of {violation:.1e}")
            theirs = scikit_learn(batch, tol)
            rows.append([name, f"{tol:.0e}", f"{seconds:.2f}", f"{compilation:.0f}", f"{theirs:.2f}"])
            rows[-1].append(f"{theirs / seconds:.1f}x")
            print(*rows[-1], file=sys.stderr, flush=True)
    report("batches", table(["workload", "tol", "jaxdca", "compiling it", "scikit-learn", "our lead"], rows))


if __name__ == "__main__":
    main()

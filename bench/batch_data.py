"""Many targets on one matrix, for the race of batches."""

from collections.abc import Callable

import numpy as np
import sklearn.datasets

from .loops import Jobs


def generated(
    shape: tuple[int, int], correlation: float, targets: int, effects: int, noise: float, ratios: np.ndarray
) -> Jobs:
    """Return Gaussian columns that are each correlated with the one before, and lambdas as `ratios` of lambda_max."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal(shape)
    for j in range(1, shape[1]):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    signal = [X[:, rng.choice(shape[1], effects, False)] @ rng.standard_normal(effects) for _ in range(targets)]
    Y = signal + noise * rng.standard_normal((targets, shape[0]))
    return Jobs(X, Y, np.outer(np.max(abs(Y @ X), axis=1) / len(X), ratios))


def digits() -> Jobs:
    """Return the 1797 digits, to be coded in a dictionary of 128 of them."""
    signals = sklearn.datasets.load_digits().data / 16
    atoms = signals[np.random.default_rng(0).choice(len(signals), 128, replace=False)].T
    return Jobs(atoms / np.linalg.norm(atoms, axis=0), signals, np.full((len(signals), 1), 0.002))


def voxels(targets: int = 1000) -> Jobs:
    return generated((1000, 200), 0.5, targets, 10, 3.0, np.geomspace(1, 0.05, 30))


PATHS: dict[str, Callable[[], Jobs]] = {
    "voxels": voxels,
    "genes": lambda: generated((300, 2000), 0.7, 200, 5, 1.5, np.geomspace(1, 0.1, 50)),
}
CODES: dict[str, Callable[[], Jobs]] = {
    "digits": digits,
    "codes": lambda: generated((100, 200), 0.0, 5000, 10, 0.1, np.array([0.05])),
    "wide codes": lambda: generated((300, 2000), 0.0, 500, 15, 0.1, np.array([0.05])),
}

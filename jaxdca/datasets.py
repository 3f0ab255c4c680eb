"""Seeded synthetic problems."""

import numpy as np

__all__ = ["poisson_sensing"]


def poisson_sensing(
    seed: int = 0, *, n_measurements: int = 1000, n_features: int = 5000, n_nonzero: int = 20
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Generate the paper's compressed sensing problem with Poisson noise.

    Each entry of the sensing matrix is `1 / n_measurements` with probability 0.1 and 0 otherwise. The
    non-zero entries of the signal are uniform between 0 and 1e5.

    Returns:
        The matrix `A`, the counts `b` drawn around `A @ signal + 1e-10`, and the signal.
    """
    rng = np.random.default_rng(seed)
    A = (rng.random((n_measurements, n_features)) < 0.1) / n_measurements
    signal = np.zeros(n_features)
    signal[rng.choice(n_features, n_nonzero, replace=False)] = rng.uniform(0, 1e5, n_nonzero)
    return A, rng.poisson(A @ signal + 1e-10).astype(float), signal

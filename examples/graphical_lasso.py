"""Estimate a sparse precision matrix, and tune lambda by its gradient: `python -m examples.graphical_lasso`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxdca
from jaxdca import penalties


def deviance(precision: jax.Array, covariance: jax.Array) -> jax.Array:
    """Return the Gaussian loss. It is NaN unless the matrix is definite, and the solver then shortens its step."""
    precision = (precision + precision.T) / 2
    return jnp.sum(covariance * precision) - 2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(precision))))


def fit(lam: jax.Array, covariance: jax.Array) -> jax.Array:
    identity = jnp.eye(len(covariance))
    off_diagonal = penalties.L1(lam, factor=1 - identity)
    return jaxdca.solve(lambda precision: deviance(precision, covariance), off_diagonal, identity).x


def covariances(size: int = 20, rows: int = 60, seed: int = 0) -> list[jax.Array]:
    """Return those of a training and a validation sample, in which each variable depends on its two neighbours."""
    precision = np.eye(size) + 0.45 * (np.eye(size, k=1) + np.eye(size, k=-1))
    samples = np.random.default_rng(seed).multivariate_normal(np.zeros(size), np.linalg.inv(precision), (2, rows))
    return [jnp.asarray(sample.T @ sample / rows) for sample in samples]


class Tuned(NamedTuple):
    lam: float
    before: float  # These are the validation losses at the first lambda and at the last.
    after: float
    found: float  # This is the share of the true edges that are in the estimate.


def main(steps: int = 60) -> Tuned:
    train, validation = covariances()
    held_out = jax.jit(jax.value_and_grad(lambda log_lam: deviance(fit(jnp.exp(log_lam), train), validation)))
    optimiser = optax.adam(0.1, b1=0.5)
    log_lam = jnp.log(0.02)
    state = optimiser.init(log_lam)
    values = []
    for _ in range(steps):
        value, gradient = held_out(log_lam)
        update, state = optimiser.update(gradient, state)
        log_lam += update
        values.append(float(value))
    edges = np.diag(fit(jnp.exp(log_lam), train), 1) != 0
    return Tuned(float(jnp.exp(log_lam)), values[0], values[-1], float(edges.mean()))


if __name__ == "__main__":
    print("lambda {:.3f}: validation loss from {:.2f} to {:.2f}, with {:.0%} of the true edges".format(*main()))

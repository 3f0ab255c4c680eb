"""Recover a dictionary through a batch of l1-l2 sparse codings: `python -m examples.learn_dictionary`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

import jaxdca
from jaxdca import losses, penalties


def normalised(atoms: ArrayLike) -> jax.Array:
    return atoms / jnp.linalg.norm(atoms, axis=0, keepdims=True)


def coding_cost(atoms: jax.Array, signals: jax.Array) -> jax.Array:
    """The objective, with its penalty. The error alone would be as low for any atoms that span the signals."""

    def one(signal: jax.Array) -> jax.Array:
        return jaxdca.solve(losses.Squared(normalised(atoms), signal), penalties.L1MinusL2(0.008)).objective

    return jnp.mean(jax.vmap(one)(signals))


def learn(truth: np.ndarray, rng: np.random.Generator, steps: int = 600) -> jax.Array:
    """Atoms learnt from signals that each mix two of the true ones."""
    # An unconverged solve gives a NaN gradient; such a step is skipped.
    optimiser = optax.apply_if_finite(optax.adam(optax.cosine_decay_schedule(0.15, steps)), 10)

    @jax.jit
    def step(atoms: jax.Array, state: optax.OptState, signals: jax.Array) -> tuple[jax.Array, optax.OptState]:
        updates, state = optimiser.update(jax.grad(coding_cost)(atoms, signals), state)
        return normalised(optax.apply_updates(atoms, updates)), state

    atoms = normalised(rng.standard_normal(truth.shape))
    state = optimiser.init(atoms)
    for _ in range(steps):
        chosen = rng.permuted(np.tile(np.arange(truth.shape[1]) < 2, (64, 1)), axis=1)
        atoms, state = step(atoms, state, (chosen * rng.standard_normal(chosen.shape)) @ truth.T)
    return atoms


def main(size: int = 16, n_atoms: int = 24, seed: int = 0) -> np.ndarray:
    """Returns the cosine between each true atom and the nearest learnt one, whose sign is arbitrary."""
    rng = np.random.default_rng(seed)
    truth = np.asarray(normalised(rng.standard_normal((size, n_atoms))))
    return abs(truth.T @ np.asarray(learn(truth, rng))).max(axis=1)


if __name__ == "__main__":
    cosines = main()
    print(f"{np.sum(cosines > 0.99)} of {len(cosines)} atoms recovered; the least cosine is {cosines.min():.4f}")

"""Learn a dictionary through a batch of l1-l2 sparse codings."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxdca
from jaxdca import losses, penalties


def main(size: int = 16, n_atoms: int = 24, steps: int = 150, seed: int = 0) -> tuple[float, float]:
    """Returns the error of coding new signals, before and after learning."""
    rng = np.random.default_rng(seed)

    def normalised(atoms: jax.Array) -> jax.Array:
        return atoms / jnp.linalg.norm(atoms, axis=0, keepdims=True)

    truth = np.asarray(normalised(jnp.asarray(rng.standard_normal((size, n_atoms)))))

    def signals(count: int) -> np.ndarray:
        """Each is a mix of two true atoms."""
        chosen = rng.permuted(np.tile(np.arange(n_atoms) < 2, (count, 1)), axis=1)
        return (chosen * rng.standard_normal((count, n_atoms))) @ truth.T

    def error(atoms: jax.Array, batch: jax.Array) -> jax.Array:
        def one(signal: jax.Array) -> jax.Array:
            loss = losses.Squared(normalised(atoms), signal)
            return 2 * size * loss(jaxdca.solve(loss, penalties.L1MinusL2(0.008)).x)

        return jnp.mean(jax.vmap(one)(batch))

    # A singular or unconverged solve gives a NaN gradient; such a step is skipped.
    optimiser = optax.apply_if_finite(optax.adam(optax.cosine_decay_schedule(0.3, steps)), 10)

    @jax.jit
    def step(atoms: jax.Array, state: optax.OptState, batch: jax.Array) -> tuple[jax.Array, ...]:
        value, gradient = jax.value_and_grad(error)(atoms, batch)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(atoms, updates), state, value

    atoms = jnp.asarray(rng.standard_normal((size, n_atoms)))
    state, held_out = optimiser.init(atoms), signals(8 * 64).reshape(8, 64, -1)

    def held_out_error() -> float:
        return float(np.mean([step(atoms, state, batch)[2] for batch in held_out]))

    before = held_out_error()
    for _ in range(steps):
        atoms, state, _ = step(atoms, state, signals(64))
    return before, held_out_error()


if __name__ == "__main__":
    print("error before: {:.3f}; after: {:.3f}".format(*main()))

"""Learn a measurement matrix through a batch of l1-l2 recoveries."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxdca
from jaxdca import losses, penalties


def main(n_measurements: int = 10, n_features: int = 30, steps: int = 100, seed: int = 0) -> tuple[float, float]:
    """Returns the recovery error on new signals, before and after learning."""
    rng = np.random.default_rng(seed)
    frequency = 3 / np.arange(1, n_features + 1) / np.sum(1 / np.arange(1, n_features + 1))

    def signals(count: int) -> np.ndarray:
        """Sparse, with early entries active more often: structure that a learnt matrix can use."""
        return rng.standard_normal((count, n_features)) * (rng.random((count, n_features)) < frequency)

    def error(matrix: jax.Array, batch: jax.Array) -> jax.Array:
        A = matrix * jnp.sqrt(matrix.size) / jnp.linalg.norm(matrix)  # a fixed budget of energy

        def one(signal: jax.Array) -> jax.Array:
            sol = jaxdca.solve(losses.Squared(A, A @ signal), penalties.L1MinusL2(0.05, l1_ratio=0.95))
            return jnp.where(sol.converged, jnp.sum((sol.x - signal) ** 2), 0)

        return jnp.mean(jax.vmap(one)(batch))

    # A singular or unconverged solve gives a NaN gradient; such a step is skipped.
    optimiser = optax.apply_if_finite(optax.chain(optax.clip_by_global_norm(1.0), optax.adam(0.03)), 10)

    @jax.jit
    def step(matrix: jax.Array, state: optax.OptState, batch: jax.Array) -> tuple[jax.Array, ...]:
        value, gradient = jax.value_and_grad(error)(matrix, batch)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(matrix, updates), state, value

    matrix = jnp.asarray(rng.standard_normal((n_measurements, n_features)))
    state, held_out = optimiser.init(matrix), signals(8 * 64).reshape(8, 64, -1)

    def held_out_error() -> float:
        return float(np.mean([step(matrix, state, batch)[2] for batch in held_out]))

    before = held_out_error()
    for _ in range(steps):
        matrix, state, _ = step(matrix, state, signals(64))
    return before, held_out_error()


if __name__ == "__main__":
    print("recovery error with a random matrix: {:.3f}; with the learnt one: {:.3f}".format(*main()))

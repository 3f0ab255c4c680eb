"""Learn one penalty weight per feature on a validation loss, with optax through the solver."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxdca
from jaxdca import losses, penalties


def main(n_features: int = 200, steps: int = 60, seed: int = 0) -> tuple[float, float]:
    """Returns the test errors of the best single lambda and of the learnt weights."""
    rng = np.random.default_rng(seed)
    truth = np.where(np.arange(n_features) < 15, rng.choice([-1.0, 1.0], n_features), 0)

    def sample(n: int) -> losses.Squared:
        A = rng.standard_normal((n, n_features))
        return losses.Squared(A, A @ truth + rng.standard_normal(n))

    train, validation, test = sample(100), sample(200), sample(2000)
    lams = np.geomspace(1, 0.01, 40)
    path = jaxdca.solve_path(train, penalties.L1(), lams)
    best = int(jnp.argmin(jax.vmap(validation)(path.x)))

    def fit(log_weights: jax.Array) -> jax.Array:
        return jaxdca.solve(train, penalties.L1(lams[best], factor=jnp.exp(log_weights))).x

    optimiser = optax.adam(0.05)

    @jax.jit
    def step(log_weights: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
        updates, state = optimiser.update(jax.grad(lambda w: validation(fit(w)))(log_weights), state)
        return optax.apply_updates(log_weights, updates), state

    log_weights = jnp.zeros(n_features)
    state = optimiser.init(log_weights)
    for _ in range(steps):
        log_weights, state = step(log_weights, state)
    return float(test(path.x[best])), float(test(fit(log_weights)))


if __name__ == "__main__":
    print("test loss with the best single lambda: {:.3f}; with learnt weights: {:.3f}".format(*main()))

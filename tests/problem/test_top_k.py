"""Which entries top-k leaves free, against a full sort."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdca import penalties


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_ties_go_to_the_greater_pull_and_then_to_the_first(dtype):
    rng = np.random.default_rng(0)
    x = rng.choice([0, -0.0, 1, -1, 2.5, 1e-30], (400, 9)).astype(dtype)
    pull = rng.choice([-2, -0.0, 0, 1, 3], x.shape).astype(dtype)
    factor = rng.choice([0, 1, 1, 2], x.shape).astype(dtype)
    k = rng.integers(0, 12, len(x)).astype(dtype)

    def largest(x, pull, factor, k):
        return penalties.TopK().replace(factor=factor, k=k)._largest(x, pull)

    order = np.lexsort((-np.where(factor > 0, pull, -np.inf), -factor * abs(x)))
    expected = np.argsort(order) < k[:, None]
    np.testing.assert_array_equal(jax.lax.map(lambda row: largest(*row), (x, pull, factor, k)), expected)
    np.testing.assert_array_equal(jax.vmap(largest)(*map(jnp.asarray, (x, pull, factor, k))), expected)

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bench import gradients
from jaxdca import constraints, penalties, solve
from tests.solver.derivatives.test_derivatives import differences

DISC, NOISY = gradients.disc(32)

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("isotropic", [True, False])
def test_the_disc_in_both_precisions_at_the_default_tolerance(isotropic):
    gradient = jax.jit(jax.grad(gradients.denoising_error), static_argnums=3)
    for lam in 0.1, 0.3, 0.5:
        expected = gradients.denoising_slope(lam, DISC, NOISY, isotropic)
        for dtype in np.float32, np.float64:
            found = gradient(dtype(lam), DISC.astype(dtype), NOISY.astype(dtype), isotropic)
            assert float(found) == pytest.approx(expected, rel=0.01)


def test_an_isotropic_leaf_among_others_within_moving_bounds_to_second_order():
    noisy = NOISY[4:10, 10:15]

    def outer(t):
        def loss(x):
            return jnp.sum((x["image"] + x["errors"] - noisy) ** 2 + 0.1 * x["errors"] ** 2) / 2

        penalty = {"errors": penalties.L1(0.25), "image": penalties.TotalVariation(t[0], isotropic=True, l1_ratio=0.9)}
        start = dict.fromkeys(penalty, np.zeros(noisy.shape))
        sol = solve(loss, penalty, start, constraint=constraints.Box(-1.0, t[1]), tol=1e-12)
        return jnp.sum(sol.x["image"] ** 3) + sol.objective

    theta = np.array([0.1, 0.8])
    both = jax.jit(jax.value_and_grad(outer))
    np.testing.assert_allclose(both(theta)[1], differences(lambda t: both(t)[0], theta), rtol=1e-5)
    expected = differences(lambda t: both(t)[1], theta)
    np.testing.assert_allclose(jax.jit(jax.hessian(outer))(theta), expected, rtol=1e-3, atol=1e-4)

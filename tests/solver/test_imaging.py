"""Total variation, whose prox is inexact."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxdca import constraints, losses, penalties, solve


@pytest.mark.numerical
@pytest.mark.parametrize("shape", [(80,), (9, 8)])
@pytest.mark.slow
def test_denoising_matches_the_dual_solved_by_scipy(shape):
    noisy = np.random.default_rng(0).normal(size=shape) / 2 + (np.indices(shape).sum(0) > 7)
    basis = np.eye(noisy.size).reshape(-1, *shape)
    D = np.hstack([np.diff(basis, axis=axis).reshape(noisy.size, -1) for axis in range(1, basis.ndim)])
    dual = scipy.optimize.lsq_linear(D, noisy.ravel(), (-0.4, 0.4), method="trf", tol=1e-15, max_iter=1000).x
    sol = solve(losses.Squared(lambda x: x, noisy), penalties.TotalVariation(0.4 / noisy.size))
    assert sol.converged
    np.testing.assert_allclose(sol.x.ravel(), noisy.ravel() - D @ dual, atol=1e-5)


@pytest.mark.numerical
@pytest.mark.slow
def test_deblurring_a_photon_limited_image():
    i, j = np.indices((32, 32))
    truth = 2.0 + 28 * (np.hypot(i - 11, j - 12) < 7) + 14 * ((i > 20) & (i < 29) & (j > 8))
    kernel = np.exp(-(np.minimum(i, 32 - i) ** 2 + np.minimum(j, 32 - j) ** 2) / (2 * 1.5**2))
    response = np.fft.rfft2(kernel / kernel.sum())

    def blur(x):
        return jnp.fft.irfft2(jnp.fft.rfft2(x) * response)

    counts = np.random.default_rng(0).poisson(blur(truth))
    loss, options = (losses.KullbackLeibler(blur, counts), {"constraint": constraints.NonNegative(), "tol": 1e-5})
    convex = solve(loss, penalties.TotalVariation(0.1), **options)
    sharp = solve(loss, penalties.TotalVariationMCP(0.1, gamma=300), convex.x, **options)
    assert convex.converged and sharp.converged and sharp.x.min() >= 0
    errors = [np.linalg.norm(x - truth) for x in (counts, convex.x, sharp.x)]
    assert errors[1] < 0.6 * errors[0] and errors[2] < errors[1]


@pytest.mark.slow
def test_entries_that_the_loss_does_not_see_take_steps_of_the_usual_size():
    truth, seen = 1.0 * (np.indices((24, 24)).sum(axis=0) > 20), np.random.default_rng(0).random((24, 24)) < 0.5
    loss = losses.Squared(lambda x: x[seen], truth[seen])
    sol = solve(loss, penalties.TotalVariation(1e-4, isotropic=True), 0 * truth, tol=1e-4, max_iter=500)
    assert sol.converged and np.mean(abs(sol.x - truth)) < 0.05

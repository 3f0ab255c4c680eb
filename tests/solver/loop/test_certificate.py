"""Cases in which a residual below `tol` would not mean a right answer, unless the certificate takes care."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

from jaxdca import Status, constraints, losses, penalties, solve, solve_path
from tests import textbook
from tests.catalogue import soft

pytestmark = pytest.mark.numerical

X, y = (np.float32((a - a.mean(axis=0)) / a.std(axis=0)) for a in load_diabetes(return_X_y=True))


def slopes_beside_a_bias(how, target, tol):
    if how == "factor":
        loss = losses.Squared(np.column_stack([X, np.ones(len(X), np.float32)]), target)
        found = solve(loss, penalties.L1(0.02, factor=np.append(np.ones(10), 0)), tol=tol)
        return found, found.x[:10]
    penalty = penalties.L1(0.02, skip="bias") if how == "skip" else {"w": penalties.L1(0.02), "bias": None}
    start = {"w": jnp.zeros(10), "bias": jnp.zeros(())}
    found = solve(lambda x: jnp.mean((X @ x["w"] + x["bias"] - target) ** 2) / 2, penalty, start, tol=tol)
    return found, found.x["w"]


@pytest.mark.first_is_quick
@pytest.mark.x32
@pytest.mark.parametrize("how", ["skip", "tree", "factor"])
def test_a_large_unpenalised_entry_does_not_set_the_scale(how):
    expected = Lasso(0.02, tol=1e-10).fit(np.float64(X), np.float64(y)).coef_
    for tol in None, 1e-5:
        found, slopes = slopes_beside_a_bias(how, y + 1000, tol)
        assert found.converged and np.array_equal(slopes != 0, expected != 0)
        np.testing.assert_allclose(slopes, expected, atol=1e-3)


def sensing(shape, dtype):
    rng, signal = np.random.default_rng(0), np.zeros(shape[1])
    signal[:8] = rng.standard_normal(8)
    A = rng.standard_normal(shape).astype(dtype)
    return A, (A @ signal).astype(dtype), signal, float(abs(A.T @ (A @ signal)).max() / len(A))


WEAK = {
    "L1": lambda lam, p: penalties.L1(lam),
    "factor": lambda lam, p: penalties.L1(1.0, factor=np.full(p, lam)),
    "GroupLasso": lambda lam, p: penalties.GroupLasso(lam, np.arange(p) // 2),
    "Custom": lambda lam, p: penalties.Custom(lambda x: lam * abs(x).sum(), lambda v, step: soft(v, lam * step)),
}


@pytest.mark.first_is_quick
@pytest.mark.parametrize(
    ("name", "shape", "dtype", "share"),
    [
        *((name, (80, 256), np.float32, 3e-6) for name in WEAK),
        ("L1", (80, 256), np.float64, 3e-9),
        ("L1", (120, 600), np.float32, 3e-6),
    ],
)
def test_a_penalty_that_the_default_tol_would_hide_is_resolved_or_not_converged(name, shape, dtype, share):
    A, b, signal, top = sensing(shape, dtype)
    found = solve(losses.Squared(A, b), WEAK[name](share * top, shape[1]))
    assert not found.converged or np.linalg.norm(found.x - signal) < 0.01 * np.linalg.norm(signal)
    given = solve(losses.Squared(A, b), WEAK[name](share * top, shape[1]), tol=10 * share)
    assert given.converged, "a given tol keeps its meaning"


@pytest.mark.slow
@pytest.mark.x32
def test_each_lambda_of_a_batch_is_held_to_its_own_slope():
    A, b, _, top = sensing((80, 256), np.float32)
    lams = top * np.array([0.1, 1e-3, 3e-4, 3e-6])
    path = solve_path(losses.Squared(A, b), penalties.L1(), lams)
    lanes = jax.vmap(lambda lam: solve(losses.Squared(A, b), penalties.L1(lam)))(np.float32(lams))
    for found in path, lanes:
        assert found.converged.tolist() == [True, True, True, False]
        for x, lam in zip(np.float64(found.x[:3]), lams, strict=False):
            assert textbook.violation("l1", x, A.T @ (A @ x - b) / 80, lam) < 0.011 * lam


@pytest.mark.x32
def test_a_penalty_below_rounding_stalls_at_a_point_that_still_has_its_derivative():
    def first(b):
        found = solve(losses.Squared(X[:, :4], b), penalties.L1(1e-9))
        return found.x[0], found.status

    gradient, status = jax.grad(first, has_aux=True)(y)
    assert status == Status.STALLED
    np.testing.assert_allclose(gradient, np.linalg.pinv(X[:, :4])[0], atol=1e-6)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("kind", ["ball", "box and l1", "box in a Box", "leaf"])
def test_the_objective_has_the_derivative_in_a_bound_that_only_the_prox_knows(kind):
    A, b = textbook.regression(p=6)
    loss = losses.Squared(A, b)

    def objective(radius):
        ball = penalties.Custom(lambda x: 0.0, lambda v, _: v / jnp.maximum(jnp.linalg.norm(v) / radius, 1))
        box = penalties.Custom(
            lambda x: abs(x).sum(), lambda v, step: jnp.minimum(soft(v, step), radius), lam=0.05, separable=True
        )
        if kind == "leaf":
            return solve(lambda x: loss(x["w"]), {"w": ball}, {"w": jnp.zeros(6)}, tol=1e-12).objective
        within = constraints.Box(-radius / 2, None) if kind == "box in a Box" else None
        return solve(loss, ball if kind == "ball" else box, constraint=within, tol=1e-12).objective

    objective, gradient = jax.jit(objective), jax.jit(jax.grad(objective))
    expected = float(objective(0.3 + 1e-5) - objective(0.3 - 1e-5)) / 2e-5
    assert expected < -0.1 and float(gradient(0.3)) == pytest.approx(expected, rel=1e-6)

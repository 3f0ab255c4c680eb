"""Derivatives where the solution is not unique, or barely so."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_wine

from bench import data, derivatives
from jaxdca import losses, penalties, solve
from tests.solver.derivatives.test_derivatives import check_first_order, differences
from tests.textbook import regression

A, b = regression(n=40, p=6)
TWINS = A[:, [0, 0, 1, 2, 3, 4]]


def test_only_what_tells_duplicates_apart_has_no_derivative():
    def x(t):
        factor = 1 + t[1] * np.eye(6)[0]
        return solve(losses.Squared(TWINS, b), penalties.L1(t[0], factor=factor)).x

    @jax.jit
    def both(t, tangent, cotangent):
        forward = jax.linearize(x, t)[1]
        return forward(tangent), jax.linear_transpose(forward, t)(cotangent)[0]

    t = np.array([0.1, 0.0])
    sign = np.sign(solve(losses.Squared(TWINS[:, 1:], b), penalties.L1(0.1)).x)
    columns = TWINS[:, 1:][:, sign != 0]
    expected = -columns @ np.linalg.solve(columns.T @ columns / 40, sign[sign != 0])
    in_lam, of_prediction = both(t, np.array([1.0, 0]), TWINS[0])
    np.testing.assert_allclose(TWINS @ in_lam, expected, atol=1e-7)
    assert sign[0] and of_prediction[0] == pytest.approx(expected[0])
    in_one_factor, of_one_twin = both(t, np.array([0.0, 1]), np.eye(6)[0])
    assert np.isnan(in_one_factor[:2]).all() and np.isnan(of_one_twin).all()


@pytest.mark.slow
@pytest.mark.numerical
def test_a_softmax_with_a_free_bias_to_second_order():
    X, y = load_wine(return_X_y=True)
    X = (X - X.mean(0)) / X.std(0)

    def deviance(model, rows, weights=1.0):
        logs = jax.nn.log_softmax(X[rows] @ model["w"] + model["bias"][None])
        return -jnp.mean(weights * jnp.sum(np.eye(3)[y[rows]] * logs, axis=1))

    def held_out(t):
        start = {"w": np.zeros((13, 3)), "bias": np.zeros(3)}
        weights = 1 + t[1] * np.linspace(0, 1, 89)
        penalty = penalties.L1(t[0], skip="bias")
        model = solve(lambda model: deviance(model, slice(0, None, 2), weights), penalty, start, tol=1e-12).x
        return deviance(model, slice(1, None, 2))

    theta = np.array([0.03, 0.2])
    check_first_order(lambda t: held_out(t)[None], theta)
    expected = differences(jax.jit(jax.grad(held_out)), theta, 1e-6)
    for outer in jax.jacfwd, jax.jacrev:
        np.testing.assert_allclose(jax.jit(outer(jax.grad(held_out)))(theta), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "l1_ratio"), [("mushrooms", 1.0), ("CINA.test", 0.99)])
def test_real_one_hot_columns_in_both_precisions(name, l1_ratio):
    X, y = data.load(name)
    X = X if isinstance(X, np.ndarray) else X.toarray()

    def outer(lam, X, y, tol=None):
        x = solve(losses.Logistic(X[::2], y[::2]), penalties.L1(lam, l1_ratio=l1_ratio), tol=tol).x
        return losses.Logistic(X[1::2], y[1::2])(x)

    y = 1.0 * (y == y.max())
    gradient = jax.jit(jax.grad(outer))
    for lam in 1e-3, 3e-3:
        expected = (outer(lam + 1e-8, X, y, 1e-13) - outer(lam - 1e-8, X, y, 1e-13)) / 2e-8
        for dtype in np.float32, np.float64:
            assert gradient(dtype(lam), X.astype(dtype), y.astype(dtype)) == pytest.approx(float(expected), rel=0.01)


@pytest.mark.slow
def test_an_entry_that_is_non_zero_only_by_the_tolerance_does_not_count():
    close = np.column_stack([A[:, 0], 0.9995 * A[:, 0] + 1e-4 * A[:, 1]])
    target = 2 * close[:, 0]

    def total(lam):
        sol = solve(losses.Squared(close, target), penalties.L1(lam), np.array([1.0, 1.0]), tol=1e-3)
        return sol.x[0], sol

    slope, sol = jax.grad(total, has_aux=True)(0.5)
    exact = solve(losses.Squared(close, target), penalties.L1(0.5), tol=1e-13).x
    assert sol.converged and np.all(sol.x > 0.1) and exact[1] == 0
    assert slope == pytest.approx(-1 / np.mean(close[:, 0] ** 2), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", derivatives.kinds()[4::20], ids=lambda kind: "-".join(map(str, kind[:3])))
def test_a_part_of_the_sweep(kind):
    counts = sum(derivatives.check(kind, 6).values(), Counter())
    assert counts["right"] >= 6 and not counts["wrong"] and not counts["NaN"]


@pytest.mark.slow
def test_a_flat_valley_in_float32_is_followed_to_its_end():
    kind = derivatives.Kind("poisson", "Spectral MCP", "None", derivatives.SMALL, False)
    data = derivatives.draw(kind, 2, np.float32)
    assert derivatives.held_out_loss(kind, np.zeros(4, np.float32), data)[1].converged


def test_the_sweep_has_every_loss():
    assert {kind.loss for kind in derivatives.kinds()} == {*derivatives.FAMILIES, *derivatives.LOSSES}

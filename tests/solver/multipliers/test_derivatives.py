"""Derivatives through the multipliers, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdca import constraints, losses, penalties, solve, solve_path
from tests.solver.derivatives.test_derivatives import A, b, check_first_order, differences, outputs

pytestmark = pytest.mark.slow
ROWS = np.random.default_rng(0).standard_normal((3, 6))
LOSS = losses.Squared(A, b)


def linear(t):
    within = constraints.Linear(ROWS + t[1] * ROWS[::-1], jnp.array([t[2], -jnp.inf, -9]), jnp.array([t[2], t[3], 9]))
    sol = solve(LOSS, penalties.MCP(t[0]), constraint=within, tol=1e-12)
    return jnp.append(outputs(sol), sol.multipliers[0])


@pytest.mark.colab
def test_the_data_of_linear_constraints():
    check_first_order(linear, [0.1, 0.05, 0.3, -1.0])


def test_second_order():
    theta = np.array([0.1, 0.05, 0.3, -1.0])
    slope = jax.grad(lambda t: jnp.sum(linear(t) ** 2))
    both = jax.jit(jax.jacfwd(lambda t: (slope(t),) * 2, has_aux=True))
    np.testing.assert_allclose(both(theta)[0], differences(lambda t: both(t)[1], theta), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda size: constraints.Ball(size),
        lambda size: constraints.Simplex(total=size),
        lambda size: constraints.Projection(lambda x: x + (size - x.sum()) / 6),
        lambda size: [constraints.Ball(size), constraints.Box(-size / 3, 1)],
    ],
    ids=["ball", "simplex", "projection", "list"],
)
def test_the_size_of_a_set(make):
    def f(t):
        return outputs(solve(LOSS, penalties.L1(t[0], l1_ratio=0.5), constraint=make(t[1]), tol=1e-12))

    check_first_order(f, [0.1, 0.7])


@pytest.mark.parametrize("kind", [losses.Quantile, losses.Hinge, losses.SquareRoot])
def test_losses_with_kinks(kind):
    def f(t):
        own = {"quantile": 0.3 + t[1]} if kind is losses.Quantile else {}
        options = {"sample_weight": 1 + t[1] * A[:, 0], "offset": t[2] * A[:, 1] ** 2}
        loss = kind(A, b > 1 if kind is losses.Hinge else b, **own, **options)
        sol = solve(loss, penalties.L1(t[0], l1_ratio=0.5), tol=1e-12, fit_intercept=True, standardize=True)
        return jnp.append(outputs(sol), sol.intercept)

    check_first_order(f, [0.12, 0.01, 0.1])


def test_a_path_under_a_sum_with_a_moving_transform():
    def f(t):
        total = penalties.L1(t[0]) + penalties.Analysis(lambda x: x[1:] - t[1] * x[:-1], penalties.L1())
        return outputs(solve_path(LOSS, total, t[2] * np.array([1, 0.3]), tol=1e-12))

    check_first_order(f, [0.5, 0.9, 0.2])


@pytest.mark.x32
def test_float32_at_the_default_tolerance():
    def held_out(shift):
        loss = losses.Quantile(A[:30], b[:30] + shift * A[:30, 0] ** 2)
        return jnp.sum((A[30:] @ solve(loss, penalties.L1(0.02)).x - b[30:]) ** 2)

    both = jax.jit(jax.value_and_grad(held_out))
    assert both(0.0)[1] == pytest.approx(float(both(2e-3)[0] - both(-2e-3)[0]) / 4e-3, rel=0.01)


def test_an_infeasible_problem_has_no_derivative():
    def x(bound):
        return solve(LOSS, constraint=[constraints.NonNegative(), constraints.Linear(np.ones(6), upper=bound)]).x.sum()

    slope = jax.jit(jax.grad(x))
    assert slope(0.5) == pytest.approx(1) and np.isnan(slope(-0.5))

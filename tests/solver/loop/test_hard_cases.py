"""Inputs on which solvers are known to claim convergence wrongly, hang, stall or return NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from bench import data
from jaxdca import Status, constraints, datasets, losses, penalties, solve, solve_path
from jaxdca.tracing.process import double_precision
from tests.textbook import regression

A, b = regression()
NONNEGATIVE = constraints.NonNegative()


def lasso(A=A, b=b, lam=0.1, **options):
    return solve(losses.Squared(A, b), penalties.L1(lam, factor=options.pop("factor", np.ones(12))), **options)


@pytest.mark.parametrize(("columns", "target"), [(1e6, 1), (1, 1e-6), (np.logspace(-6, 6, 12), 1)])
def test_scaling_gives_the_scaled_answer_in_as_many_iterations(columns, target):
    plain, scaled = lasso(), lasso(A * columns, b * target, 0.1 * target, factor=columns * np.ones(12))
    assert scaled.converged and scaled.n_iter <= 1.3 * plain.n_iter
    np.testing.assert_allclose(scaled.x * columns / target, plain.x, atol=1e-6)


def test_a_long_plain_function_with_badly_scaled_columns():
    X, y = regression(n=200, p=50)
    sizes = np.logspace(-6, 6, 50)
    plain, scaled = (solve(lambda x, M=M: jnp.mean((M @ x - y) ** 2), x0=np.zeros(50)) for M in (X, X * sizes))
    assert scaled.converged and scaled.n_iter <= 2 * plain.n_iter
    np.testing.assert_allclose(scaled.x * sizes, np.linalg.lstsq(X, y)[0], atol=1e-5)


@pytest.mark.parametrize(("scale", "constant"), [(1, -np.mean(b**2) / 2), (1, -1e6), (1, 1e12), (1e-12, 0), (1e12, 0)])
def test_scaling_f_or_adding_a_constant_changes_nothing(scale, constant):
    scale, constant = np.array([scale], float), np.array([constant], float)
    sol = solve(
        lambda x: (scale * jnp.mean((A @ x - b) ** 2) / 2 + constant)[0], penalties.L1(0.1 * scale[0]), np.zeros(12)
    )
    assert sol.converged and sol.n_iter <= 2 * lasso().n_iter
    np.testing.assert_allclose(sol.x, lasso().x, atol=1e-6)


def test_huge_entries_end_at_once():
    sol = lasso(A * 1e200, b * 1e200)
    assert sol.status == Status.NOT_FINITE and sol.n_iter <= 1 and "huge values" in sol.message
    sol = lasso(A * 1e200)
    assert sol.n_iter < 200 and not sol.converged


def test_a_restart_from_the_solution_stops_at_once():
    assert lasso(x0=lasso().x).n_iter == 0
    assert lasso(b=0 * b).converged


def test_a_start_outside_the_constraint_is_projected():
    sol = solve(losses.Squared(A, b), x0=-np.ones(12), constraint=NONNEGATIVE, max_iter=0)
    assert np.all(sol.x == 0) and sol.status == Status.MAX_ITER


@pytest.mark.parametrize(
    ("f", "penalty"),
    [(lambda x: x[0] + x[1] ** 2, None), (lambda x: jnp.sum(x**2), penalties.Custom(h=lambda x: 2 * jnp.sum(x**2)))],
)
def test_an_objective_unbounded_below_is_diverging(f, penalty):
    sol = solve(f, penalty, np.ones(2))
    assert sol.status == Status.DIVERGING and np.isfinite(sol.x).all()


def test_a_minimum_at_the_origin_is_certified():
    sol = solve(lambda x: jnp.sum((A @ x) ** 2), x0=np.ones(12))
    assert sol.converged and abs(sol.x).max() < 1e-6


@pytest.mark.numerical
def test_a_bad_lane_stops_at_once_and_leaves_the_others_alone():
    targets = np.stack([b, b * np.nan, 2 * b, np.where(np.arange(60) == 3, np.inf, b), b])
    sols = jax.vmap(lambda b, lam: lasso(b=b, lam=lam))(targets, np.array([0.1, 0.1, 0.1, 0.1, -1]))
    assert sols.status.tolist() == [0, Status.NOT_FINITE, 0, Status.NOT_FINITE, Status.NOT_FINITE]
    assert sols.n_iter[1] == sols.n_iter[3] == 0
    for i in 0, 2:
        np.testing.assert_allclose(sols.x[i], lasso(b=targets[i]).x, atol=1e-12)


def test_poisson_counts_near_ten_thousand():
    X = np.column_stack([np.ones(60), A[:, :3]])
    counts = np.random.default_rng(0).poisson(np.exp(X @ [9.2, 0.2, -0.1, 0]))
    sol = solve(losses.Poisson(X, counts))
    assert sol.converged and sol.n_trials > sol.n_iter
    np.testing.assert_allclose(sol.x, [9.2, 0.2, -0.1, 0], atol=5e-3)


@pytest.mark.parametrize("x0", [1e-9, 1.0, 1e4])
def test_a_function_that_blows_up_at_zero_is_not_certified_early(x0):
    counts = np.array([0.01, 3.0, 50.0])
    sol = solve(lambda x: jnp.sum(x - counts * jnp.log(x + 1e-10)), x0=np.full(3, x0))
    assert sol.converged
    np.testing.assert_allclose(sol.x, counts, rtol=1e-5)


def test_kullback_leibler_with_zero_counts_rows_and_columns():
    M = np.array([[1.0, 0, 0], [0, 0, 0], [0, 2, 0]])
    sol = solve(losses.KullbackLeibler(M, [4, 0, 0]), penalties.L1(1.0), constraint=NONNEGATIVE)
    assert sol.converged
    np.testing.assert_allclose(sol.x, [2, 0, 0], atol=1e-6)


def test_duplicate_columns_do_not_end_on_the_saddle_between_them():
    twice = np.column_stack([A[:, 0], A[:, 0]]) / np.sqrt(np.mean(A[:, 0] ** 2))
    sol = solve(losses.Squared(twice, 1.2 * twice[:, 0]), penalties.MCP(0.5))
    assert sol.converged
    np.testing.assert_allclose(np.sort(sol.x), [0, 1.05], atol=1e-6)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("shape", [(60, 1), (2, 12)])
def test_extreme_shapes_and_empty_columns(shape):
    X, y = regression(n=shape[0], p=shape[1])
    X = np.column_stack([X, np.zeros(len(X))])
    sols = solve_path(losses.Squared(X, y), penalties.MCP(), [0.1, 0.0])
    assert sols.converged.all() and np.all(sols.x[:, -1] == 0)
    np.testing.assert_allclose(X @ sols.x[1], X @ np.linalg.lstsq(X, y)[0], atol=1e-6)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("x64", [pytest.param(False, marks=pytest.mark.x32), True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int64, bool])
def test_one_working_dtype(dtype, x64):
    with jax.numpy_dtype_promotion("strict"):
        sol = solve(losses.Logistic((A > 0).astype(dtype), b > 1), penalties.MCP(np.float64(0.05), gamma=30))
    assert sol.converged
    assert sol.x.dtype == sol.objective.dtype == (np.float64 if x64 and dtype != np.float32 else np.float32)


@pytest.mark.numerical
@pytest.mark.x32
def test_float32_stalls_soon_at_a_good_point():
    sol = lasso(tol=1e-12)
    assert sol.status == Status.STALLED and sol.n_iter < 300
    with double_precision():
        np.testing.assert_allclose(sol.x, lasso().x, atol=1e-5)


@pytest.mark.x32
@pytest.mark.parametrize("name", [*data.PAPER_OPTIMA, "poisson"])
@pytest.mark.slow
def test_float32_defaults_reach_the_float64_objective(name):
    X, y = datasets.poisson_sensing()[:2] if name == "poisson" else data.load(name)
    X = scipy.sparse.csr_array(X) if name == "poisson" else X
    kind, constraint = (losses.KullbackLeibler, NONNEGATIVE) if name == "poisson" else (losses.Logistic, None)
    penalty = penalties.L1MinusL2(1e-3)
    sol = solve(kind(X, y), penalty, constraint=constraint)
    sols = solve_path(kind(X, y), penalty, [2e-3, 1e-3], constraint=constraint)
    assert sol.x.dtype == np.float32 and sol.converged and sols.converged.all()
    with double_precision():
        best = data.PAPER_OPTIMA.get(name) or solve(kind(X, y), penalty, constraint=constraint).objective
        for x, claimed in (sol.x, sol.objective), (sols.x[1], sols.objective[1]):
            x = np.asarray(x, float)
            np.testing.assert_allclose([kind(X, y)(x) + penalty(x), claimed], best, rtol=1e-4)


@pytest.mark.parametrize("x64", [pytest.param(False, marks=pytest.mark.x32), True])
@pytest.mark.parametrize("size", [1, 0.01])
@pytest.mark.slow
def test_a_null_point_that_minimises_the_loss_is_no_scale(size, x64):
    R = size * np.random.default_rng(0).standard_normal((250, 60))
    loss, simplex, lam = losses.Squared(R, R.mean(1)), constraints.Simplex(), 1e-3
    sol = solve(loss, penalties.TopK(lam, k=8), constraint=simplex)
    x = np.asarray(sol.x, float)
    force = R.T @ (R @ x - R.mean(1)) / 250 + lam * (x < np.sort(x)[-8])
    assert sol.converged and np.ptp(force[x > 0]) < (1e-7 if x64 else 2e-4) * lam and sol.objective < lam * 52 / 60
    assert solve(loss, constraint=simplex).converged


@pytest.mark.slow
@pytest.mark.parametrize("x64", [pytest.param(False, marks=pytest.mark.x32), True])
def test_other_gradients_that_cancel_at_the_null_point(x64):
    rest = b - A @ np.linalg.lstsq(A, b)[0]
    sol = lasso(b=rest, lam=0.0)
    assert sol.converged and abs(sol.x).max() < 1e-5
    sol = solve(losses.Squared(A, rest), penalties.Custom(h=jnp.sum))
    assert sol.converged
    np.testing.assert_allclose(sol.x, np.linalg.solve(A.T @ A / 60, np.ones(12)), atol=1e-3)
    target = A @ np.full(12, 0.1)
    assert solve(lambda x: jnp.sum((A @ x - target) ** 2), x0=np.ones(12), constraint=constraints.Box(0.1, 2)).converged


def test_a_loss_with_a_kink_is_named_as_the_cause():
    sol = solve(lambda x: jnp.mean(abs(A @ x - b)), penalties.L1(0.01), np.zeros(12))
    assert sol.status == Status.STALLED and "not smooth" in sol.message and "float64" not in sol.message
    assert "float64" in lasso(tol=0).message

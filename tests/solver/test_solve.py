import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from bench import data
from bench.counting import count_products
from jaxdca import Status, constraints, losses, metrics, penalties, solve, solve_path, solvers
from tests.textbook import regression, violation

A, b = regression()
LAMS = np.array([0.1, 0.5, 0.02, 0.1, 0.3])


def lasso_violation(x, lam, name="l1"):
    return violation(name, np.asarray(x), A.T @ (A @ x - b) / 60, lam) / np.max(abs(A.T @ b) / 60)


@pytest.mark.numerical
def test_orthogonal_design_gives_firm_thresholding():
    v = np.linspace(-4, 4, 12)
    sol = solve(losses.Squared(np.sqrt(12) * np.eye(12), np.sqrt(12) * v), penalties.MCP(1.0))
    expected = np.where(abs(v) > 3, v, np.sign(v) * np.maximum(abs(v) - 1, 0) * 1.5)
    np.testing.assert_allclose(sol.x, expected, atol=1e-6)
    assert "converged after" in repr(sol)


@pytest.mark.slow
@pytest.mark.parametrize("name", data.PAPER_OPTIMA)
def test_defaults_reach_the_known_optimum(name):
    sol = solve(losses.Logistic(*data.load(name)), penalties.L1MinusL2(1e-3))
    assert sol.converged
    assert float(sol.objective) == pytest.approx(data.PAPER_OPTIMA[name], rel=1e-8)
    assert np.count_nonzero(sol.x) == {"w8a": 75, "CINA.test": 53}[name]


@pytest.mark.first_is_quick
@pytest.mark.parametrize(
    "solver",
    [
        solvers.SPDCAe(metrics.Identity(), solvers.Backtracking(shrink=1.0), solvers.Contract(0.9)),
        solvers.SPDCAe(metrics.AdaGrad(), solvers.Backtracking(shrink_every=5), solvers.Restart(20, adaptive=False)),
        solvers.PDCA(),
        solvers.ADCA(),
    ],
    ids=repr,
)
def test_every_setting_certifies(solver):
    sol = solve(losses.Squared(A, b), penalties.MCP(0.1), solver=solver)
    assert sol.converged
    assert lasso_violation(sol.x, 0.1, "mcp") <= 1e-8


@pytest.mark.numerical
def test_a_plain_function_on_a_pytree_with_a_leaf_left_alone():
    def f(x):
        return jnp.mean((A @ x["w"].ravel() + x["bias"] - b) ** 2) / 2

    sol = solve(f, penalties.L1(0.2, skip="bias"), {"w": np.zeros((3, 4)), "bias": 0.0})
    residual = A @ sol.x["w"].ravel() + sol.x["bias"] - b
    assert sol.converged and abs(residual.mean()) < 1e-7 and sol.x["bias"] > 0.5
    assert violation("l1", np.ravel(sol.x["w"]), A.T @ residual / 60, 0.2) < 1e-7
    with pytest.raises(ValueError, match="skip names 'b'"):
        solve(f, penalties.L1(0.2, skip="b"), sol.x)


@pytest.mark.numerical
def test_constraints_match_scipy():
    sol = solve(losses.Squared(A, b), constraint=constraints.Box(-0.1, np.linspace(0, 1, 12)))
    expected = scipy.optimize.lsq_linear(A, b, (-0.1, np.linspace(0, 1, 12)), tol=1e-14).x
    np.testing.assert_allclose(sol.x, expected, atol=1e-6)
    sol = solve(losses.Squared(A, b), constraint=constraints.Simplex())
    heavy = scipy.optimize.nnls(np.vstack([A, np.full(12, 1e5)]), np.append(b, 1e5))[0]
    np.testing.assert_allclose(sol.x, heavy, atol=1e-6)


@pytest.mark.parametrize("penalty", [penalties.L1MinusL2(100.0), penalties.TopK(100.0, 2)], ids=repr)
def test_a_kink_of_h_at_zero_is_left(penalty):
    sol = solve(losses.Squared(A, b), penalty)
    support = np.flatnonzero(sol.x)
    assert sol.converged and len(support) == getattr(penalty, "k", 1)
    np.testing.assert_allclose(sol.x[support], np.linalg.lstsq(A[:, support], b)[0], atol=1e-6)


def test_the_knot_of_capped_l1_is_left():
    sol = solve(losses.Squared(np.ones((1, 1)), [1.5]), penalties.CappedL1(0.5, theta=1.0), np.ones(1))
    assert sol.x[0] == pytest.approx(1.5)


def test_an_infinite_factor_holds_an_entry_at_zero():
    sol = solve(losses.Squared(A, b), penalties.L1(0.05, factor=[np.inf, 0] + [1] * 10), np.ones(12))
    gradient = A.T @ (A @ sol.x - b) / 60
    assert sol.converged and sol.x[0] == 0 and abs(gradient[0]) > 0.1 and abs(gradient[1]) < 1e-7


@pytest.mark.numerical
@pytest.mark.parametrize("batch_size", [None, 2])
def test_the_path_equals_single_solves_under_the_callers_jit(batch_size):
    @jax.jit
    def path(A, b, lams):
        return solve_path(losses.Squared(A, b), penalties.L1(), lams, batch_size=batch_size, tol=1e-12)

    sols = path(A, b, LAMS)
    for i, lam in enumerate(LAMS):
        alone = solve(losses.Squared(A, b), penalties.L1(lam), tol=1e-12)
        np.testing.assert_allclose(sols.x[i], alone.x, atol=1e-10)
        assert lasso_violation(sols.x[i], lam) <= 1e-8
    repeats = path(A, b, np.full(5, 0.1))  # a later batch starts from the solution of the one before
    assert np.count_nonzero(repeats.n_iter) == (batch_size or 5)


@pytest.mark.numerical
@pytest.mark.slow
def test_sparse_equals_dense_along_a_path():
    S = A * (abs(A) > 0.7)
    dense, thin = (
        solve_path(losses.Logistic(M, b > 1), penalties.L1(), LAMS / 5) for M in (S, scipy.sparse.csr_array(S))
    )
    assert thin.converged.all()
    np.testing.assert_allclose(thin.x, dense.x, atol=1e-6)


@pytest.mark.slow
def test_history():
    sol = solve(losses.Squared(A, b), penalties.L1(0.1), history=True, max_iter=200)
    k = int(sol.n_iter)
    assert sol.history.objective[k - 1] == sol.objective and np.isnan(sol.history.objective[k:]).all()
    assert sol.history.objective[2] == pytest.approx(
        solve(losses.Squared(A, b), penalties.L1(0.1), max_iter=3).objective
    )
    assert len(sol.history.plot().lines[0].get_xdata()) == k


def test_a_trial_costs_one_product_each_way():
    sol, counts = count_products(losses.Logistic(A, b > 1), penalties.L1(0.01))
    assert sol.converged and sol.n_trials < 1.5 * sol.n_iter
    # The rest is set-up and certificates.
    assert 0 <= counts["apply"] - sol.n_trials <= 4 and 0 <= counts["adjoint"] - sol.n_trials <= 8


def test_new_values_compile_nothing(compiles_nothing):
    def calls(seed, lam):
        A, b = regression(seed)
        on_device = jnp.asarray(A), jnp.asarray(b)
        solve(losses.Squared(A, b), penalties.MCP(lam, gamma=3 + seed), tol=1e-6 / (1 + seed), max_iter=100 + seed)
        solve_path(losses.Squared(*on_device), penalties.L1(), LAMS * (1 + seed))
        return solve(lambda x: jnp.mean(jax.nn.softplus(A @ x) + (A @ x - b) ** 2), penalties.L1(lam), np.zeros(12))

    lams = 1, np.float32(0.2), np.array(0.3), jnp.asarray(0.1), jnp.float32(0.1)
    jax.tree.map(lambda lam: jnp.asarray(lam).astype(float), lams)
    first = calls(0, 0.1)
    with compiles_nothing():
        sols = [calls(seed, lam) for seed, lam in enumerate(lams, 1)]
    assert all(sol.converged and sol.objective != first.objective for sol in sols)


@pytest.mark.colab
def test_a_changed_global_is_seen():
    target = np.ones(3)

    def f(x):
        return jnp.sum((x - target) ** 2)

    solve(f, x0=np.zeros(3))
    target = np.arange(3.0)
    np.testing.assert_allclose(solve(f, x0=np.zeros(3)).x, target, atol=1e-7)


@pytest.mark.numerical
def test_large_batches_match_numpy(optimised):
    """JAX 0.10.2 gets this shape wrong on a CPU."""
    M, B = (
        np.random.default_rng(0).normal(size=(3, 3)) + 3 * np.eye(3),
        np.random.default_rng(1).normal(size=(16385, 3)),
    )
    np.testing.assert_allclose(jax.jit(jax.vmap(lambda x: ((M @ x) ** 2).sum()))(B), ((B @ M.T) ** 2).sum(1))
    sols = jax.jit(jax.vmap(lambda b: solve(losses.Squared(M, b))))(B)
    assert sols.converged.all()
    np.testing.assert_allclose(sols.x, np.linalg.solve(M, B.T).T, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: solve(losses.Squared(A, b), x0=np.zeros(3)), ValueError, r"x0 has shape \(3,\)"),
        (lambda: solve(jnp.sum), ValueError, "x0 is required"),
        (lambda: solve(lambda x: x, x0=np.zeros(3)), ValueError, "one scalar"),
        (lambda: solve(losses.Squared(A, b), "mcp"), TypeError, "penalty must be an object"),
        (lambda: solve(losses.Squared(A, b), penalties.L1(factor=[1, 2])), ValueError, "factor has shape"),
        (lambda: solve(losses.Squared(A, b), tol=-1), ValueError, "tol must be"),
        (lambda: solve_path(losses.Squared(A, b), penalties.L1(), [1, -1]), ValueError, r"lams\[1\] is -1"),
        (lambda: solve_path(losses.Squared(A, b), penalties.L1(), [1], batch_size=0), ValueError, "batch_size"),
        (
            lambda: solve_path(losses.Squared(A, b), penalties.L1(), np.ones(10**5), history=True, max_iter=10**9),
            MemoryError,
            "limit of",
        ),
        (lambda: solve(losses.Squared(A, b), penalties.MCP(), solver=solvers.SFISTA()), ValueError, "convex"),
        (lambda: solve(losses.Squared(A, b), solver=solvers.SPDCAe(metrics.SplitGradient())), ValueError, "Kullback"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_every_failure_names_a_remedy():
    assert all(": " in status.message for status in Status)
    assert "raise max_iter" in solve(losses.Squared(A, b), penalties.L1(0.1), max_iter=2).message


@pytest.mark.slow
def test_repeated_solves_keep_no_arrays_alive():
    def solve_one(seed):
        M, target = map(jnp.asarray, regression(seed))
        return bool(solve(lambda x: jnp.mean((M @ x - target) ** 2), x0=np.zeros(12)).converged)

    solve_one(0)
    gc.collect()
    before = len(jax.live_arrays())
    assert all(solve_one(seed) for seed in range(100))
    gc.collect()
    assert len(jax.live_arrays()) <= before + 10

"""What `solve_path` does to make many lanes fast must not change what any lane computes."""

import jax
import numpy as np
import pytest
import scipy.sparse

from jaxdca import Status, losses, penalties, solve, solve_path, solvers
from jaxdca.problem.operators.batched import DenseBothWays, Skipping, for_lanes, only_if
from jaxdca.problem.operators.matrices import as_operator
from tests.textbook import regression, violation


@pytest.mark.parametrize(
    "solver",
    [None, pytest.param(solvers.paper("SPDCAe1", "logistic"), marks=pytest.mark.slow)],
    ids=["default", "paper"],
)
def test_flattened_backtracking_makes_the_iterates_of_the_nested_form(solver):
    loss, lams = losses.Logistic(*regression(n=120, loss="logistic")), np.array([0.1, 0.03, np.nan, 0.01])
    options = {"solver": solver, "tol": 1e-5, "max_iter": 60, "history": True}
    flat = solve_path(loss, penalties.MCP(gamma=20.0), lams, **options)
    nested = jax.lax.map(lambda lam: solve(loss, penalties.MCP(lam, gamma=20.0), **options), lams)
    assert flat.status[2] == Status.NOT_FINITE and len(set((flat.n_trials - flat.n_iter).tolist())) > 2
    for ours, reference in zip(jax.tree.leaves(flat), jax.tree.leaves(nested), strict=True):
        np.testing.assert_allclose(ours, reference, rtol=1e-7, atol=1e-10)


@pytest.mark.slow
def test_a_large_matrix_is_stored_both_ways_and_still_differentiable():
    X, y = regression(n=1400, p=200)
    lams = np.geomspace(0.3, 0.05, 4)
    assert isinstance(for_lanes(losses.Squared(X, y), len(lams)).A, DenseBothWays)

    def path(scale):
        return solve_path(losses.Squared(scale * X, y), penalties.L1(), lams, solver=solvers.SPDCAe(), tol=1e-11).x

    x, dx = map(np.asarray, jax.jvp(path, (1.0,), (1.0,)))
    for lam, coef, change in zip(lams, x, dx, strict=True):
        assert violation("l1", coef, X.T @ (X @ coef - y) / len(y), lam) < 1e-10
        S = X[:, coef != 0]  # on the support, x = (S'S)^-1 (S'y / scale - n lam sign / scale^2)
        expected = np.linalg.solve(S.T @ S, 2 * len(y) * lam * np.sign(coef[coef != 0]) - S.T @ y)
        np.testing.assert_allclose(change[coef != 0], expected, atol=1e-8)


@pytest.mark.numerical
@pytest.mark.parametrize("sparse", [False, True])
def test_products_under_nested_vmaps(sparse):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3001, 100)) * (rng.random((3001, 100)) < 0.3)
    A = for_lanes(as_operator(scipy.sparse.csr_array(X) if sparse else X), 8)
    x = rng.standard_normal((7, 9, 100, 2))  # enough lanes for a sparse product to go chunk by chunk
    pair = jax.jit(jax.vmap(jax.vmap(lambda x: A.adjoint(A.apply(x)))))
    np.testing.assert_allclose(pair(x), X.T @ X @ x, atol=1e-9)


@pytest.mark.parametrize(
    "solver", [solvers.SPDCAe(), pytest.param(solvers.ADCA(), marks=pytest.mark.slow)], ids=["flattened", "nested"]
)
@pytest.mark.slow
def test_skipping_finished_lanes_changes_no_iterate(solver):
    X, y = regression(n=4200, p=256)  # the solves are short, since long ones magnify the products' rounding
    loss, lams = losses.Squared(X, y), np.random.default_rng(0).permutation(np.geomspace(2, 0.02, 65))
    assert isinstance(for_lanes(loss, len(lams)).A, Skipping)
    path = solve_path(loss, penalties.L1(), lams, solver=solver, tol=1e-6)
    assert path.converged.all() and np.sum(path.n_trials == path.n_trials.max()) <= len(lams) // 8
    for i in np.argsort(path.n_trials)[::8]:
        alone = solve(loss, penalties.L1(lams[i]), solver=solver, tol=1e-6)
        assert path.n_trials[i] == alone.n_trials
        np.testing.assert_allclose(path.x[i], alone.x, atol=1e-10)
        np.testing.assert_allclose(path.residual[i], alone.residual, atol=1e-10)


@pytest.mark.cpu
@pytest.mark.numerical
def test_products_that_skip_lanes():
    rng = np.random.default_rng(0)
    X, x = rng.standard_normal((2, 6, 5)), rng.standard_normal((17, 5))

    def pair(X, x, needed):
        A = only_if(needed, Skipping(as_operator(X)))
        return A.adjoint(A.apply(x))

    lanes, expected = jax.jit(jax.vmap(pair, (None, 0, 0))), x @ X.transpose(0, 2, 1) @ X
    for count in range(18):
        needed = rng.permutation(17) < count
        kept = needed | (count > 9)  # more than half are not worth gathering
        np.testing.assert_allclose(lanes(X[0], x, needed), expected[0] * kept[:, None], atol=1e-12)

    needed = np.stack([np.arange(17) < 2, np.arange(17) > 11])
    nested = jax.jit(jax.vmap(lanes, (0, None, 0)))(X, x, needed)
    np.testing.assert_allclose(nested, expected * needed[..., None], atol=1e-12)
    gradient = jax.vmap(jax.grad(lambda x, needed: pair(X[0], x, needed).sum()))(x, needed[0])
    np.testing.assert_allclose(gradient[0], (X[0].T @ X[0]).sum(axis=0), atol=1e-12)

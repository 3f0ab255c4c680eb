"""What `solve_path` does to make many lanes fast must not change what any lane computes."""

import jax
import numpy as np
import pytest
import scipy.sparse

from jaxdca import Status, losses, penalties, solve, solve_path, solvers
from jaxdca.problem.matrices import as_operator
from jaxdca.problem.operators import DenseBothWays, for_lanes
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
    nested = jax.vmap(lambda lam: solve(loss, penalties.MCP(lam, gamma=20.0), **options))(lams)
    assert flat.status[2] == Status.NOT_FINITE and len(set((flat.n_trials - flat.n_iter).tolist())) > 2
    for ours, reference in zip(jax.tree.leaves(flat), jax.tree.leaves(nested), strict=True):
        np.testing.assert_allclose(ours, reference, rtol=1e-7, atol=1e-10)


def test_a_large_matrix_is_stored_both_ways_and_still_differentiable():
    X, y = regression(n=1400, p=200)
    lams = np.geomspace(0.3, 0.05, 4)
    assert isinstance(for_lanes(losses.Squared(X, y), len(lams)).A, DenseBothWays)

    def path(scale):
        return solve_path(losses.Squared(scale * X, y), penalties.L1(), lams, tol=1e-11).x

    x, dx = map(np.asarray, jax.jvp(path, (1.0,), (1.0,)))
    for lam, coef, change in zip(lams, x, dx, strict=True):
        assert violation("l1", coef, X.T @ (X @ coef - y) / len(y), lam) < 1e-10
        S = X[:, coef != 0]  # on the support, x = (S'S)^-1 (S'y / scale - n lam sign / scale^2)
        expected = np.linalg.solve(S.T @ S, 2 * len(y) * lam * np.sign(coef[coef != 0]) - S.T @ y)
        np.testing.assert_allclose(change[coef != 0], expected, atol=1e-8)


@pytest.mark.colab
@pytest.mark.parametrize("sparse", [False, True])
def test_products_under_nested_vmaps(sparse):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3001, 100)) * (rng.random((3001, 100)) < 0.3)
    A = for_lanes(as_operator(scipy.sparse.csr_array(X) if sparse else X), 8)
    x = rng.standard_normal((7, 9, 100, 2))  # enough lanes for a sparse product to go chunk by chunk
    pair = jax.jit(jax.vmap(jax.vmap(lambda x: A.adjoint(A.apply(x)))))
    np.testing.assert_allclose(pair(x), X.T @ X @ x, atol=1e-9)

"""Penalties of W x, sums, and the sparse group lasso."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.optimize
import scipy.sparse

from jaxdca import constraints, lambda_max, losses, penalties, solve, solve_path
from jaxdca.penalties import L1, MCP, Analysis, GroupLasso, SparseGroupLasso, TotalVariation
from tests.catalogue import soft
from tests.textbook import regression

RNG = np.random.default_rng(0)
STEPS = np.repeat([0.0, 2.0, 0.0, -1.0], 6) + 0.2 * RNG.standard_normal(24)


def distance_from(target):
    return lambda x: jnp.sum((x - target) ** 2) / 2


def test_values_and_pickles():
    x = np.array([1.0, -2.0, 2.0])
    total = sum([L1(2.0), TotalVariation(0.5), Analysis(np.ones((1, 3)), MCP(0.1))])
    assert float(total(x)) == pytest.approx(10 + 3.5 + 0.015)
    assert float(pickle.loads(pickle.dumps(total))(x)) == float(total(x))
    assert (L1(factor=[1, 1, np.inf]) + L1())(x) == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("kind", [L1, MCP])
def test_an_orthogonal_transform_gives_a_threshold(kind):
    W = scipy.fft.dct(np.eye(24), norm="ortho", axis=0)
    image = W @ STEPS
    shrunk = soft(image, 0.3) if kind is L1 else np.where(abs(image) < 0.9, 1.5 * soft(image, 0.3), image)
    sol = solve(distance_from(STEPS), Analysis(W, kind(0.3)), np.zeros(24))
    assert sol.converged
    np.testing.assert_allclose(sol.x, W.T @ shrunk, atol=1e-6)


@pytest.mark.slow
@pytest.mark.numerical
def test_a_trend_filter_against_its_dual():
    """The dual is least squares in a box, which SciPy solves exactly by active sets."""
    y = abs(np.linspace(-1, 2, 200)) + 0.1 * RNG.standard_normal(200)
    D = np.diff(np.eye(200), 2, axis=0)
    lams = [30.0, 3.0]
    path = solve_path(distance_from(y), Analysis(scipy.sparse.csr_array(D), L1()), lams, np.zeros(200))
    assert path.converged.all() and path.n_iter.max() < 1000
    for lam, x in zip(lams, path.x, strict=True):
        expected = y - D.T @ scipy.optimize.lsq_linear(D.T, y, (-lam, lam), "bvls", 1e-14, max_iter=10_000).x
        np.testing.assert_allclose(x, expected, atol=1e-6)
        assert np.array_equal(abs(D @ x) > 1e-6, abs(D @ expected) > 1e-6)


@pytest.mark.slow
@pytest.mark.x32
def test_a_sharply_concave_trend_filter_has_just_the_two_knots():
    trend = np.interp(np.arange(200), [0, 60, 140, 199], [0, 2, -1, 1.5])
    y = trend + 0.2 * np.random.default_rng(0).standard_normal(200)
    sol = solve(distance_from(y), Analysis(lambda x: jnp.diff(x, 2), penalties.LogSum(50.0, eps=0.002)), np.zeros(200))
    assert sol.converged and np.sum(abs(np.diff(sol.x, 2)) > 1e-3) == 2


@pytest.mark.slow
def test_the_fused_lasso_is_a_threshold_of_total_variation():
    expected = soft(solve(distance_from(STEPS), TotalVariation(0.5), STEPS, tol=1e-12).x, 0.3)
    sol = solve(distance_from(STEPS), TotalVariation(0.5) + L1(0.3), STEPS)
    assert sol.converged and np.array_equal(sol.x == 0, expected == 0) and np.any(expected == 0)
    np.testing.assert_allclose(sol.x, expected, atol=1e-6)
    held = solve(distance_from(STEPS), TotalVariation(0.5) + L1(0.3, factor=np.where(STEPS > 1, np.inf, 1)), STEPS)
    assert held.converged and not held.x[6:12].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "penalty", [TotalVariation(0.5, isotropic=True, l1_ratio=0.8), penalties.TotalVariationMCP(0.3, gamma=9.0)]
)
def test_total_variation_as_a_term_is_the_same(penalty):
    image = STEPS.reshape(4, 6)
    expected = solve(distance_from(image), penalty, image, constraint=constraints.Box(-0.1, 1))
    sol = solve(distance_from(image), penalty, image, constraint=constraints.Box(np.full((4, 6), -0.1), 1))
    assert sol.converged and sol.objective == pytest.approx(float(expected.objective), rel=1e-7)


@pytest.mark.slow
def test_each_leaf_can_have_one():
    start = {"a": np.zeros(24), "b": np.zeros(24), "c": np.zeros(24)}
    tree = {"a": None, "b": Analysis(jnp.diff, L1(0.5)), "c": L1(0.3)}
    sol = solve(lambda x: sum(map(distance_from(STEPS), x.values())), tree, start)
    assert sol.converged and np.array_equal(sol.x["c"] == 0, abs(STEPS) < 0.3)
    np.testing.assert_allclose(sol.x["a"], STEPS, atol=1e-6)
    np.testing.assert_allclose(sol.x["b"], solve(distance_from(STEPS), TotalVariation(0.5), STEPS).x, atol=1e-6)


@pytest.mark.slow
def test_a_low_rank_matrix_from_some_of_its_entries():
    matrix = np.outer([1.0, 2, -1, 0.5, 1, -2], [2.0, 1, -1, 1, 1.5])
    seen = np.arange(30).reshape(6, 5) % 7 > 0
    equal = constraints.Linear(lambda x: x[seen], matrix[seen], matrix[seen])
    sol = solve(None, penalties.Spectral(L1()), np.zeros((6, 5)), constraint=equal)
    assert sol.converged
    np.testing.assert_allclose(sol.x, matrix, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.0, 0.4, 1.0])
def test_the_sparse_group_lasso_on_working_sets(share):
    X, y = regression(n=150, p=480)
    groups = RNG.integers(100, size=480)
    loss, penalty = losses.Squared(X, y), SparseGroupLasso(1.0, groups, share)
    top = lambda_max(loss, penalty)
    path = solve_path(loss, penalty, top * np.array([1.0001, 0.99, 0.2]))
    assert path.converged.all() and not path.x[0].any() and path.x[1].any()
    summed = solve(loss, L1(0.2 * top * share) + GroupLasso(0.2 * top * (1 - share), groups))
    assert summed.converged and np.array_equal(path.x[2] != 0, summed.x != 0)
    np.testing.assert_allclose(path.x[2], summed.x, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Analysis(np.eye(2), 0.1), "takes a penalty"),
        (lambda: Analysis(np.eye(2), TotalVariation()), "takes a penalty"),
        (lambda: Analysis(np.eye(2), L1(factor=[1, np.inf])), "constraints.Linear"),
        (lambda: Analysis(np.eye(2), L1())(np.ones(3)), "takes 2 numbers, but x has 3"),
        (lambda: Analysis(np.eye(2), L1())(np.ones(2, complex)), "no complex x"),
        (lambda: L1(skip="a") + L1(), "skip the same leaves"),
        (lambda: L1() + 1, "unsupported operand"),
        (lambda: SparseGroupLasso(1.0, [0, 0], 1.5), "l1_share must be"),
        (lambda: lambda_max(losses.Squared(np.eye(2), [1, 2]), L1() + TotalVariation()), "no lambda_max"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_fused_lasso_of_an_image_has_exact_zeros(dtype):
    disc = np.hypot(*np.indices((32, 32)) - 16) < 9
    image = (disc + 0.2 * np.random.default_rng(0).standard_normal(disc.shape)).astype(dtype)
    expected = soft(solve(distance_from(image), TotalVariation(0.3), image).x, 0.1)
    sol = solve(distance_from(image), L1(0.1) + TotalVariation(0.3), image)
    assert sol.converged and np.array_equal(sol.x == 0, expected == 0) and np.any(expected == 0)
    np.testing.assert_allclose(sol.x, expected, atol=100 * sol.residual + 1e-7)


@pytest.mark.slow
def test_singular_values_within_bounds():
    """The leading vectors of a positive matrix are positive, so the bounds change nothing at rank 1."""
    matrix = 1 + np.random.default_rng(0).random((5, 4))
    left, values, right = np.linalg.svd(matrix)
    penalty = penalties.Spectral(MCP(1.5))
    sol = solve(distance_from(matrix), penalty, 0 * matrix, constraint=constraints.NonNegative())
    assert sol.converged and values[1] < 1.5 < values[0] / 3
    np.testing.assert_allclose(sol.x, values[0] * np.outer(left[:, 0], right[0]), atol=1e-6)

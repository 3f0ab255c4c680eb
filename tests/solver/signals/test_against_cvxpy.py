"""Convex problems on matrices and images, against CVXPY's conic solver."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdca import constraints, losses, penalties, solve


def assert_matches(sol, objective, variables, rules=()):
    problem = cp.Problem(cp.Minimize(objective), list(rules))
    problem.solve(cp.SCS, eps=1e-10)
    assert sol.converged and sol.objective == pytest.approx(problem.value, rel=1e-8)
    for name, variable in variables.items():
        np.testing.assert_allclose(np.ravel(sol.x[name] if name else sol.x), np.ravel(variable.value), atol=1e-6)


def low_rank(rng, shape=(7, 6)):
    return rng.standard_normal((shape[0], 2)) @ rng.standard_normal((2, shape[1]))


def test_matrix_completion_with_gaps_in_the_data():
    rng, X = np.random.default_rng(0), cp.Variable((7, 6))
    seen, M = rng.random((7, 6)) < 0.7, low_rank(rng)
    loss = losses.Squared(lambda X: X, np.where(seen, M, np.nan), sample_weight=seen)
    objective = cp.sum_squares(cp.multiply(seen, X - M)) / (2 * seen.sum()) + 0.02 * cp.normNuc(X)
    assert_matches(solve(loss, penalties.Spectral(penalties.L1(0.02)), tol=1e-10), objective, {"": X})


@pytest.mark.slow
def test_robust_pca_with_a_free_level():
    rng, L, S, c = np.random.default_rng(1), cp.Variable((7, 6)), cp.Variable((7, 6)), cp.Variable()
    M = low_rank(rng) + 5 * (rng.random((7, 6)) < 0.1) + 2
    tree = {"L": penalties.Spectral(penalties.L1(1.0, l1_ratio=0.9)), "S": penalties.L1(0.4), "c": None}
    start = {"L": 0 * M, "S": 0 * M, "c": 0.0}
    sol = solve(lambda x: jnp.sum((x["L"] + x["S"] + x["c"] - M) ** 2) / 2, tree, start, tol=1e-10)
    penalty = 0.9 * cp.normNuc(L) + 0.05 * cp.sum_squares(L) + 0.4 * cp.sum(cp.abs(S))
    assert_matches(sol, cp.sum_squares(L + S + c - M) / 2 + penalty, {"L": L, "S": S, "c": c})


def variation(x, shape, axes, isotropic):
    basis = np.eye(x.size).reshape(*shape, -1)
    jumps = [np.diff(basis, axis=a, append=np.take(basis, [-1], a)).reshape(x.size, -1) @ x for a in axes]
    if x.is_complex():
        jumps = [cp.vstack([cp.real(each), cp.imag(each)]) for each in jumps]
    else:
        jumps = [cp.vstack([each]) for each in jumps]
    return sum(cp.sum(cp.norm(each, 2, axis=0)) for each in ([cp.vstack(jumps)] if isotropic else jumps))


@pytest.mark.parametrize(
    ("shape", "axes", "isotropic", "kind"),
    [
        ((8, 7), None, True, "bounded"),
        pytest.param((4, 3, 4), None, True, "real", marks=pytest.mark.slow),
        pytest.param((4, 3, 4), (0, -1), True, "real", marks=pytest.mark.slow),
        pytest.param((4, 3, 4), (2, 1), False, "real", marks=pytest.mark.slow),
        pytest.param((6, 5), None, True, "complex", marks=pytest.mark.slow),
        pytest.param((6, 5), 0, False, "complex", marks=pytest.mark.slow),
    ],
)
def test_total_variation_from_fourier_coefficients(shape, axes, isotropic, kind):
    rng, size = np.random.default_rng(2), np.prod(shape)
    truth = (np.indices(shape).sum(axis=0) > 4) * (1 + 0.5j * (kind == "complex")) + 0.2 * rng.standard_normal(shape)
    kept = np.flatnonzero((rng.random(size) < 0.7) | (np.arange(size) == 0))
    F = np.fft.fftn(np.eye(size).reshape(size, *shape), axes=range(1, 1 + len(shape))).reshape(size, size).T[kept]
    b, x = F @ truth.ravel(), cp.Variable(size, complex=kind == "complex")
    loss = losses.Squared(lambda x: jnp.fft.fftn(x).ravel()[kept], b)
    start, box = np.zeros(shape, complex if kind == "complex" else float), constraints.Box(0.1, 0.9)
    penalty = penalties.TotalVariation(0.1, l1_ratio=0.9, isotropic=isotropic, axes=axes)
    sol = solve(loss, penalty, start, constraint=box if kind == "bounded" else None, tol=1e-10)
    along = range(len(shape)) if axes is None else np.atleast_1d(axes) % len(shape)
    objective = cp.sum_squares(F @ x - b) / (2 * len(b)) + 0.09 * variation(x, shape, along, isotropic)
    assert_matches(
        sol, objective + 0.005 * cp.sum_squares(x), {"": x}, [x >= 0.1, x <= 0.9] if kind == "bounded" else []
    )


@pytest.mark.slow
def test_the_complex_lasso_and_nuclear_norm():
    rng = np.random.default_rng(3)
    A, B = (rng.standard_normal((8, n)) + 1j * rng.standard_normal((8, n)) for n in (4, 3))
    for penalty, value in (
        (penalties.L1(0.3), lambda X: cp.sum(cp.abs(X))),
        (penalties.Spectral(penalties.L1(0.3)), cp.normNuc),
    ):
        X = cp.Variable((4, 3), complex=True)
        objective = cp.sum_squares(A @ X - B) / 16 + 0.3 * value(X)
        assert_matches(solve(losses.Squared(A, B), penalty, tol=1e-10), objective, {"": X})

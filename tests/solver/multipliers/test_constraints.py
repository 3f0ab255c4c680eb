"""Constraints against closed forms and SciPy's linear programming."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse

from jaxdca import Status, losses, operators, penalties, solve, solve_path, solvers
from jaxdca.constraints import Ball, Box, Linear, NonNegative, Projection, Simplex
from jaxdca.optax import spdcae
from tests.textbook import regression

X, y = regression(n=40, p=6)
ZEROS, ONES = np.zeros(6), np.ones(6)
LOSS = losses.Squared(X, y)
ROWS = np.random.default_rng(0).standard_normal((2, 6))


def least_squares_within(rows, targets, X=X):
    """The solution and the multipliers, from the KKT system."""
    system = np.block([[X.T @ X / len(X), rows.T], [rows, np.zeros((len(rows),) * 2)]])
    return np.split(np.linalg.solve(system, np.append(X.T @ y / len(X), targets)), [X.shape[1]])


def spikes(dtype=float):
    rng = np.random.default_rng(1)
    A, signal = rng.standard_normal((20, 40)), np.zeros(40)
    signal[[3, 17, 30]] = 1, -2, 0.5
    return A.astype(dtype), (A @ signal).astype(dtype), signal


@pytest.mark.x32
@pytest.mark.numerical
def test_basis_pursuit_finds_the_support_exactly_in_any_units():
    A, b, signal = spikes(np.float32)
    for of_rows, of_signal in (1, 1), (np.geomspace(1e-3, 1e3, 20), 1e4), (1, 1e-5):
        scaled = b * of_rows * of_signal
        sol = solve(None, penalties.L1(), np.zeros(40), constraint=Linear((A.T * of_rows).T, scaled, scaled))
        assert sol.converged and np.array_equal(sol.x != 0, signal != 0)
        np.testing.assert_allclose(sol.x / of_signal, signal, atol=1e-4)
    # The same program sees a contradiction, and values that are not numbers.
    A[1] = A[0]
    infeasible = solve(None, penalties.L1(), np.zeros(40), constraint=Linear(A, b, b))
    assert infeasible.status == Status.INFEASIBLE and "no point satisfies" in infeasible.message
    A[1, 1] = np.nan
    assert solve(None, penalties.L1(), np.zeros(40), constraint=Linear(A, b, b)).status == Status.NOT_FINITE


@pytest.mark.slow
@pytest.mark.parametrize("form", [scipy.sparse.csr_array, lambda A: lambda x: A @ x])
def test_equalities_and_their_multipliers(form):
    sol = solve(LOSS, constraint=[Linear(form(ROWS), [1, 2], [1, 2]), Linear(ONES, upper=100)])
    x, multipliers = least_squares_within(ROWS, [1, 2])
    assert sol.converged and not sol.at_kink and sol.multipliers[1].tolist() == [0]
    np.testing.assert_allclose(sol.x, x, atol=1e-7)
    np.testing.assert_allclose(sol.multipliers[0], multipliers, atol=1e-7)


@pytest.mark.slow
def test_linear_programs_end_as_they_do_in_scipy():
    endings = set()
    for rng in map(np.random.default_rng, range(40)):
        A, b, cost = rng.standard_normal((6, 6)), rng.standard_normal(6), rng.standard_normal(6)
        expected = scipy.optimize.linprog(cost, A, b)
        sol = solve(lambda x, cost=cost: cost @ x, x0=ZEROS, constraint=[NonNegative(), Linear(A, upper=b)])
        assert sol.status == {0: Status.CONVERGED, 2: Status.INFEASIBLE, 3: Status.DIVERGING}[expected.status]
        endings.add(expected.status)
        if expected.success:
            np.testing.assert_allclose(sol.x, expected.x, rtol=1e-5, atol=1e-6)
            np.testing.assert_allclose(sol.multipliers[0], -expected.ineqlin.marginals, rtol=1e-5, atol=1e-6)
    assert len(endings) == 3


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sets_that_barely_meet_or_miss(dtype):
    def status(distance):
        plane = Linear(ONES / 6**0.5, distance, distance)
        return solve(losses.Squared(X.astype(dtype), y.astype(dtype)), constraint=[Ball(1.0), plane]).status

    assert [status(each) for each in (0.99, 1.01, 100.0)] == [Status.CONVERGED, Status.INFEASIBLE, Status.INFEASIBLE]


def test_boxes_are_merged_and_need_no_multipliers():
    def clipped(lower):
        return solve(losses.Squared(np.eye(3), [-5.0, 0.5, 5.0]), constraint=[Box(lower, 3), Box(-2, 1)])

    assert clipped(-1.0).x.tolist() == [-1, pytest.approx(0.5), 1] and clipped(-1.0).converged
    assert clipped(2.0).status == Status.INFEASIBLE


@pytest.mark.slow
def test_a_ball_is_a_ridge_whatever_the_sizes_of_the_columns():
    wide = X * np.geomspace(1e-2, 1e2, 6)
    expected = solve(losses.Squared(wide, y), penalties.L1(0.2, l1_ratio=0.25), tol=1e-12).x
    sol = solve(losses.Squared(wide, y), penalties.L1(0.1, l1_ratio=0.5), constraint=Ball(np.linalg.norm(expected)))
    assert sol.converged and sol.n_iter < 200
    np.testing.assert_allclose(sol.x, expected, atol=1e-6)


@pytest.mark.slow
def test_a_simplex_of_any_total_and_a_projection_onto_it():
    unit = solve(losses.Squared(3 * X, y), constraint=Simplex()).x
    np.testing.assert_allclose(solve(LOSS, constraint=Simplex(total=3)).x, 3 * unit, atol=1e-6)
    np.testing.assert_allclose(solve(LOSS, constraint=Projection(Simplex(3).project)).x, 3 * unit, atol=1e-6)


@pytest.mark.slow
@pytest.mark.x32
def test_sparse_pca_without_a_penalty_is_pca():
    covariance = np.cov(X.T)
    variance = penalties.Custom(h=lambda x: x @ covariance @ x)
    sol = solve(None, variance, ONES, constraint=Ball(1.0))
    assert sol.converged and abs(sol.x @ np.linalg.eigh(covariance)[1][:, -1]) == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
def test_a_loss_that_blows_up_at_the_bound():
    shares = np.arange(1, 7) / 21
    sol = solve(lambda x: -shares @ jnp.log(x), x0=ONES, constraint=[Box(1e-30), Linear(ONES, 2, 2)])
    assert sol.converged
    np.testing.assert_allclose(sol.x, 2 * shares, rtol=1e-6)


@pytest.mark.slow
def test_a_matrix_goes_by_leaves_and_by_names():
    x = least_squares_within(ROWS, [1, 2])[0]
    equal = Linear(ROWS, [1, 2], [1, 2])
    start = {"a": np.zeros(2), "b": np.zeros((2, 2))}
    sol = solve(lambda p: LOSS(jnp.append(p["a"], p["b"])), penalties.L1(0, skip="a"), start, constraint=equal)
    np.testing.assert_allclose(np.append(sol.x["a"], sol.x["b"]), x, atol=1e-6)
    names = list("abcdef")
    shuffled = pd.DataFrame(ROWS, columns=names)[list("cabfde")]
    sol = solve(losses.Squared(pd.DataFrame(X, columns=names), y), constraint=Linear(shuffled, [1, 2], [1, 2]))
    np.testing.assert_allclose(sol.x, x, atol=1e-6)


@pytest.mark.slow
def test_constraints_stay_in_the_units_of_the_columns():
    far = (X + 3) * np.geomspace(0.1, 10, 6)
    expected = least_squares_within(np.pad(ROWS, ((0, 0), (0, 1))), [1, 2], np.column_stack([far, np.ones(40)]))
    equal = Linear(ROWS, [1, 2], [1, 2])
    sol = solve(losses.Squared(far, y), constraint=[equal, Box(-50, 50)], fit_intercept=True, standardize=True)
    np.testing.assert_allclose(np.append(sol.x, sol.intercept), expected[0], atol=1e-5)
    np.testing.assert_allclose(sol.multipliers[0], expected[1], atol=1e-6)


@pytest.mark.slow
@pytest.mark.colab
def test_paths_and_batches_are_single_solves(compiles_nothing):
    def one(lam, budget):
        return solve(LOSS, penalties.L1(lam), constraint=Linear(ROWS, upper=budget))

    lams, budgets = np.array([0.05, 0.5, 0.2]), np.array([[-1.0, 0.0], [np.nan, 0], [0.5, -2.0]])
    expected = [one(lams[0], budgets[0])]
    with compiles_nothing():
        expected += [one(lam, budgets[0]) for lam in lams[1:]]
    for batch_size in None, 2:
        path = solve_path(LOSS, penalties.L1(), lams, constraint=Linear(ROWS, upper=budgets[0]), batch_size=batch_size)
        assert path.converged.all()
        np.testing.assert_allclose(path.x, [each.x for each in expected], atol=1e-6)
    batch = jax.jit(jax.vmap(one))(lams, budgets)
    assert batch.status.tolist() == [Status.CONVERGED, Status.NOT_FINITE, Status.CONVERGED]
    np.testing.assert_allclose(batch.x[2], one(lams[2], budgets[2]).x, atol=1e-6)


@pytest.mark.slow
def test_the_limit_the_history_and_another_solver():
    options = {"constraint": Linear(ROWS, 1, 1), "history": True, "solver": solvers.SPDCAe(lookahead=False)}
    sol = solve(LOSS, penalties.L1(0.1), max_iter=500, **options)
    log = np.asarray(sol.history.objective)
    assert sol.converged and np.isfinite(log).sum() == sol.n_iter
    assert log[sol.n_iter - 1] == pytest.approx(float(sol.objective), rel=1e-7)
    stopped = [solve(LOSS, penalties.L1(0.1), constraint=Linear(ROWS, 1, 1), max_iter=most) for most in (0, 5)]
    assert [(each.status, each.n_iter) for each in stopped] == [(Status.MAX_ITER, 0), (Status.MAX_ITER, 5)]


@pytest.mark.slow
def test_l1_minus_l2_recovers_what_l1_does_not():
    from bench.recovery import cosines

    def recovers(penalty, seed):
        A, signal = cosines(np.random.default_rng(seed), 9, rows=30, columns=300, F=5)
        sol = solve(None, penalty, np.zeros(300), constraint=Linear(A, A @ signal, A @ signal))
        assert sol.converged
        return bool(np.linalg.norm(sol.x - signal) < 1e-3)

    convex, nonconvex = (
        [recovers(each, seed) for seed in range(12)] for each in (penalties.L1(), penalties.L1MinusL2())
    )
    assert sum(nonconvex) > sum(convex)


def test_they_can_be_pickled():
    stored = Linear(scipy.sparse.eye(2), 0, [1, 2]), Ball(2.0), Simplex(total=2), Projection(abs)
    assert repr(pickle.loads(pickle.dumps(stored))) == repr(stored)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Linear(ROWS, 1, 0), r"upper - lower"),
        (lambda: Linear(ROWS, [1, 2, 3]), "but A has 2 rows"),
        (lambda: Linear(ROWS, np.nan), "lower must be"),
        (lambda: Ball(-1), "radius must be"),
        (lambda: Simplex(total=0), "total must be"),
        (lambda: Projection(3), "takes a function"),
        (lambda: solve(LOSS, constraint=Projection(jnp.sum)), "a point like x"),
        (lambda: solve(LOSS, constraint=Linear(np.ones(5), 0)), "takes 5 numbers, but x has 6"),
        (lambda: solve(LOSS, constraint=Linear(jnp.sin, 0)), "linear function"),
        (lambda: solve(LOSS, constraint=Linear(operators.Linear(jnp.fft.fft, 6), 0)), "must be real"),
        (lambda: solve(LOSS, constraint=[Ball(), (0, 1)]), "or a list of them"),
        (lambda: solve(None, constraint=Ball()), "x0 is required"),
        (lambda: spdcae(constraint=Linear(ROWS, 0)).init(jnp.zeros(6)), "use solve"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
@pytest.mark.colab
def test_a_constant_is_a_loss():
    sol = solve(lambda x: 0, penalties.L1(), np.zeros(3), constraint=Linear([1, 2, 4], 1, 1))
    assert sol.converged and sol.x.tolist() == [0, 0, pytest.approx(0.25)]


@pytest.mark.slow
@pytest.mark.x32
def test_a_concave_objective_stays_within_its_constraints():
    """Sparse PCA, against the thresholded power method. The envelope of the ball must outcurve the variance."""
    covariance, x = 100 * np.cov(X.T), ONES / 6**0.5
    penalty = penalties.L1(150.0) + penalties.Custom(h=lambda x: x @ covariance @ x / 2)
    sol = solve(None, penalty, x, constraint=Ball(1.0))
    x = np.asarray(sol.x, float)
    step = np.sign(covariance @ x) * np.maximum(abs(covariance @ x) - 150, 0)
    assert sol.converged and 0 < np.count_nonzero(x) < 6
    np.testing.assert_allclose(x, step / np.linalg.norm(step), atol=1e-4)

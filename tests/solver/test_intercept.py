"""`fit_intercept`, `standardize` and `lambda_max`. `fit_path` has its own code for them, in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Lasso

from jaxdca import constraints, fit_path, lambda_max, losses, operators, penalties, shard_rows, solve, solve_path
from jaxdca.regression.table.response import LOSSES
from jaxdca.solver.task import Task
from tests.solver.derivatives.test_derivatives import check_first_order
from tests.textbook import needs, regression

BOTH = {"fit_intercept": True, "standardize": True}


def table(loss="squared", n=60, p=8):
    """Columns far from 0 and of unlike sizes, of which one is constant and one is so among the rows that count."""
    X, y = regression(n=n, p=p, loss=loss)
    weights = np.arange(n) % 3
    X = (X + 3) * np.geomspace(0.1, 10, p)
    X[:, -1] = 0.3
    X[:, -2] = weights == 0
    return X, y, weights


def check_against_fit_path(name, X, y, given, options, **common):
    path = fit_path(
        X, y, loss=name.replace("outputs", "squared"), penalty="l1", n_lams=4, lam_ratio=0.1, tol=1e-10,
        **needs(name), **options, **common,
    )  # fmt: skip
    loss = LOSSES.get(name, losses.Squared)(given, y, **needs(name), **common)
    assert lambda_max(loss, **options) == pytest.approx(path.lams[0], rel=1e-6)
    sols = solve_path(loss, penalties.L1(), path.lams, tol=1e-10, **options)
    assert sols.converged.all() and np.any(sols.x[-1] != 0)
    np.testing.assert_allclose(sols.objective, path.objective, rtol=1e-8)
    ours = np.asarray(sols.x) if np.ndim(sols.x) == 2 or sols.x.shape == path.coef.shape else sols.x.swapaxes(1, 2)
    unique = slice(1 if name == "quantile" else 0, None)  # At lambda_max, a whole edge solves that linear program.
    np.testing.assert_allclose(ours[unique], path.coef[unique], atol=1e-6)
    np.testing.assert_allclose(sols.intercept[unique], path.intercept[unique], atol=1e-5)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("name", [*(name for name in LOSSES if name != "hinge"), "outputs"])
def test_every_family_with_weights_and_an_offset(name):
    X, y, weights = table(name)
    offset = np.random.default_rng(0).random((60, 3) if name in ("multinomial", "outputs") else 60)
    y = 1e4 * y if name == "gamma" else y
    check_against_fit_path(name, X, y, X, BOTH, sample_weight=weights, offset=offset)


@pytest.mark.slow
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_either_option_alone(fit_intercept):
    X, y, weights = table()
    options = {"fit_intercept": fit_intercept, "standardize": not fit_intercept}
    check_against_fit_path("squared", X, y, X, options, sample_weight=weights)


@pytest.mark.slow
@pytest.mark.numerical
@pytest.mark.parametrize("sparse", [True, False])
def test_working_sets(sparse):
    X, y, weights = table("logistic", 600, 200)
    X[:, 5:] *= np.random.default_rng(0).random((600, 195)) < 0.2
    given = scipy.sparse.csr_array(X) if sparse else X
    check_against_fit_path("logistic", X, y, given, BOTH, sample_weight=weights)
    task = Task.of(losses.Logistic(given, y), penalties.L1(), None, None, None, None, 10, False)
    assert task.with_options(True, True).in_solver_units()[0].job(4).plan is not None


@pytest.mark.slow
@pytest.mark.x32
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_means_that_dwarf_their_deviations_in_single_precision(form):
    X, y = regression(n=200, p=6)
    X = (X + np.array([[2e4, 0, 1e3, 0, 0, 0]])).astype(np.float32)
    y = (y + 1e4).astype(np.float32)
    sol = solve(losses.Squared(form(X), y), penalties.L1(0.05), **BOTH)
    exact = X.astype(float)
    theirs = Lasso(0.05, tol=1e-12).fit(exact / exact.std(0), y.astype(float))
    assert sol.converged and sol.x.dtype == sol.intercept.dtype == np.float32
    np.testing.assert_allclose(sol.x, theirs.coef_ / exact.std(0), atol=1e-4)
    assert float(sol.intercept) == pytest.approx(theirs.intercept_, abs=2)


@pytest.mark.slow
def test_bounds_and_the_start_are_in_the_units_of_the_matrix():
    X, y, _ = table()
    path = fit_path(X, y, penalty="l1", lams=[0.02], bounds=(-0.7, 1.1), tol=1e-10)
    options = {"constraint": constraints.Box(-0.7, 1.1), **BOTH}
    sol = solve(losses.Squared(X, y), penalties.L1(0.02), **options)
    np.testing.assert_allclose(sol.x, path.coef[0], atol=1e-6)
    assert sol.x.max() == 1.1 and sol.x.min() == -0.7
    assert solve(losses.Squared(X, y), penalties.L1(0.02), sol.x, tol=1e-7, **options).n_iter == 0


@pytest.mark.slow
def test_the_simplex_holds_the_coefficients_and_not_the_intercept():
    X, y = regression(p=5)
    y = X @ [0.5, 0.3, 0.2, 0, 0] + y / 10 - 7
    options = {"constraint": constraints.Simplex(), "tol": 1e-11}
    sol = solve(losses.Squared(X, y), penalties.L1(0.1), **options, **BOTH)
    by_hand = solve(losses.Squared(X - X.mean(0), y - y.mean()), penalties.L1(0.1, factor=X.std(0)), **options)
    np.testing.assert_allclose(sol.x, by_hand.x, atol=1e-8)
    assert sol.converged and sol.intercept == pytest.approx(y.mean() - X.mean(0) @ np.asarray(by_hand.x))


@pytest.mark.slow
@pytest.mark.numerical
def test_derivatives_follow_the_weights_of_each_fold():
    X, y = regression(n=60, p=5, loss="poisson")
    rng = np.random.default_rng(0)
    dX, dw = rng.random(X.shape), rng.random(60)
    folds = np.arange(60) % 2 == np.arange(2)[:, None]

    def f(t):
        def fit(rows):
            loss = losses.Poisson(X + t[1] * dX, y, sample_weight=rows * (1 + t[2] * dw), offset=t[3] * dw)
            lam = t[0] * lambda_max(loss, **BOTH)
            sol = solve(loss, penalties.L1(lam), constraint=constraints.Box(upper=t[4]), tol=1e-12, **BOTH)
            return jnp.concatenate([sol.x, jnp.stack([sol.intercept, sol.objective])])

        return jax.vmap(fit)(folds).ravel()

    check_first_order(f, [0.1, 0.1, 0.1, 0.1, 0.2])


@pytest.mark.slow
def test_many_targets_on_one_gram_matrix():
    X, y = regression(n=600, p=140)
    Y = y[None] + np.random.default_rng(0).standard_normal((128, 600)) + np.arange(128)[:, None]
    X = X + 2
    sols = jax.vmap(lambda y: solve_path(losses.Squared(X, y), penalties.L1(), [0.3, 0.1], fit_intercept=True))(Y)
    theirs = Lasso(0.1, tol=1e-12).fit(X, Y.T)
    np.testing.assert_allclose(sols.x[:, 1], theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(sols.intercept[:, 1], theirs.intercept_, atol=1e-5)


@pytest.mark.slow
@pytest.mark.cpu
@pytest.mark.parametrize("form", ["function", "dense shards", "sparse shards"])
def test_other_operators(form):
    X, y = regression(n=602, p=130)
    X = X + 1
    loss = losses.Squared(operators.Linear(lambda x: X @ x, (130,)), y)
    if form != "function":
        mesh = jax.make_mesh((4,), ("rows",))
        loss = shard_rows(losses.Squared(scipy.sparse.csr_array(X) if "sparse" in form else X, y), mesh)
    sol = solve(loss, penalties.L1(0.1), fit_intercept=True)
    theirs = Lasso(0.1, tol=1e-12).fit(X, y)
    np.testing.assert_allclose(np.append(sol.x, sol.intercept), np.append(theirs.coef_, theirs.intercept_), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "constraint"),
    [
        (lambda lam: penalties.L1(lam, l1_ratio=0.5, factor=np.array([[0], [2], [np.inf], [1], [1], [1]])), None),
        (penalties.L1, constraints.Box(upper=0.0)),
        (lambda lam: penalties.GroupLasso(lam, [0, 0, 1, 1, 2, 2], weights=[0, 1, 2]), None),
        (lambda lam: penalties.Spectral(penalties.L1(lam)), None),
    ],
)
def test_lambda_max_is_where_the_first_penalised_entry_leaves_zero(make, constraint):
    loss = losses.Multinomial(*regression(p=6, loss="multinomial"))
    top = lambda_max(loss, make(7.0), constraint=constraint, **BOTH)
    x = solve_path(loss, make(1.0), top * np.array([9, 1.001, 0.999]), constraint=constraint, **BOTH).x
    assert np.count_nonzero(x[0]) == np.count_nonzero(x[1]) < np.count_nonzero(x[2])


@pytest.mark.slow
def test_lambda_max_of_a_plain_function_fits_the_skipped_leaves():
    X, y = regression()
    start = {"w": np.zeros(12), "bias": 0.0}
    top = lambda_max(lambda m: jnp.mean((X @ m["w"] + m["bias"] - y) ** 2) / 2, penalties.MCP(skip="bias"), start)
    assert top == pytest.approx(np.max(abs(X.T @ (y - y.mean()))) / 60)


def test_what_has_no_meaning_is_refused():
    X, y = regression(p=4)
    function = losses.Squared(operators.Linear(lambda x: X @ x, (4,)), y)
    for call, message in (
        (lambda: solve(jnp.sum, None, np.zeros(3), fit_intercept=True), "fit_intercept needs a loss object"),
        (lambda: solve(function, standardize=True), "standardize needs the entries of A"),
        (lambda: solve(losses.Squared(X, 1j * y), fit_intercept=True), "needs real numbers"),
        (lambda: solve(losses.Squared(lambda x: x, X), fit_intercept=True), "from vectors to vectors"),
        (lambda: solve(losses.KullbackLeibler(abs(X), abs(y)), standardize=True), "takes no standardize"),
        (lambda: solve(function, fit_intercept="no"), "must be True or False"),
        (lambda: lambda_max(function, penalties.TotalVariation()), "no lambda_max is known for TotalVariation"),
        (lambda: lambda_max(function, constraint=constraints.Simplex()), "takes only bounds"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()

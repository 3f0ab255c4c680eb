"""The host route's shortcuts: none of them may cost accuracy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from jaxdca import ConvergenceWarning, Status, fit_path, penalties
from jaxdca.regression.host.eager.working_set import WorkingSet
from jaxdca.solver.newton import escape, settings
from tests.textbook import assert_certified, check_path, regression

rng = np.random.default_rng(0)
Z = rng.standard_normal((500, 200))
b = Z @ rng.standard_normal(200) + rng.standard_normal(500)


@pytest.fixture
def gram_types(monkeypatch):
    """The dtypes of the Gram matrices that held more variables than fit the cache."""
    seen, update = [], WorkingSet.update

    def spy(ws, wanted):
        update(ws, wanted)
        seen.extend([ws.hessian.matrix.dtype.name] * (len(ws.hessian.matrix) > settings.FITS_IN_CACHE))

    monkeypatch.setattr(WorkingSet, "update", spy)
    return seen


@pytest.mark.first_is_quick
@pytest.mark.parametrize("penalty", ["l1", "mcp"])
def test_a_float32_gram_matrix_gives_float64_answers(penalty, gram_types):
    path = fit_path(Z, b, penalty=penalty, lams=[1.0, 0.1, 0.01, 0.0], tol=1e-12)
    assert set(gram_types) == {"float32"} and path.converged.all()
    np.testing.assert_allclose(path.coef[-1], np.linalg.lstsq(Z - Z.mean(0), b)[0], rtol=0, atol=1e-10)


def test_ill_conditioned_columns_get_a_float64_gram_matrix(gram_types, monkeypatch):
    monkeypatch.setattr(settings, "SLOW", 100)
    X = Z[:, :1] + 0.03 * Z  # every pair correlates 0.999
    path = fit_path(X, b, penalty="l1", n_lams=10, lam_ratio=1e-5, tol=1e-9)
    assert (gram_types[0], gram_types[-1]) == ("float32", "float64")
    assert_certified(path, X, b, 1e-9, penalty="l1")


@pytest.mark.slow
def test_values_beyond_the_range_of_float32(gram_types):
    options = {"penalty": "l1", "n_lams": 10, "lam_ratio": 1e-3, "standardize": False}
    assert_certified(fit_path(1e25 * Z, b, **options), 1e25 * Z, b, **options)
    assert set(gram_types) == {"float64"}
    X, weights = Z.copy(), np.r_[0, np.ones(499)]
    X[0] = 1e60
    labels = b + 20 * rng.logistic(size=500) > 0
    path = fit_path(X, labels, loss="logistic", sample_weight=weights, **options)
    assert gram_types[-1] == "float64"
    assert_certified(path, Z[1:], labels[1:], loss="logistic", **options)


@pytest.mark.parametrize("penalty", ["l1", "l1-l2", "scad"])
def test_the_residual_of_an_unfinished_fit_is_the_true_one(penalty):
    X, y = regression()
    options = {"penalty": penalty, "l1_ratio": 0.8, "bounds": (-0.3, 0.4), "penalty_factor": np.linspace(1, 2, 12)}
    with pytest.warns(ConvergenceWarning):
        path = fit_path(X, y, n_lams=8, max_iter=1, **options)
    largest = np.max(abs(((X - X.mean(0)) / X.std(0)).T @ y)) / len(y)
    expected = check_path(path, X, y, **options)[0] / largest
    assert expected.max() > 1e-3
    np.testing.assert_allclose(path.residual, expected, rtol=1e-8, atol=1e-12)


def test_a_fit_that_can_take_no_step_reports_its_start():
    X, y = regression()
    options = {"penalty": "l1", "lams": [0.1], "fit_intercept": False, "standardize": False}
    with pytest.warns(ConvergenceWarning):
        path = fit_path(X, y, loss=lambda u, y: (u - y) ** 2 / 2 + jnp.where(u == 0, 0, jnp.nan), **options)
    assert path.status[0] == Status.STALLED and not path.coef.any()
    np.testing.assert_allclose(path.objective, np.mean(y**2) / 2)
    np.testing.assert_allclose(path.residual, 1 - 0.1 / np.max(abs(X.T @ y / len(y))))


def test_a_column_that_entered_first_gives_way_to_a_better_one(monkeypatch):
    true, other, noise = np.linalg.qr(Z[:, :3] - Z[:, :3].mean(0))[0].T * np.sqrt(500)
    X, y = np.c_[0.95 * true + 0.1 * other + 0.2 * noise, true, other], true + 0.6 * other
    lams = np.geomspace(1.1, 0.15, 30)
    path = fit_path(X, y, lams=lams)
    assert path.coef[3, 0] > 0
    np.testing.assert_allclose(path.coef[-1], [0, 1, 0.6], atol=1e-5)
    assert_certified(path, X, y)

    # The value does not move to where it would be penalised more, or be out of bounds.
    for options in {"penalty_factor": [1, 1.001, 1]}, {"bounds": (-1, [2, 0.1, 2])}:
        held = fit_path(X, y, lams=lams, **options)
        assert held.coef[-1, 1] == 0
        assert_certified(held, X, y, **options)
    monkeypatch.setattr(settings, "MOST_EXCHANGES", 0)
    assert fit_path(X, y, lams=lams, penalty=penalties.MCP()).objective[-1] > path.objective[-1] + 0.01


@pytest.mark.slow
def test_coefficients_that_are_due_enter_together_unless_they_are_alike(monkeypatch):
    a, c = np.linalg.qr(Z[:, :2] - Z[:, :2].mean(0))[0].T * np.sqrt(500)
    X = np.c_[a, 0.15 * a + np.sqrt(1 - 0.15**2) * c]
    y = X @ [0.75, 0.7] + np.random.default_rng(1).logistic(size=500) > 0
    lam = 0.99 * np.min(abs(X.T @ (y - y.mean()))) / 500

    def best(columns):  # MCP is flat that far from 0, so each coefficient costs the same
        signed = (1 - 2 * y[:, None]) * np.c_[np.ones(500), X[:, columns]]
        loss = minimize(lambda w: np.mean(np.logaddexp(0, signed @ w)), np.zeros(len(columns) + 1), tol=1e-9).fun
        return loss + 1.5 * lam**2 * len(columns)

    options = {"loss": "logistic", "lams": [lam]}
    assert best([0, 1]) < min(best([0]), best([1]))
    for columns in [0, 1], [0, 0, 1, 1]:
        path = fit_path(X[:, columns], y, **options)
        np.testing.assert_allclose(path.objective, best([0, 1]))
        assert_certified(path, X[:, columns], y, loss="logistic")
    assert_certified(fit_path(X, y, bounds=(0, 0.3), **options), X, y, loss="logistic", bounds=(0, 0.3))
    monkeypatch.setattr(escape, "can_enter_jointly", lambda *arguments: False)
    assert fit_path(X, y, **options).n_nonzero == [1]


@pytest.mark.parametrize("weights", [np.ones(1497), np.arange(1497) % 3 > 0, 1 + np.arange(1497) % 3])
def test_the_logistic_loss_keeps_its_digits_at_extreme_log_odds(weights):
    X, y = np.tile(Z[1:, :3], (3, 1)), np.tile(b[1:] > 0, 3)
    for margins in np.linspace(30, 35, 1497), np.linspace(-800, 800, 1497):
        offset, options = (2 * y - 1) * margins, {"sample_weight": weights * 1.0, "fit_intercept": False}
        path = fit_path(X, y, loss="logistic", penalty="l1", lams=[10.0], offset=offset, **options)
        np.testing.assert_allclose(path.objective, np.average(np.logaddexp(0, -margins), weights=weights), rtol=1e-13)


@pytest.mark.slow
def test_predictions_from_rough_fits_cost_no_certificate():
    options = {"loss": "cox", "penalty": "l1"}
    for seed in range(2):
        X, y = regression(seed, 200, 1000, "cox")
        assert_certified(fit_path(X, y, lam_ratio=0.02, tol=1e-2, **options), X, y, 1e-2, **options)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("p", [5000, 50_000])
def test_a_wide_cox_lasso_on_a_coarse_grid_does_not_stall(p, seed):
    X, y = regression(seed, 200, p, "cox")
    path = fit_path(X, y, loss="cox", penalty="l1", n_lams=20, max_nonzero=50)
    assert len(path.lams) > 2
    assert_certified(path, X, y, loss="cox", penalty="l1")

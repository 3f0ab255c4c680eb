"""The default search of l1-minus penalties: the start from the lasso, and the grid."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdca
from bench import recovery
from jaxdca import cross_validate, fit_path, losses, penalties, solve, solvers
from jaxdca.tracing.process import double_precision
from tests import textbook

RAW = {"fit_intercept": False, "standardize": False}


class L1MinusMax(penalties.L1Minus):
    def h(self, x):
        return jnp.max(self.level * abs(x))


def coherent():
    A, signal = recovery.cosines(np.random.default_rng(0), 6, 40, 300, 10)
    return A, A @ signal, signal


def from_lasso(A, b, penalty, lams):
    """The objectives of the plain iteration on the whole matrix."""
    starts = fit_path(A, b, penalty="l1", lams=lams, tol=1e-9, **RAW).coef

    def descend(lam, x0):
        return solve(losses.Squared(A, b), penalty.replace(lam=lam), x0, solver=solvers.SPDCAe()).objective

    with double_precision():
        return np.asarray(jax.vmap(descend)(lams, starts))


CASES = [
    ("host", penalties.L1MinusL2()),
    ("host", penalties.TopK(k=4)),
    ("device", penalties.L1MinusL2()),
    ("auto", L1MinusMax()),
]


@pytest.mark.first_is_quick
@pytest.mark.parametrize(("route", "penalty"), CASES, ids=str)
def test_no_fit_is_worse_than_a_descent_from_the_lasso(route, penalty, monkeypatch):
    A, b, _ = coherent()
    options = {"penalty": penalty, "route": route, "tol": 1e-8, **RAW}
    path = fit_path(A, b, n_lams=12, lam_ratio=1e-3, **options)
    ceiling = from_lasso(A, b, penalty, path.lams) * (1 + 1e-6)
    assert path.converged.all() and np.all(path.objective <= ceiling)
    monkeypatch.setattr(penalties.L1Minus, "starts_convex", False)
    assert np.any(fit_path(A, b, lams=path.lams, **options).objective > 1.01 * ceiling), "the path alone is as good"


@pytest.mark.filterwarnings("ignore:the grid ends too soon")
def test_each_fold_is_fitted_as_its_rows_alone_would_be():
    A, b, _ = coherent()
    folds, options = np.arange(len(b)) % 8, {"penalty": "l1-l2", "tol": 1e-9, **RAW}
    cv = cross_validate(A, b, cv=folds, scoring="mse", n_lams=12, lam_ratio=1e-3, **options)
    for fold, scores in enumerate(cv.scores):
        path = fit_path(A[folds != fold], b[folds != fold], lams=cv.path.lams, **options)
        errors = (path.predict(A[folds == fold]) - b[folds == fold, None]) ** 2
        np.testing.assert_allclose(scores, errors.mean(axis=0), rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_l1_minus_l2_recovers_spikes_among_cosines(seed):
    A, signal = recovery.cosines(np.random.default_rng(seed), 15, 100, 1500, 20)
    assert recovery.recovers("l1-l2", A, signal)


@pytest.mark.first_is_quick
@pytest.mark.parametrize(
    ("penalty", "k", "loss"),
    [
        ("l1-l2", 1, "squared"),
        ("l1-l2", 1, "logistic"),
        (penalties.TopK(k=2), 2, "squared"),
        (L1MinusMax(), 1, "squared"),
    ],
    ids=str,
)
def test_the_grid_starts_where_the_model_starts_to_change(penalty, k, loss):
    for seed, lead in itertools.product(range(1 if isinstance(penalty, L1MinusMax) else 3), (0, 5)):
        X, y = textbook.regression(seed, loss=loss)
        y = y + lead * X[:, 0] * (loss == "squared")  # with one column far ahead, the lasso's grid starts too high
        path = fit_path(X, y, penalty=penalty, loss=loss, n_lams=3, lam_ratio=0.9)
        assert path.n_nonzero[0] == k and path.n_nonzero[1] > k


def test_free_columns_bounds_and_a_ridge_leave_the_top_in_its_place():
    X, y = textbook.regression()
    options = {"penalty": "l1-l2", "penalty_factor": [0, 2, *[1] * 10], "bounds": (-0.2, np.inf), "l1_ratio": 0.7}
    path = fit_path(X, y, n_lams=3, lam_ratio=0.7, **options)
    counts = np.count_nonzero(path.coef[:, 1:], axis=1)
    assert counts[0] == 1 and counts[1] > 1
    textbook.assert_certified(path, X, y, scale=1.0, **options)


@pytest.mark.first_is_quick
@pytest.mark.parametrize(
    ("penalty", "columns", "noise"), [("l1-l2", 12, 0), (penalties.TopK(k=2), 2, 1), ("log-sum", 12, 1)], ids=str
)
def test_where_nothing_is_left_to_enter_or_nothing_is_free_the_grid_is_the_lassos(penalty, columns, noise):
    X, y = textbook.regression(p=columns)
    y = noise * y + 2 * X[:, 0]
    np.testing.assert_allclose(fit_path(X, y, penalty=penalty).lams, fit_path(X, y, penalty="l1").lams)


def test_further_starts_do_not_get_round_the_iteration_limit():
    with pytest.warns(jaxdca.ConvergenceWarning):
        path = fit_path(*coherent()[:2], penalty="l1-l2", max_iter=2, search="thorough", n_lams=10, **RAW)
    assert path.n_iter.max() <= 3 and not path.converged[-1]

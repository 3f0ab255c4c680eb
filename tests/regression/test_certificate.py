"""Tables on which a certificate, or a failure, could mislead."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

from jaxdca import ConvergenceWarning, cross_validate, fit_path, penalties
from tests import textbook

pytestmark = pytest.mark.numerical

ROUTES = ["host", pytest.param("device", marks=pytest.mark.slow)]


@pytest.mark.parametrize("route", ROUTES)
def test_a_group_keeps_its_size_when_some_of_its_columns_are_dead(route):
    (X, y), groups, weights = textbook.regression(), np.arange(12) // 3, 1.0 * (np.arange(60) > 9)
    X[:, 1], X[:, 2], X[10:, 5] = 0, 7, 0
    path = fit_path(X, y, penalty=penalties.GroupLasso(groups=groups), sample_weight=weights, n_lams=6, route=route)
    assert path.converged.all() and path.coef[1, 0]
    textbook.assert_certified(path, X, y, 3e-6, penalty="l1", sample_weight=weights, groups=groups)


def test_so_does_a_factor_with_a_level_that_has_no_weight():
    level = np.arange(60) % 4
    frame, weights = pd.DataFrame({"site": pd.Categorical(level), "age": textbook.regression()[1]}), 1.0 * (level > 0)
    y = level + frame.age.to_numpy()
    path = fit_path(frame, y, penalty=penalties.GroupLasso(), sample_weight=weights, n_lams=6)
    X, groups = np.column_stack([np.eye(4)[level], frame.age]), np.array([0, 0, 0, 0, 1])
    textbook.assert_certified(path, X, y, 3e-6, penalty="l1", sample_weight=weights, groups=groups)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("penalty", ["l1", "l1-l2"])
def test_a_dead_column_that_a_bound_keeps_from_zero_counts_in_the_penalty(penalty, route):
    X, y = textbook.regression()
    X[:, 4] = 0
    options = {"penalty": penalty, "bounds": (np.where(np.arange(12) == 4, 0.5, -np.inf), np.inf), "standardize": False}
    textbook.assert_certified(fit_path(X, y, lams=[1, 0.3, 0.1], route=route, **options), X, y, 3e-6, **options)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_at_the_default_tol_a_certified_violation_is_under_a_hundredth_of_lambda(dtype, route):
    X = np.random.default_rng(0).standard_normal((80, 256)).astype(dtype)
    y, shares = X[:, :8] @ np.linspace(-1, 1, 8), np.array([0.1, 1e-3, 3e-6 if dtype == np.float32 else 3e-8])
    options = {"penalty": "l1", "lams": shares * fit_path(X, y, penalty="l1", n_lams=1).lams[0], "route": route}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        path = fit_path(X, y, **options)
    violations = textbook.check_path(path, X, y, **options)[0]
    assert path.converged[: 3 if (dtype, route) == (np.float64, "host") else 2].all()
    assert np.all((violations < 0.011 * path.lams)[path.converged])
    assert fit_path(X, y, tol=1e-4, **options).converged.all()


@pytest.mark.parametrize("l1_ratio", [1.0, 0.9])
def test_a_grid_that_is_widened_in_single_precision_stays_certified(l1_ratio):
    X, y = textbook.regression(n=200, p=6)
    y = 5e4 * (y + 3000 * X[:, 4])
    cv = cross_validate(np.float32(X), y, penalty="l1", l1_ratio=l1_ratio, n_lams=30)
    assert cv.path.converged.all() and cv.path.lams[-1] < 2e-4 * cv.path.lams[0]


def test_huber_on_dollars_is_told_a_delta_with_which_it_converges():
    X, y = textbook.regression(n=200, loss="huber")
    with pytest.warns(ConvergenceWarning, match="in the units of y") as caught:
        fit_path(X, 2e5 + 5e5 * y, loss="huber", n_lams=10, max_iter=300)
    delta = float(re.search(r"Give huber_delta=([^,]+),", str(caught[0].message))[1])
    assert 5e5 < delta < 3e6 and fit_path(X, 2e5 + 5e5 * y, loss="huber", huber_delta=delta, n_lams=10).converged.all()
    with pytest.warns(ConvergenceWarning) as caught:
        fit_path(X, y, loss="huber", n_lams=10, max_iter=1)
    assert "huber_delta" not in str(caught[0].message)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3, 4])
def test_far_lambdas_do_not_keep_the_columns_of_near_ones_out_of_a_full_working_set(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((200, 5000))
    life, censoring = rng.exponential(np.exp(-X[:, :5].sum(axis=1))), rng.exponential(3, 200)
    y, options = np.column_stack([np.minimum(life, censoring), life <= censoring]), {"loss": "cox", "penalty": "l1"}
    textbook.assert_certified(fit_path(X, y, n_lams=20, max_nonzero=50, **options), X, y, **options)

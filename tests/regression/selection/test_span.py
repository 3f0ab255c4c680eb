"""A cross-validation must not report the best of a grid that never reached the useful lambdas."""

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold, cross_val_score

from jaxdca import cross_validate, fit_path
from jaxdca.sklearn import DCRegressorCV
from tests.textbook import regression


def gaussian(n, p, effects, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    return X, X[:, : len(effects)] @ effects + rng.standard_normal(n)


def least_squares_error(X, y):
    folds = KFold(5, shuffle=True, random_state=0)
    return -cross_val_score(Ridge(1e-9), X, y, cv=folds, scoring="neg_mean_squared_error").mean()


def adaptive():
    X, y = gaussian(300, 20, [10, 5, 0.8, -0.7, 0.6])
    return X, y, 1 / abs(np.linalg.lstsq(X, y)[0])


@pytest.mark.parametrize(
    ("unit", "route"), [(5e4, "host"), (1e12, "host"), pytest.param(5e4, "device", marks=pytest.mark.slow)]
)
def test_a_ridge_share_with_y_in_large_units(unit, route):
    X, y = gaussian(200, 3, [2])
    cv = cross_validate(X, unit * y, l1_ratio=0.9, route=route, n_lams=40)
    assert cv.mean[cv.index_best] / unit**2 < 1.02 * least_squares_error(X, y)
    assert len(cv.path.lams) == 40 and cv.path.lams[0] == pytest.approx(
        fit_path(X, unit * y, l1_ratio=0.9, n_lams=1).lams[0]
    )


def test_a_pure_ridge():
    X, y = load_diabetes(return_X_y=True)
    assert DCRegressorCV(penalty="l1", l1_ratio=0).fit(X, y).score(X, y) > 0.5
    X, y = load_breast_cancer(return_X_y=True)
    cv = cross_validate(X, y, loss="logistic", penalty="l1", l1_ratio=0)
    peer = cross_val_score(LogisticRegression(), (X - X.mean(0)) / X.std(0), y, scoring="neg_log_loss")
    assert cv.mean[cv.index_best] < -2.1 * peer.mean()


def test_a_score_that_is_flat_while_the_ridge_holds_everything_back():
    X, y = gaussian(200, 5, [3, 3])
    cv = cross_validate(X, y > 3, loss="logistic", penalty="l1", l1_ratio=0, scoring="misclassification", n_lams=30)
    assert cv.mean[cv.index_best] < np.mean(y > 3) / 2


def test_a_ridge_grid_that_starts_too_low():
    X, y = gaussian(50, 45, [0.5] * 4)
    small, plain = (cross_validate(X, unit * y, penalty="l1", l1_ratio=0, n_lams=60) for unit in (1e-9, 1))
    assert small.mean.min() * 1e18 == pytest.approx(plain.mean.min(), rel=0.02)


@pytest.mark.parametrize("penalty", ["mcp", "l1"])
def test_adaptive_factors_past_a_flat_stretch(penalty):
    X, y, factors = adaptive()
    cv = cross_validate(X, y, penalty=penalty, penalty_factor=factors)
    assert cv.path.coef[cv.index_best, :5].all() and cv.mean[cv.index_best] < 1.03 * least_squares_error(X[:, :5], y)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("shape", [(200, 10), (80, 300)])
@pytest.mark.parametrize("giant", [1e3, 1e7])
def test_one_effect_that_dwarfs_the_others(shape, giant):
    X, y = gaussian(*shape, [giant, 2, -2])
    cv = cross_validate(X, y)
    assert cv.mean[cv.index_best] < 1.1 * least_squares_error(X[:, :3], y)


def test_an_unscaled_column_and_one_that_hides_behind_its_twin():
    X, y = gaussian(300, 8, [2, 2])
    tiny, twin = X * np.where(np.arange(8) == 1, 1e-5, 1), X.copy()
    twin[:, 1] = X[:, 0] + 1e-3 * X[:, 1]
    for cv in cross_validate(tiny, y, standardize=False), cross_validate(twin, y):
        assert cv.mean[cv.index_best] < 1.03 * least_squares_error(X, y)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("penalty", ["mcp", "l1"])
@pytest.mark.parametrize(("loss", "n", "p"), [("squared", 60, 12), ("squared", 60, 300), ("poisson", 200, 12)])
def test_a_span_that_was_enough_is_kept(loss, n, p, penalty):
    X, y = regression(n=n, p=p, loss=loss)
    lams = cross_validate(X, y, loss=loss, penalty=penalty, n_lams=30).path.lams
    np.testing.assert_allclose(lams, lams[0] * np.geomspace(1, 0.01, 30))


def test_the_grid_stops_once_the_classes_are_cleanly_separated():
    X = gaussian(60, 5, [1])[0]
    y = X[:, 0] > 0
    X[:, 0] += 3 * y  # a margin, so that the held-out deviance falls for ever
    cv = cross_validate(X, y, loss="logistic", penalty="l1", n_lams=10, tol=1e-10)
    assert cv.path.lams[-1] > 1e-5 * cv.path.lams[0] and cv.mean[cv.index_best] < 0.01


def test_a_grid_of_the_users_own_is_kept_and_gets_a_warning_if_it_is_too_short():
    X, y, factors = adaptive()
    for options in {"lam_ratio": 0.01, "penalty_factor": factors}, {"lams": [2.0, 8.0, 4.0], "penalty": "l1"}:
        with pytest.warns(UserWarning, match="the grid ends too soon") as caught:
            cv = cross_validate(X, y, **options)
        assert cv.path.lams.min() > 0.9 and [each.filename for each in caught] == [__file__]
    with pytest.warns(UserWarning, match="still improving"):
        DCRegressorCV(20, eps=0.01, l1_ratio=0.5).fit(X, 1e6 * y)
    assert cross_validate(X, y, lam_ratio=1e-3).index_best < 99

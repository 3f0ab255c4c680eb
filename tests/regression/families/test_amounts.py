import numpy as np
import pytest
import scipy.stats
from sklearn.linear_model import TweedieRegressor
from sklearn.metrics import mean_tweedie_deviance

from jaxdca import cross_validate, fit_path
from jaxdca.sklearn import DCRegressor
from tests.textbook import regression

RIDGE = {"penalty": "l1", "l1_ratio": 0, "standardize": False, "tol": 1e-10}
LASSO = {"penalty": "l1", "lams": [0.1, 0.0], "tol": 1e-10}


@pytest.mark.first_is_quick
@pytest.mark.parametrize(("loss", "power"), [("gamma", 2), ("tweedie", 1.3)])
def test_fits_and_deviances_match_scikit_learn(loss, power):
    (X, y), w = regression(loss=loss), 1.0 + np.arange(60) % 3
    theirs = TweedieRegressor(power=power, alpha=0.1, solver="newton-cholesky", tol=1e-12)
    ours = DCRegressor(0.1, loss=loss, tweedie_power=power, **RIDGE)
    np.testing.assert_allclose(ours.fit(X, y, w).predict(X), theirs.fit(X, y, w).predict(X), rtol=1e-7)
    cv = cross_validate(X, y, cv=np.arange(60) % 2, loss=loss, tweedie_power=power, lams=0.1, **RIDGE)
    expected = mean_tweedie_deviance(y[::2], theirs.fit(X[1::2], y[1::2]).predict(X[::2]), power=power)
    assert cv.scores[0, 0] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("unit", [1e-12, 1e14])
def test_a_gamma_path_does_not_depend_on_the_unit_of_y(unit):
    X, y = regression(loss="gamma")
    plain, scaled = (fit_path(X, y * size, loss="gamma", penalty="l1", n_lams=5, tol=1e-9) for size in (1, unit))
    np.testing.assert_allclose(scaled.coef, plain.coef, atol=1e-7)
    np.testing.assert_allclose(scaled.aic(), plain.aic(), rtol=1e-6)


def test_the_negative_binomial_deviance_is_that_of_its_distribution():
    X, y = regression(loss="negative-binomial")
    options = {"loss": "negative-binomial", "dispersion": 0.25, **LASSO}
    means = fit_path(X[1::2], y[1::2], **options).predict(X[::2])
    best, fitted = (scipy.stats.nbinom.logpmf(y[::2, None], 4, 4 / (4 + m)) for m in (y[::2, None], means))
    cv = cross_validate(X, y, cv=np.arange(60) % 2, **options)
    np.testing.assert_allclose(cv.scores[0], 2 * np.mean(best - fitted, axis=0), rtol=1e-7)


def test_proportions_with_their_trials_are_the_single_trials():
    X, trials = regression()[0], 1 + np.arange(60) % 4
    successes = np.random.default_rng(0).binomial(trials, 1 / (1 + np.exp(-X[:, 0])))
    labels = np.concatenate([np.arange(n) < k for n, k in zip(trials, successes, strict=True)])
    pooled = fit_path(X, successes / trials, loss="binomial", sample_weight=trials, **LASSO)
    single = fit_path(np.repeat(X, trials, axis=0), labels, loss="logistic", **LASSO)
    np.testing.assert_allclose(pooled.predict(X), single.predict(X), atol=1e-8)
    np.testing.assert_allclose(pooled.bic(), single.bic())


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1, 0, 2], {"loss": "gamma"}, r"positive for the Gamma loss \(Tweedie's allows zeros\), but y\[1\] is 0"),
        ([1, -1, 2], {"loss": "tweedie"}, "non-negative"),
        ([0, 0, 0], {"loss": "tweedie"}, "all zero"),
        ([1, 0, 2], {"loss": "tweedie", "tweedie_power": 2}, "between 1 and 2"),
        ([1, 0, 2], {"loss": "negative-binomial"}, "needs a dispersion"),
        ([1, 0, 2], {"loss": "negative-binomial", "dispersion": 0}, "dispersion must be finite and positive"),
        ([1, 0, 2], {"loss": "binomial"}, "with the trials as sample_weight"),
        ([1, 1, 1], {"loss": "binomial"}, "no failures"),
    ],
)
def test_bad_targets_and_parameters_are_named(y, options, message):
    with pytest.raises(ValueError, match=message):
        fit_path(np.eye(3), y, **options)

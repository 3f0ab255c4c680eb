"""A family is one class."""

from typing import get_args

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from sklearn.linear_model import GammaRegressor
from sklearn.metrics import mean_absolute_error, mean_gamma_deviance

from jaxdca import cross_validate, fit_path, losses
from jaxdca.regression.table.options import LossOption, Options, PenaltyOption
from jaxdca.regression.table.response import LOSSES, Response
from jaxdca.regression.table.terms import PENALTIES
from jaxdca.sklearn import DCRegressor
from jaxdca.tracing.types import namespace
from tests.textbook import needs, regression


class Gamma(losses.RowLoss):
    """Positive amounts, with the log link."""

    family, strictly_convex, default_score = "gamma", True, "mae"
    inverse_link = staticmethod(np.exp)

    def row_and_slope(self, u, b):
        ratio = self.curvature(u, b)
        return ratio + u, 1 - ratio

    def curvature(self, u, b):
        return b * namespace(u).exp(-u)

    def least_loss(self, b):
        return 1 + np.log(b)

    def null_intercept(self, b, offset, weights):
        return np.log([weights @ (b * np.exp(-offset))]), True

    @classmethod
    def read_y(cls, y):
        if np.any((b := super().read_y(y)[0]) <= 0):
            raise ValueError("y must be positive")
        return b, None


X = regression(n=90, p=5)[0]
AMOUNTS = np.random.default_rng(0).gamma(3, np.exp(X[:, 0] / 2))
RIDGE = {"loss": Gamma, "penalty": "l1", "l1_ratio": 0, "lams": [0.1], "standardize": False, "tol": 1e-9}


def peer(rows=slice(None)):
    return GammaRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12).fit(X[rows], AMOUNTS[rows])


@pytest.mark.parametrize("route", ["host", "device"])
@pytest.mark.slow
def test_a_new_family_fits_predicts_and_cross_validates(route):
    path = fit_path(X, AMOUNTS, route=route, **RIDGE)
    np.testing.assert_allclose(path.predict(X)[:, 0], peer().predict(X), rtol=1e-7)
    assert path.loss == "gamma"
    folds = np.arange(90) % 3
    for scoring, metric in (None, mean_absolute_error), ("deviance", mean_gamma_deviance):
        cv = cross_validate(X, AMOUNTS, cv=folds, scoring=scoring, route=route, **RIDGE)
        expected = [metric(AMOUNTS[folds == k], peer(folds != k).predict(X[folds == k])) for k in range(3)]
        np.testing.assert_allclose(cv.scores[:, 0], expected, rtol=1e-7)


def test_a_new_family_checks_y_and_serves_the_estimators():
    with pytest.raises(ValueError, match="y must be positive"):
        fit_path(X, -AMOUNTS, loss=Gamma)
    model = DCRegressor(1e3, loss=Gamma).fit(X, AMOUNTS)
    np.testing.assert_allclose(model.predict(X), AMOUNTS.mean())


def test_a_subclass_that_changes_only_the_row_gets_its_own_derivatives():
    class Doubled(losses.Poisson):
        def row(self, u, b):
            return 2 * (jnp.exp(u) - b * u)

    doubled, plain = (
        fit_path(X, AMOUNTS, loss=loss, penalty="l1", n_lams=4, tol=1e-9) for loss in (Doubled, "poisson")
    )
    np.testing.assert_allclose(doubled.coef, plain.coef, atol=1e-7)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("name", [name for name, kind in LOSSES.items() if not kind.couples_rows])
def test_the_closed_forms_in_numpy_are_the_derivatives_in_jax(name):
    response = Response.read(regression(n=8, loss=name)[1], 8, None, Options(loss=name, **needs(name)))
    u, loss = 2 * np.random.default_rng(0).standard_normal(response.b.shape), response.loss
    value, slope = response.row_and_slope(u)
    hessian, v = np.diag(response.curvature(u).ravel()), loss.coupling(u)
    hessian -= 0 if v is None else scipy.linalg.block_diag(*(np.outer(row, row) for row in v))

    def total(u):
        return loss.row(u, jnp.asarray(response.b)).sum()

    np.testing.assert_allclose(value.sum(), total(jnp.asarray(u)), rtol=1e-5)
    np.testing.assert_allclose(slope, jax.grad(total)(u), rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(hessian, jax.hessian(total)(u).reshape(hessian.shape), rtol=1e-5, atol=1e-6)


def test_the_types_of_the_options_list_every_name():
    assert [get_args(get_args(kind)[0]) for kind in (LossOption, PenaltyOption)] == [tuple(LOSSES), tuple(PENALTIES)]

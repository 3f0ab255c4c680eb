"""Small curved problems, whose models chord iterations correct against the data."""

import numpy as np
import pytest

from jaxdca import fit_path
from jaxdca.regression.host.models import RowModel
from jaxdca.solver.newton import settings
from tests.textbook import assert_certified, regression


@pytest.fixture
def fits(monkeypatch):
    """How many fits the host evaluated in each round."""
    counts, evaluate = [], RowModel.evaluate
    monkeypatch.setattr(RowModel, "evaluate", lambda self, coef, b: counts.append(len(coef)) or evaluate(self, coef, b))
    return counts


@pytest.mark.numerical
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_the_host_sees_each_lambda_about_once(loss, fit_intercept, fits, monkeypatch):
    X, y = regression(n=300, p=20, loss=loss)  # more than one tile each way, and no whole number of them
    weights = np.random.default_rng(0).integers(0, 3, 300)
    options = {"loss": loss, "penalty": "l1", "fit_intercept": fit_intercept, "sample_weight": weights}
    assert_certified(fit_path(X, y, **options), X, y, **options)
    assert len(fits) <= 10 and sum(fits) < 140

    fits.clear()
    monkeypatch.setattr(settings, "CHORD_ENTRIES", 0)
    fit_path(X, y, **options)
    assert sum(fits) > 200


def test_its_float32_products_do_not_limit_the_tolerance():
    X, y = regression(n=300, p=20, loss="logistic")
    options = {"loss": "logistic", "penalty": "l1", "offset": np.sin(np.arange(300))}
    assert_certified(fit_path(X, y, tol=1e-12, **options), X, y, 1e-12, **options)


@pytest.mark.parametrize("n_lams", [5, 30, 100])
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_a_hessian_that_changes_fast_along_the_path_leaves_no_lambda_behind(loss, n_lams):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(100, 30)) + rng.normal(size=(100, 1)) * (seed % 2)
        y = rng.poisson(np.exp((1 + seed / 2) * X[:, 0])) if loss == "poisson" else X[:, 0] > 0
        path = fit_path(X, y, loss=loss, penalty="l1", n_lams=n_lams, lam_ratio=0.01, tol=1e-10)
        assert path.converged.all() and path.n_iter.max() < 1000

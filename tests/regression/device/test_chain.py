"""The device route on working sets, and along nonconvex paths."""

import numpy as np
import pytest
import scipy.sparse

from jaxdca import cross_validate, fit_path
from jaxdca.regression.device import chain, programs
from tests.textbook import assert_certified, regression


@pytest.fixture
def no_whole_matrix(monkeypatch):
    monkeypatch.delattr(programs, "start_runs")


@pytest.mark.parametrize("penalty", ["mcp", "scad"])
@pytest.mark.slow
def test_one_small_lambda_ends_as_low_as_on_the_host(penalty, no_whole_matrix):
    objectives = []
    for rng in map(np.random.default_rng, range(20)):
        X = rng.standard_normal((100, 400))
        y = 2 * X[:, :10].sum(axis=1) + 0.5 * rng.standard_normal(100)
        device, host = (fit_path(X, y, penalty=penalty, lams=[0.02], route=route) for route in ("device", "host"))
        assert_certified(device, X, y, scale=4.0, penalty=penalty)
        objectives.append([device.objective[0], host.objective[0]])
    assert np.divide(*np.mean(objectives, axis=0)) == pytest.approx(1, abs=0.01)


@pytest.mark.numerical
@pytest.mark.parametrize(("loss", "form"), [("logistic", "sparse"), ("multinomial", "dense")])
@pytest.mark.slow
def test_folds_as_lanes_score_as_on_the_host(loss, form, no_whole_matrix, monkeypatch):
    monkeypatch.setattr(chain, "FIRST_WORK", 1)  # so that searches are interrupted and resumed
    X, y = regression(n=150, p=500, loss=loss)
    X = scipy.sparse.csr_array(X * (X > 0.5)) if form == "sparse" else X + 3
    options = {"loss": loss, "penalty": "l1", "lams": np.geomspace(0.25, 0.02, 14), "cv": 3, "tol": 1e-8}
    device, host = (cross_validate(X, y, route=route, **options) for route in ("device", "host"))
    assert_certified(device.path, X, y, **options)
    np.testing.assert_allclose(device.scores, host.scores, rtol=1e-5)


@pytest.mark.slow
def test_the_whole_matrix_takes_over_a_dense_solution():
    X, y = regression(n=100, p=700)
    options = {"penalty": "l1", "l1_ratio": 0.03, "n_lams": 24}
    path = fit_path(X, y, route="device", **options)
    assert path.n_nonzero[9] < 150 < 220 < path.n_nonzero[-1]
    assert_certified(path, X, y, **options)

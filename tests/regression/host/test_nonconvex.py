"""The shortcuts of nonconvex paths on the host: none may cost a certificate, or a lower minimum."""

import types
import warnings

import numpy as np
import pytest

from bench import data, referee
from bench.peers import our_penalty
from jaxdca import Status, fit_path
from jaxdca.regression.host.eager.restarts import _is_known
from jaxdca.regression.host.eager.search import Search
from jaxdca.regression.host.eager.working_set import WorkingSet
from jaxdca.regression.host.models import Fit
from jaxdca.solver.newton import predict, settings
from jaxdca.solver.newton.accept import Progress


def workload(X, y, loss, ratio):
    X = data.standardised(X)
    return data.Workload(X, y, loss, np.max(abs(X.T @ (y - y.mean()))) / len(y) * np.geomspace(1, ratio, 40))


def certified_objectives(work, name):
    """Fit the path, and let the referee check its residuals and objectives."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*separat")
        options = {"loss": work.loss, "lams": work.lams, "standardize": False, "tol": 1e-6, "route": "host"}
        path = fit_path(work.X, work.y, penalty=our_penalty(name), **options)
    violation, objective = referee.judge(work, name, path.coef, path.intercept)
    assert violation.max() <= 1e-6
    np.testing.assert_allclose(path.objective, objective, rtol=1e-9)
    return objective


@pytest.mark.first_is_quick
@pytest.mark.parametrize("name", ["l1-l2", "mcp", "scad", "top-k", "capped-l1", "log-sum"])
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_paths_with_chord_iterations_are_certified(name, loss):
    certified_objectives(workload(*data.correlated(400, 60, loss, seed=3), loss, 0.02), name)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_shortcuts_lose_nothing_under_l1_minus_l2(seed, monkeypatch):
    work = workload(*data.correlated(120, 300, "logistic", seed), "logistic", 0.03)
    quick = certified_objectives(work, "l1-l2")
    monkeypatch.setattr(predict, "goes_in_order", lambda loss, penalty: not penalty.convex)
    for name in "SAME_MINIMUM", "MILD", "CHORD_ENTRIES":
        monkeypatch.setattr(settings, name, 0)
    assert quick.mean() <= (1 + 2e-5) * certified_objectives(work, "l1-l2").mean()


@pytest.mark.slow
def test_a_fit_that_separates_other_rows_gets_the_diagonal_of_its_own_hessian(monkeypatch):
    whole = workload(*data.text(600, 5000, seed=2), "logistic", 0.1)
    # Further down, nearly all rows are separated, and whether a fit converges within `max_iter` depends on rounding.
    work = data.Workload(whole.X, whole.y, whole.loss, whole.lams[:21])
    view_from = WorkingSet.view_from
    scales = []

    def checked(self, fit):
        view = view_from(self, fit)
        if fit is not self.anchor.fit and len(scales) < 20:
            columns = self.model.design.dense(self.variables)
            weights = 1 / (2 + 2 * np.cosh(fit.predictors)) / len(work.y)
            centred = columns - (columns @ weights / weights.sum())[:, None]
            np.testing.assert_allclose(view.scale**2 * self.hessian.diagonal, centred**2 @ weights, 1e-3, 1e-9)
            scales.append(view.scale)
        return view

    monkeypatch.setattr(WorkingSet, "view_from", checked)
    certified_objectives(work, "capped-l1")
    assert np.ptp(np.log(np.concatenate(scales))) > 1


@pytest.mark.parametrize(
    ("x", "above", "status", "dropped"),
    [
        ([1.001, 0], 1e-6, Status.CONVERGED, True),
        ([1.001, 0], -1e-6, Status.CONVERGED, False),
        ([1.001, 0], 1e-6, Status.MAX_ITER, False),
        ([0, 1], 1e-6, Status.CONVERGED, False),
    ],
    ids=["near", "lower", "uncertified", "as low by chance"],
)
def test_a_descent_is_dropped_only_near_a_known_fit(x, above, status, dropped):
    """The loss is `|x|^2 / 2`, and the known fit is `[1, 0]`."""
    known = types.SimpleNamespace(coef=np.eye(2), intercept=[np.zeros(1)], loss=[0.5], objective=[1], status=[status])
    x = np.array(x, float)
    search = Search(0, 0.1, Fit(x, np.zeros(1), x @ x / 2, x, np.zeros(1)), Progress(1 + above, 1e-3, 0))
    assert _is_known(search, known) is dropped

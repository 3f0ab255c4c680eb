"""The form that the programs take on an accelerator: trials in blocks, and nonconvex paths in windows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxdca import constraints, cross_validate, fit_path, losses, penalties, solve_path
from jaxdca.regression.device import chain, programs
from jaxdca.solver.newton import predict, settings
from jaxdca.tracing.process import double_precision
from tests.textbook import assert_certified, regression


@pytest.mark.parametrize("ratio", [0.5, 0.9, 0.99, 1.0])
def test_nonconvex_windows_cover_the_path_and_never_jump_far(ratio):
    lams = np.append(ratio ** np.arange(40), 0)
    windows = predict.nonconvex_windows(lams, 12)
    np.testing.assert_array_equal(np.concatenate([np.arange(41)[window] for window in windows]), np.arange(41))
    for window in windows:
        some = lams[window]
        assert len(some) == 1 or some[-1] >= settings.LONGEST_JUMP * lams[max(window.start - 1, 0)]
    assert max(len(lams[window]) for window in windows[1:]) == {0.5: 1, 0.9: 3, 0.99: 12, 1.0: 12}[ratio]


def equations(jaxpr):
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_of(eqn):
            yield from equations(inner)


def jaxprs_of(eqn):
    return [getattr(each, "jaxpr", each) for each in jax.tree.leaves(eqn.params) if hasattr(each, "eqns")]


@pytest.mark.parametrize("penalty", [penalties.MCP(), pytest.param(penalties.L1MinusL2(), marks=pytest.mark.slow)])
def test_a_trial_has_no_branch_and_no_sort(penalty, as_on_a_gpu):
    loss = losses.Squared(*regression(n=131, p=601))
    program = jax.make_jaxpr(lambda lams: solve_path(loss, penalty, lams, constraint=constraints.Box(-1.0, 1.0)).x)
    loops = [eqn for eqn in equations(program(np.ones(3)).jaxpr) if eqn.primitive.name == "scan"]
    [block] = [eqn for eqn in loops if eqn.params["length"] == settings.BLOCK]
    # A choice by platform is made when the program is lowered.
    inside = {eqn.primitive.name for eqn in equations(*jaxprs_of(block)) if not eqn.params.get("branches_platforms")}
    assert "dot_general" in inside and not inside & {"cond", "while", "sort", "top_k"}


@pytest.mark.numerical
@pytest.mark.slow
def test_windows_end_as_low_as_the_host_does(as_on_a_gpu, monkeypatch):
    widths = set()
    solve = chain.Chain._solve_batch
    monkeypatch.setattr(chain.Chain, "_solve_batch", lambda *a: widths.add(len(a[1])) or solve(*a))
    monkeypatch.delattr(programs, "start_runs")
    objectives = []
    for rng in map(np.random.default_rng, range(8)):
        X = rng.standard_normal((100, 1)) + rng.standard_normal((100, 300))
        y = X[:, :10] @ np.resize([1.0, -1.0], 10) + rng.standard_normal(100)
        device, host = (fit_path(X, y, route=route, n_lams=60, lam_ratio=0.05) for route in ("device", "host"))
        assert_certified(device, X, y)
        objectives.append([device.objective.mean(), host.objective.mean()])
    assert widths == {8}
    assert np.divide(*np.mean(objectives, axis=0)) < 1.005


@pytest.mark.slow
def test_folds_with_bounds_and_factors_score_as_on_the_host(as_on_a_gpu, monkeypatch):
    monkeypatch.delattr(programs, "start_runs")
    X, y = regression(n=150, p=500, loss="logistic")
    X = scipy.sparse.csr_array(X * (X > 0.5))
    factor = np.resize([1.0, 2.0], 500)
    factor[-1] = 0
    options = {"loss": "logistic", "penalty": "l1", "lams": np.geomspace(0.25, 0.03, 9), "cv": 3, "tol": 1e-8}
    options |= {"penalty_factor": factor, "bounds": (-0.3, 0.5)}
    device, host = (cross_validate(X, y, route=route, **options) for route in ("device", "host"))
    assert device.path.converged.all() and (device.path.coef == 0.5).any()
    np.testing.assert_allclose(device.path.coef, host.path.coef, atol=1e-5)
    np.testing.assert_allclose(device.scores, host.scores, rtol=1e-5)


@pytest.mark.slow
def test_targets_on_one_gram_matrix_in_uneven_groups(as_on_a_gpu, monkeypatch):
    monkeypatch.setattr(settings, "LEAST_SHARED_WORK", 1)
    monkeypatch.setattr(settings, "SCRATCH", 30_000)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((83, 41))
    Y = rng.standard_normal((11, 5)) @ X[:, :5].T + rng.standard_normal((11, 83))
    lams = np.geomspace(1, 0.01, 6)
    with double_precision():
        paths = jax.vmap(lambda y: solve_path(losses.Squared(X, y), penalties.L1(), lams))(jnp.asarray(Y))
    plain = {"penalty": "l1", "fit_intercept": False, "standardize": False, "route": "host", "tol": 1e-10}
    assert np.all(paths.converged)
    np.testing.assert_allclose(paths.x, [fit_path(X, y, lams=lams, **plain).coef for y in Y], atol=1e-6)

"""Many targets of least squares on one Gram matrix. Tests share their shapes, and so their programs."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Lasso

import jaxdca
from jaxdca import Status
from tests import textbook

pytestmark = pytest.mark.slow
rng = np.random.default_rng(0)
X = rng.standard_normal((90, 30)) * (rng.random((90, 30)) < 0.6) * np.geomspace(0.1, 10, 30)
Y = X @ (rng.standard_normal((30, 70)) * (rng.random((30, 70)) < 0.1) / X.std(axis=0)[:, None]) + 5
Y += rng.standard_normal(Y.shape)
X[:, 3], X[:, 4] = 7.0, X[:, 4] + 1e5
W = rng.integers(0, 3, 90) * rng.uniform(0.5, 1, 90)
LASSO = {"penalty": "l1", "n_lams": 12, "lam_ratio": 0.03}
GIVEN = np.random.default_rng(1).permutation(np.geomspace(1, 0.03, 12))


@pytest.mark.parametrize(
    ("form", "options"),
    [
        (np.asarray, LASSO),
        (scipy.sparse.csr_array, LASSO | {"sample_weight": W, "offset": X[:, 0], "lams": GIVEN}),
        (np.asarray, LASSO | {"fit_intercept": False, "standardize": False, "l1_ratio": 0.7, "tol": 1e-6}),
        (np.asarray, LASSO | {"penalty": "mcp", "penalty_factor": [0, 2, np.inf] + [1] * 27}),
        (np.asarray, LASSO | {"bounds": (-0.2, np.inf), "route": "device", "tol": 1e-4}),
    ],
    ids=["lasso", "sparse weighted", "raw elastic net", "mcp with factors", "device with bounds"],
)
def test_each_path_is_optimal_and_on_the_grid_of_fit_path(looped, form, options):
    table = X if options.get("fit_intercept", True) else X - X.mean(axis=0) + 0.1
    paths, tol = jaxdca.fit_many(form(table), Y, **options), options.get("tol", 1e-6)
    assert not looped
    assert paths.converged.all()
    problem = {"loss": "squared", "sample_weight": np.ones(90), "standardize": True, "fit_intercept": True} | options
    for i in 0, 33, -1:
        path, alone = paths[i], jaxdca.fit_path(form(table), Y[:, i], **options | {"route": "host"})
        violations, objectives = textbook.check_path(path, table, Y[:, i], **problem)
        scale = textbook.null_gradient(np.delete(table, 3, axis=1), Y[:, i] - options.get("offset", 0), **problem)
        assert violations.max() <= 1.1 * tol * scale
        if "penalty_factor" not in options:  # A free column changes the null model, and so the scale.
            np.testing.assert_allclose(path.residual, violations / scale, atol=tol / 5)
        np.testing.assert_allclose(path.objective, objectives, rtol=tol)
        np.testing.assert_allclose(path.lams, alone.lams, rtol=1e-7)
        np.testing.assert_allclose(path.objective, alone.objective, rtol=1e-2 if options["penalty"] == "mcp" else tol)
        if options["penalty"] == "l1" and tol < 1e-5:
            np.testing.assert_allclose(path.mfdr(), alone.mfdr(), atol=1e-3)
            np.testing.assert_allclose(path.aic(), alone.aic(), atol=1e-2)


def test_a_fit_agrees_with_scikit_learn(looped):
    path = jaxdca.fit_many(X, Y, **LASSO, standardize=False, tol=1e-10)[5]
    theirs = Lasso(path.lams[8], tol=1e-13).fit(X, Y[:, 5])
    np.testing.assert_allclose(path.coef[8], theirs.coef_, atol=1e-7)
    np.testing.assert_allclose(path.predict(X)[:, 8], theirs.predict(X), atol=1e-6)


def test_odd_targets_are_named_and_harm_no_other(looped):
    odd = Y.copy()
    odd[:, 1], odd[7, 2], odd[:, 66] = 0.1, np.nan, 1e-100 * Y[:, 66]
    with pytest.warns(UserWarning, match="target") as caught:
        paths = jaxdca.fit_many(X, odd, **LASSO)
    assert [str(each.message)[:22] for each in caught] == ["target 1: the target i", "target 2: no fit, sinc"]
    assert set(looped) <= {1, 2, 66}
    assert paths.status[:4].tolist() == [0, Status.CONSTANT_TARGET, Status.UNFITTABLE, 0]
    assert paths.converged.sum() == 68
    np.testing.assert_array_equal(paths[1].predict(X), 0.1)
    np.testing.assert_allclose(paths[66].lams, jaxdca.fit_path(X, odd[:, 66], **LASSO).lams)
    np.testing.assert_allclose(paths[3].coef, jaxdca.fit_many(X, Y, **LASSO)[3].coef, atol=1e-12)


def test_what_the_batches_cannot_certify_gets_the_status_of_fit_path(looped):
    with pytest.warns(jaxdca.ConvergenceWarning, match="targets 0, 1, 2, of which the first"):
        paths = jaxdca.fit_many(X, Y[:, :3], **LASSO, max_iter=1)
    assert looped == [0, 1, 2]
    assert set(paths.status) == {Status.MAX_ITER}


@pytest.mark.parametrize(
    "options",
    [{"lam_ratio": None}, {"scoring": "mae", "sample_weight": W, "lams": GIVEN, "cv": 3}],
    ids=["own", "given"],
)
@pytest.mark.filterwarnings("ignore:.*the grid ends too soon")
def test_cross_validations_are_those_of_each_target_alone(looped, options):
    targets, options = Y[:, :12].copy(), LASSO | options
    targets[:, 0] = X[:, 5:] @ (1 / X[:, 5:].std(axis=0)) + 1e-4 * Y[:, 0]  # The usual grid ends too soon for this.
    many = pickle.loads(pickle.dumps(jaxdca.cross_validate_many(X, targets, **options)))
    assert 0 in looped
    assert len(looped) <= 3
    for i, found in enumerate(many):
        alone = jaxdca.cross_validate(X, targets[:, i], **options)
        np.testing.assert_allclose(found.path.lams, alone.path.lams, rtol=1e-7)
        np.testing.assert_allclose(found.scores, alone.scores, rtol=1e-3)
        np.testing.assert_allclose(found.stderr, alone.stderr, rtol=1e-2)
        np.testing.assert_allclose([many.lam_best[i], many.lam_1se[i]], [alone.lam_best, alone.lam_1se], rtol=1e-7)
        np.testing.assert_allclose(many.predict(X, lam="1se")[:, i], alone.predict(X, lam="1se"), atol=1e-3)
        np.testing.assert_allclose(found.path.mfdr(), alone.path.mfdr(), atol=1e-3)

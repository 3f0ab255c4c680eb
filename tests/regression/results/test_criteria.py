"""What the information criteria count: observations, events and degrees of freedom."""

import pickle

import numpy as np
import pytest
import scipy.sparse

import jaxdca
from jaxdca import cross_validate, fit_path
from jaxdca.regression.results import path as path_module
from tests.textbook import mean_loss, regression


def degrees(path):
    """`bic - aic` is `log(n) - 2` times the degrees of freedom."""
    return (path.bic() - path.aic()) / (np.log(path._n_samples) - 2)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("shape", [(100, 60), (40, 300)])
def test_a_ridge_has_the_degrees_of_freedom_of_its_hat_matrix(shape):
    X, y = regression(0, *shape)
    path = fit_path(X, y, penalty="l1", l1_ratio=0, lams=np.geomspace(100, 1e-3 if shape[0] > shape[1] else 10, 20))
    values = np.linalg.svdvals((X - X.mean(axis=0)) / X.std(axis=0)) ** 2 / len(X)
    np.testing.assert_allclose(degrees(path), [np.sum(values / (values + lam)) for lam in path.lams], rtol=1e-7)
    assert shape[0] < shape[1] or 3 < np.argmin(path.aic()) < 16


@pytest.mark.parametrize("loss", ["squared", "outputs", "logistic", "multinomial", "gamma", "cox"])
def test_so_has_every_family_at_any_ridge_share(loss):
    (X, y), factor, w = regression(n=80, p=6, loss=loss), np.array([0, 2, 1, 1, 1, 0.5]), 0.5 + np.arange(80) % 3
    factor[0] = loss == "multinomial"  # a free column would shift all classes alike at no cost
    options = {"penalty": "l1", "l1_ratio": 0.3, "penalty_factor": factor, "standardize": False, "lams": [0.1]}
    family, table = loss.replace("outputs", "squared"), scipy.sparse.csr_array(X) if loss == "logistic" else X
    path = fit_path(table, y, loss=family, sample_weight=w, weight_type="relative", **options)
    A, theta = np.column_stack([X, np.ones(80)]), np.concatenate([path.coef[0], path.intercept[:1]])

    def gradient(theta):
        return (A.T @ mean_loss(loss, A @ theta, y, w)[1]).ravel()

    active = np.flatnonzero(theta.ravel())
    steps = 1e-5 * np.eye(theta.size)[active].reshape(-1, *theta.shape)
    hessian = np.array([gradient(theta + step) - gradient(theta - step) for step in steps])[:, active] / 2e-5
    ridge = np.repeat(0.07 * np.append(factor, 0), theta.size // 7)[active]
    shares = np.diag(np.linalg.pinv(hessian + np.diag(ridge), 1e-8) @ hessian)
    assert degrees(path) == pytest.approx(shares[active < path.coef[0].size].sum(), rel=1e-5)


def test_they_are_stored_with_a_path_or_their_absence_is_told(tmp_path, monkeypatch):
    X, y = regression()
    cv = cross_validate(X, y, penalty="l1", l1_ratio=0.5, n_lams=10)
    cv.save(tmp_path / "model")
    for stored in pickle.loads(pickle.dumps(cv)), jaxdca.load(tmp_path / "model"):
        np.testing.assert_array_equal(stored.path.aic(), cv.path.aic())
    monkeypatch.setattr(path_module, "WORK_WHEN_STORED", 0)
    path = fit_path(X, y, penalty="l1", l1_ratio=0.5, n_lams=10)
    with pytest.warns(UserWarning, match="counts every non-zero in full"):
        np.testing.assert_allclose(degrees(pickle.loads(pickle.dumps(path))), path.n_nonzero)
    assert np.all(degrees(path)[1:] < path.n_nonzero[1:])


def chosen(path):
    return np.flatnonzero(path.coef[np.argmin(path.bic())]).tolist()


def test_rates_weighted_by_their_exposure_choose_the_model_of_the_counts():
    rng = np.random.default_rng(0)
    X, exposure = rng.standard_normal((400, 40)), rng.uniform(0.005, 0.1, 400)
    counts = rng.poisson(50 * exposure * np.exp(X[:, :4] @ np.full(4, 0.3)))
    options = {"loss": "poisson", "penalty": "l1", "standardize": False, "n_lams": 40}
    by_offset = fit_path(X, counts, offset=np.log(exposure), **options)
    by_rates = fit_path(X, counts / exposure, sample_weight=exposure, weight_type="precision", **options)
    assert chosen(by_rates) == chosen(by_offset)
    np.testing.assert_allclose(np.diff(by_rates.ebic()), np.diff(by_offset.ebic()), atol=1e-3)
    with pytest.warns(UserWarning, match="weight_type='precision', since then this criterion chooses"):
        assert chosen(fit_path(X, counts / exposure, sample_weight=exposure, **options)) != chosen(by_offset)


def test_means_choose_one_model_whether_or_not_their_weights_are_whole():
    rng = np.random.default_rng(0)
    X, w = rng.standard_normal((300, 40)), rng.integers(5, 60, 300)
    y = rng.gamma(w, np.exp(X[:, :3] @ np.full(3, 0.3)) / w)
    paths = [fit_path(X, y, loss="gamma", sample_weight=c * w, weight_type="precision") for c in (1, 1.000001)]
    assert chosen(paths[0]) == chosen(paths[1]) == [0, 1, 2]
    guessed = fit_path(X, y, loss="gamma", sample_weight=w)
    for method in guessed.bic, guessed.mfdr:
        with pytest.warns(UserWarning, match="was taken to be counts of repeated rows"):
            method()
    assert len(chosen(fit_path(X, y, loss="gamma", sample_weight=w, weight_type="frequency"))) > 10
    with pytest.raises(ValueError, match="unknown weight_type 'counts'; choose from frequency, precision, relative"):
        fit_path(X, y, weight_type="counts")


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
def test_splitting_patients_into_daily_rows_changes_no_criterion(weighted):
    X, y = regression(n=150, p=20, loss="cox")
    days, w = y[:, 0].astype(int), np.random.default_rng(0).uniform(0.5, 2, 150) if weighted else np.ones(150)
    patient, stop = np.repeat(np.arange(150), days), np.concatenate([np.arange(1, last + 1) for last in days])
    daily = np.column_stack([stop - 1, stop, (stop == days[patient]) * y[patient, 1]])
    options = {"loss": "cox", "penalty": "l1", "standardize": False, "n_lams": 15, "tol": 1e-9}
    whole, split = (
        fit_path(X, y, sample_weight=w, **options),
        fit_path(X[patient], daily, sample_weight=w[patient], **options),
    )
    np.testing.assert_allclose(split.ebic(), whole.ebic(), rtol=1e-6)
    assert whole._n_samples == y[:, 1].sum() and split.n_nonzero[np.argmin(split.ebic())] >= 3


def test_a_loss_of_ones_own_has_the_degrees_of_freedom_of_its_built_in_twin():
    X, y = np.random.default_rng(0).standard_normal((50, 8)), np.random.default_rng(1).standard_normal(50)
    options = {"penalty": "l1", "l1_ratio": 0.0, "lams": [1.0, 0.1]}
    own = fit_path(X, y, loss=lambda u, y: (u - y) ** 2 / 2, **options)
    np.testing.assert_allclose(own._degrees_of_freedom(), fit_path(X, y, **options)._degrees_of_freedom())

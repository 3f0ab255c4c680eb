import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from jaxdca import ConvergenceWarning, Status, cross_validate, fit_path, penalties
from jaxdca.sklearn import DCCoxCV, DCRegressorCV
from tests.textbook import mean_loss, regression

WEIGHTS = np.random.default_rng(0).integers(0, 4, 60) * 1.0


@pytest.mark.parametrize(
    ("loss", "options"),
    [
        ("squared", {"penalty": "l1", "l1_ratio": 0.5}),
        ("squared", {"penalty": "mcp", "standardize": False}),
        ("squared", {"penalty": penalties.GroupLasso(groups=np.arange(12) // 3)}),
        ("outputs", {"penalty": "l1"}),
        ("logistic", {"penalty": "l1"}),
        ("poisson", {"penalty": "l1", "offset": np.linspace(0, 1, 60)}),
        ("cox", {"penalty": "l1"}),
        pytest.param("multinomial", {"penalty": "l1"}, marks=pytest.mark.slow),
        pytest.param("logistic", {"penalty": "l1", "route": "device"}, marks=pytest.mark.slow),
    ],
)
def test_a_refit_has_the_same_support_and_no_gradient_on_it(loss, options):
    (X, y), family = regression(loss=loss), loss.replace("outputs", "squared")
    options = {"loss": family, "n_lams": 6, "lam_ratio": 0.2, "sample_weight": WEIGHTS, "tol": 1e-9, **options}
    path = fit_path(X, y, relax=True, **options)
    np.testing.assert_array_equal(path.coef, fit_path(X, y, **options).coef)
    assert path.relaxed.converged.all() and np.array_equal(path.relaxed.coef != 0, path.coef != 0)
    assert path.n_nonzero[-1] > 2
    for coef, u in zip(path.coef, path.relaxed.decision_function(X, options.get("offset")).swapaxes(0, 1), strict=True):
        slope = mean_loss(family, u, y, WEIGHTS)[1]
        assert abs(X.T @ slope)[coef != 0].max(initial=0) < 1e-8 and abs(slope.sum(axis=0)).max() < 1e-8


def test_a_refit_keeps_the_bounds_on_sparse_columns():
    X, y = regression()
    path = fit_path(scipy.sparse.csr_array(X), y, penalty="l1", bounds=(-0.2, 0.4), n_lams=8, relax=True, tol=1e-10)
    for coef in path.relaxed.coef[1:]:
        columns = (X - X.mean(axis=0))[:, coef != 0]
        expected = scipy.optimize.lsq_linear(columns, y - y.mean(), (-0.2, 0.4), "bvls").x
        np.testing.assert_allclose(coef[coef != 0], expected, atol=1e-7)
    assert path.relaxed.coef.max() == 0.4


def is_separable(X, y):
    """By a linear program: some direction puts no row on the wrong side, and some on the right one."""
    signed = (2 * y - 1)[:, None] * np.column_stack([X, np.ones(len(X))])
    return -scipy.optimize.linprog(-signed.sum(axis=0), -signed, np.zeros(len(X)), bounds=(-1, 1)).fun > 1e-7


@pytest.mark.parametrize("seed", range(4))
def test_just_the_separable_supports_have_no_refit(seed):
    X, y = regression(seed, n=40, p=30, loss="logistic")
    X[:, -1] = y * (np.arange(40) < 10) * (seed % 2)  # it separates only some rows
    path = fit_path(X, y, loss="logistic", penalty="l1", n_lams=25, relax=True)
    missing = np.array([is_separable(X[:, coef != 0], y) for coef in path.coef])
    assert missing.any() and not missing.all()
    np.testing.assert_array_equal(path.relaxed.status, np.where(missing, Status.NO_REFIT, Status.CONVERGED))
    np.testing.assert_array_equal(np.isnan(path.relaxed.predict(X)).all(axis=0), missing)
    assert np.isinf(path.relaxed.bic()[missing]).all() and np.isfinite(path.relaxed.bic()[0])
    assert "no refit" in path.summary()
    for use in lambda: path.relaxed.coef_at(path.lams[missing][0]), lambda: path.relaxed.predict_class(X):
        with pytest.raises(ValueError, match="no unpenalised refit exists"):
            use()


def test_too_many_columns_have_no_refit_and_are_never_chosen():
    cv = cross_validate(*regression(n=20, p=60), penalty="l1", l1_ratio=0.2, n_lams=20, relax=True)
    missing = cv.path.n_nonzero + 1 >= 20
    assert missing.any() and np.array_equal(cv.path.relaxed.status == Status.NO_REFIT, missing)
    for each in cv.candidates[1:]:
        assert np.isnan(each.mean[missing]).all() and np.isfinite(each.coef_at()[0]).all()
    assert cross_validate(*regression(n=20, p=60), penalty="l1", l1_ratio=0, lams=1.0, relax=True).blend == 0


def test_a_refit_that_is_not_certified_is_no_model_either():
    X, y = regression()
    X[:, 1] = X[:, 0] + 1e-3 * X[:, 1]
    with pytest.warns(ConvergenceWarning, match="1 of 2 fits"):
        path = fit_path(X, y, penalty="l1", l1_ratio=0, lams=100.0, max_iter=8, relax=True)
    assert path.converged.all() and np.isnan(path.relaxed.coef).all()


def test_the_blends_are_scored_as_by_hand_and_the_best_is_used():
    (X, y), folds = regression(p=40), np.arange(60) % 3
    model = DCRegressorCV(10, penalty="l1", relax=True, cv=folds, tol=1e-10).fit(X, y)
    cv, expected = model.cv_, np.zeros((5, 3, 10))

    def blends(rows, lams):
        """Predictions for all rows: (blends, rows, lambdas)."""
        path, ones = fit_path(X[rows], y[rows], penalty="l1", lams=lams, tol=1e-10), np.ones((60, 1))
        designs = [np.hstack([ones, X[:, coef != 0]]) for coef in path.coef]
        refits = np.transpose([A @ np.linalg.lstsq(A[rows], y[rows])[0] for A in designs])
        return np.array([(1 - share) * path.predict(X) + share * refits for share in np.linspace(0, 1, 5)])

    for k in range(3):
        expected[:, k] = np.mean((blends(folds != k, cv.path.lams) - y[:, None])[:, folds == k] ** 2, axis=1)
    np.testing.assert_allclose([each.scores for each in cv.candidates], expected, 1e-5)
    share, i = np.unravel_index(np.argmin(expected.mean(axis=1)), (5, 10))
    assert share > 0 and (model.blend_, model.alpha_) == (share / 4, cv.path.lams[i])
    for predicted in model.predict(X), cv.predict(X):
        np.testing.assert_allclose(predicted, blends(folds >= 0, cv.path.lams)[share, :, i], atol=1e-7)


def test_a_blend_of_cox_fits_has_its_own_baseline():
    X, y = regression(loss="cox")
    cv = DCCoxCV(6, penalty="l1", relax=True, cv=3, ties="breslow").fit(X, y).cv_.candidates[2]
    risk, early = cv.predict(X), (y[:, 0] <= 5) & (y[:, 1] == 1)
    hazard = sum(1 / risk[y[:, 0] >= time].sum() for time in y[early, 0])
    np.testing.assert_allclose(cv.survival(X, 5)[:, 0], np.exp(-hazard * risk))

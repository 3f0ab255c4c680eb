import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.linear_model import MultiTaskElasticNet

from jaxdca import cross_validate, fit_path, penalties
from jaxdca.sklearn import DCRegressor, DCRegressorCV
from jaxdca.solver.newton import settings
from tests.textbook import assert_certified, regression

X, Y = regression(n=50, p=8, loss="outputs")
RNG = np.random.default_rng(0)
PER_ROW = {"sample_weight": RNG.integers(0, 3, 50), "offset": RNG.random(Y.shape)}
EXACT = {"penalty": "l1", "lams": [0.3, 0.03], "tol": 1e-10}


@pytest.mark.parametrize("shape", [(50, 8), (20, 30)])
def test_without_grouping_each_output_is_a_fit_of_its_own(shape):
    X, Y = regression(0, *shape, "outputs")
    path = fit_path(X, Y, **EXACT)
    assert path.coef.shape == (2, shape[1], 3) and path.predict(X).shape == (shape[0], 2, 3)
    alone = [fit_path(X, Y[:, [c]], **EXACT) for c in range(3)]
    np.testing.assert_allclose(path.predict(X), np.stack([each.predict(X) for each in alone], axis=-1), atol=1e-8)
    np.testing.assert_allclose(path.objective, sum(each.objective for each in alone))


def test_the_grouped_elastic_net_matches_scikit_learn():
    ours = DCRegressor(0.2, penalty="l1", l1_ratio=0.7, grouped=True, standardize=False, tol=1e-10).fit(X, Y)
    theirs = MultiTaskElasticNet(0.2, l1_ratio=0.7, tol=1e-14).fit(X, Y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-8)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-8)


CASES = [
    ("outputs", "l1-l2", "host"), ("multinomial", "l1", "host"), ("outputs", "mcp", "host"),
    ("multinomial", "log-sum", "host"), ("outputs", "scad", "device"), ("multinomial", "capped-l1", "device"),
]  # fmt: skip


@pytest.mark.first_is_quick
@pytest.mark.parametrize(("loss", "penalty", "route"), CASES)
def test_any_penalty_on_the_norms_of_rows(loss, penalty, route):
    y = regression(n=50, p=8, loss=loss)[1]
    options = PER_ROW | {"loss": loss.replace("outputs", "squared"), "penalty": penalty, "grouped": True}
    options |= {"l1_ratio": 0.9, "penalty_factor": [1, 2, 0.5, 1, 1, 1, np.inf, 0]}
    path = fit_path(scipy.sparse.csr_array(X), y, lams=[0.3, 0.1, 0.03], route=route, tol=1e-8, **options)
    assert_certified(path, X, y, tol=1e-7, **options)
    used = path.coef != 0
    assert (used.all(axis=2) == used.any(axis=2)).all() and 3 < path.n_nonzero[0] < path.n_nonzero[-1]


@pytest.mark.slow
def test_top_k_frees_whole_rows_even_beside_a_constant_output():
    path = fit_path(X, Y * [1, 1, 0], penalty=penalties.TopK(k=2), grouped=True, n_lams=4, tol=1e-9)
    (kept,) = np.nonzero(path.coef[0].any(axis=1))
    assert path.converged.all() and len(kept) == 2
    np.testing.assert_allclose(
        path.coef[0, kept, :2], np.linalg.lstsq((X - X.mean(0))[:, kept], Y)[0][:, :2], atol=1e-6
    )


@pytest.mark.slow
def test_a_set_that_outgrows_its_gram_matrix(monkeypatch):
    monkeypatch.setattr(settings, "LARGEST_SET", 16)
    monkeypatch.setattr(settings, "COLUMN_WORK", 0)
    X, Y = regression(0, 40, 90, "outputs")
    path = fit_path(scipy.sparse.csr_array(X), Y, penalty="l1", grouped=True, n_lams=6, tol=1e-7)
    assert_certified(path, X, Y, penalty="l1", grouped=True)
    assert path.n_nonzero[-1] > 3 * 32


def test_names_scores_and_criteria():
    frame, named = pd.DataFrame(X, columns=list("abcdefgh")), pd.DataFrame(Y, columns=["u", "v", "w"])
    folds = np.arange(50) % 2
    cv = cross_validate(frame, named, cv=folds, scoring="mse", **EXACT | {"lams": [0.3, 0.0]})
    assert cv.path.table()[0][1:6] == ["intercept:u", "intercept:v", "intercept:w", "a:u", "a:v"]
    errors = fit_path(X[1::2], Y[1::2], **EXACT | {"lams": [0.3, 0.0]}).predict(X[::2]) - Y[::2, None]
    np.testing.assert_allclose(cv.scores[0], np.sum(errors**2, axis=2).mean(axis=0))
    squares = np.sum((cv.path.predict(frame) - Y[:, None]) ** 2, axis=(0, 2))
    np.testing.assert_allclose(np.diff(cv.path.aic()), np.diff(150 * np.log(squares) + 2 * cv.path.n_nonzero))
    model = DCRegressorCV(5, penalty="l1", scoring="r2").fit(frame, named)
    assert model.coef_.shape == (3, 8) and "h:w" in model.cv_.path.to_frame()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "huber"}, "Only the squared loss has several outputs"),
        ({"grouped": True, "penalty": penalties.TotalVariation()}, "not TotalVariation"),
        ({"offset": np.ones(50)}, "offset has shape"),
    ],
)
def test_what_cannot_be_done_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit_path(X, Y, **options)


@pytest.mark.slow
def test_more_active_groups_than_rows_take_few_iterations():
    X, Y = regression(0, 20, 120, "outputs")
    path = fit_path(X, Y, penalty="l1", grouped=True, n_lams=30, lam_ratio=0.002, tol=1e-8)
    assert_certified(path, X, Y, penalty="l1", grouped=True)
    assert path.n_nonzero[-1] > 3 * 20 and path.n_iter.mean() < 200

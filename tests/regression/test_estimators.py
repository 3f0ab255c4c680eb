import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import ElasticNet, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.estimator_checks import (
    check_estimator,
    check_sample_weight_equivalence_on_dense_data,
    check_sample_weight_equivalence_on_sparse_data,
)

from jaxdca import cross_validate, fit_path
from jaxdca.sklearn import DCClassifier, DCClassifierCV, DCRegressor, DCRegressorCV
from tests.textbook import regression

X, y = regression()


@pytest.mark.first_is_quick
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator", [DCRegressor(), DCClassifier(), DCRegressorCV(10, cv=3), DCClassifierCV(4, cv=3)], ids=repr
)
def test_scikit_learns_checks(estimator):
    expected = {}
    if isinstance(estimator, DCClassifier | DCClassifierCV):
        reason = "its 15 x 30 data is separable, so MCP has no finite optimum for two fits to agree on"
        expected = {f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in ("dense", "sparse")}
    results = check_estimator(estimator, expected_failed_checks=expected, on_fail=None, on_skip=None)
    assert len(results) > 40
    assert {r["check_name"]: str(r["exception"])[:300] for r in results if r["status"] == "failed"} == {}


@pytest.mark.parametrize(
    "estimator",
    [
        DCClassifier(penalty="l1", l1_ratio=0.5, tol=1e-12),
        pytest.param(DCClassifierCV(10, cv=3, penalty="l1", l1_ratio=0.5, tol=1e-11), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_the_classifiers_weights_pass_that_check_where_there_is_an_optimum(estimator):
    for check in check_sample_weight_equivalence_on_dense_data, check_sample_weight_equivalence_on_sparse_data:
        check(repr(estimator), estimator)


def test_the_elastic_net_matches_scikit_learn():
    ours = DCRegressor(0.1, penalty="l1", l1_ratio=0.6, standardize=False, tol=1e-10).fit(X, y)
    theirs = ElasticNet(0.1, l1_ratio=0.6, tol=1e-12).fit(X, y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-8)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-7)


@pytest.mark.slow
def test_pipeline_grid_search_selection_and_pickle():
    search = GridSearchCV(make_pipeline(StandardScaler(), DCRegressor()), {"dcregressor__alpha": [5, 0.15]}, n_jobs=2)
    search = pickle.loads(pickle.dumps(search.fit(X, y)))
    assert search.best_params_ == {"dcregressor__alpha": 0.15} and search.score(X, y) > 0.7
    frame = pd.DataFrame(X, columns=list("abcdefghijkl"))
    assert SelectFromModel(DCRegressor(0.15), threshold=1e-12).fit(frame, y).get_feature_names_out().tolist() == list(
        "abc"
    )


def test_the_cv_estimator_keeps_its_cross_validation():
    model = DCRegressorCV(rule="1se").fit(pd.DataFrame(X, columns=list("abcdefghijkl")), y)
    cv = cross_validate(X, y)
    assert model.alpha_ == pytest.approx(cv.lam_1se) and "a" in model.cv_.path.to_frame()
    np.testing.assert_allclose(model.coef_, cv.path.coef[cv.index_1se], atol=1e-6)


def test_scikit_learns_convergence_warning():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        DCRegressor(max_iter=1).fit(X, y)


def test_offsets_reach_the_fit_the_predictions_and_the_score():
    counts, offset = regression(loss="poisson")[1], np.log(1.0 + np.arange(60) % 3)
    model = DCRegressor(0.05, loss="poisson", penalty="l1").fit(X, counts, offset=offset)
    expected = fit_path(X, counts, loss="poisson", penalty="l1", lams=0.05, offset=offset).predict(X, offset)[:, 0]
    np.testing.assert_allclose(model.predict(X, offset), expected)
    assert model.score(X, counts, offset=offset) == pytest.approx(1 - np.mean((counts - expected) ** 2) / counts.var())
    with pytest.warns(UserWarning, match="fitted with an offset"):
        model.predict(X)


@pytest.mark.parametrize("class_weight", ["balanced", {"b": 3.0}])
def test_class_weights_match_scikit_learn(class_weight):
    labels, options = np.where(y > 1.8, "b", "a"), {"class_weight": class_weight, "tol": 1e-10}
    theirs = LogisticRegression(solver="newton-cholesky", **options).fit(X[:, :2], labels)
    total, options = compute_sample_weight(class_weight, labels).sum(), options | {"penalty": "l1", "l1_ratio": 0}
    for loss, ridge in (None, 1), ("multinomial", 2):  # there each class has half of the coefficient
        ours = DCClassifier(ridge / total, loss=loss, standardize=False, **options).fit(X[:, :2], labels)
        np.testing.assert_allclose(ours.decision_function(X[:, :2]), theirs.decision_function(X[:, :2]), atol=1e-6)
    with pytest.raises(ValueError, match="label 'c'"):
        DCClassifier(class_weight={"c": 2}).fit(X, labels)


def test_a_subclass_keeps_the_parameters_that_it_fixes():
    class Lasso(DCRegressor):
        def __init__(self, alpha=0.1):
            super().__init__(alpha, penalty="l1", standardize=False)

    expected = DCRegressor(0.1, penalty="l1", standardize=False).fit(X, y).coef_
    np.testing.assert_array_equal(Lasso().fit(X, y).coef_, expected)


def test_the_manuals_selector_keeps_small_effects_and_text_columns():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((200, 5))).add_prefix("x").assign(site=["a", "b"] * 100, no=["c"] * 200)
    target = table[["x0", "x1", "x2"]] @ [10, 1, 1] + (table.site == "a") + rng.standard_normal(200) / 10
    selector = SelectFromModel(DCRegressor(0.1), threshold=1e-30, importance_getter="feature_importances_")
    kept = selector.set_output(transform="pandas").fit_transform(table, target)
    pd.testing.assert_frame_equal(kept, table[["x0", "x1", "x2", "site"]])

"""`cross_validate` and the estimators take what `fit_path` and scikit-learn's own take."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from sklearn import metrics
from sklearn import model_selection as ms
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from jaxdca import cross_validate, fit_path, penalties
from jaxdca.regression.selection.folds import split
from jaxdca.regression.table.inputs import read_inputs
from jaxdca.regression.table.options import Options
from jaxdca.sklearn import DCClassifier, DCClassifierCV, DCRegressor, DCRegressorCV
from tests.textbook import regression

pytestmark = pytest.mark.colab

X, y = regression()
WORDS, GROUPS = np.where(y > 1, "spam", "ham"), np.arange(60) % 7
LASSO = {"penalty": "l1", "lams": [0.05], "tol": 1e-9}


def held_out(target, cv, groups=None, loss="logistic"):
    rows = np.zeros((len(target), 1))
    return [test.tolist() for test in split(rows, read_inputs(rows, target, Options(loss=loss)), cv, groups)[1]]


def of_sklearn(splitter, target, groups=None):
    return [test.tolist() for _, test in splitter.split(target, target, groups)]


@pytest.mark.parametrize("count", [2, 5, 7])
def test_a_number_gives_scikit_learns_shuffled_folds(count):
    seeded, three = {"shuffle": True, "random_state": 0}, np.random.default_rng(count).integers(0, 3, 60)
    assert held_out(y, count, loss="squared") == of_sklearn(ms.KFold(count, **seeded), y)
    assert held_out(three, count, loss="multinomial") == of_sklearn(ms.StratifiedKFold(count, **seeded), three)
    assert held_out(y, count, GROUPS, "squared") == of_sklearn(ms.GroupKFold(count, **seeded), y, GROUPS)
    if tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 8):
        assert held_out(WORDS, count, GROUPS) == of_sklearn(ms.StratifiedGroupKFold(count, **seeded), WORDS, GROUPS)


def test_groups_are_stratified_on_every_version_of_scikit_learn():
    groups = np.arange(120) // 4
    assert [np.sum(groups[test] < 5) for test in held_out(groups < 5, 5, groups)] == [4] * 5


def test_as_many_folds_as_rows_is_leave_one_out():
    labels = np.arange(16) < 8
    counted, named = (cross_validate(X[:16], labels, loss="logistic", cv=cv, **LASSO) for cv in (16, ms.LeaveOneOut()))
    np.testing.assert_allclose(np.sort(counted.scores, 0), np.sort(named.scores, 0))
    assert sorted(held_out(labels, 16, np.arange(16))) == [[i] for i in range(16)]


def test_a_row_without_which_there_is_no_fit_is_never_held_out():
    for loss in "logistic", "poisson":
        assert sorted(sum(held_out(1.0 * (np.arange(60) == 7), 5, loss=loss), [])) == [i for i in range(60) if i != 7]


@pytest.mark.parametrize(
    "form", [np.array, list, pd.Series, pl.Series, lambda ids: ids + 0.0, lambda ids: ids.astype(str)]
)
def test_one_fold_number_per_row(form):
    ids = 1 + np.random.default_rng(0).integers(0, 4, 60)
    np.testing.assert_array_equal(
        cross_validate(X, y, cv=form(ids), **LASSO).scores,
        cross_validate(X, y, cv=ms.PredefinedSplit(ids), **LASSO).scores,
    )


def test_other_forms_of_cv():
    pairs = list(ms.KFold(3).split(X))
    expected = [test.tolist() for _, test in pairs]
    for cv in (
        iter(pairs),
        [[a.tolist(), b.tolist()] for a, b in pairs],
        [(~np.isin(range(60), b), np.isin(range(60), b)) for _, b in pairs],
    ):
        assert held_out(WORDS, cv) == expected
    assert held_out(WORDS, None) == held_out(WORDS, 5) == held_out(WORDS, 5.0)
    assert held_out(WORDS, [-1] * 40 + [0] * 20) == expected[2:]
    assert DCClassifierCV(None, cv=None, penalty="l1").fit(X, WORDS).cv_.scores.shape == (5, 100)
    for cv, message in (
        ([1, 2], "cv has shape"),
        ([3] * 60, "same fold"),
        ("5", "cv must be"),
        ([([0], [60])], "fold 0"),
    ):
        with pytest.raises(ValueError, match=message):
            held_out(WORDS, cv)


def test_a_splitter_and_a_scorer_see_the_frame():
    frame, seen = pd.DataFrame(X).add_prefix("x"), []

    class BySign:
        def split(self, X, y, groups):
            yield np.flatnonzero(X["x5"] > 0), np.flatnonzero(X["x5"] <= 0)

    def score(estimator, X, y):
        seen.append(X)
        np.testing.assert_allclose(estimator.predict(X[:3]), X[:3] @ estimator.coef_ + estimator.intercept_)
        return estimator.score(X, y)

    cv, train = cross_validate(frame, y, cv=BySign(), scoring=score, **LASSO), X[:, 5] > 0
    assert seen[0].equals(frame[~train]) and cv.scoring == "score"
    predicted = fit_path(X[train], y[train], **LASSO).predict(X[~train])
    assert cv.mean[0] == pytest.approx(metrics.r2_score(y[~train], predicted))


@pytest.mark.parametrize(
    "scorer",
    [
        metrics.make_scorer(metrics.f1_score, pos_label="ham"),
        metrics.make_scorer(metrics.log_loss, greater_is_better=False, response_method="predict_proba"),
        metrics.get_scorer("roc_auc"),
        lambda estimator, X, y: np.mean(estimator.predict(X) == y),
    ],
    ids=range(4),
)
def test_scorer_objects_give_what_they_give_in_scikit_learn(scorer):
    model = DCClassifierCV([0.05], cv=ms.KFold(3), scoring=scorer, penalty="l1", tol=1e-9).fit(X, WORDS)
    expected = ms.cross_val_score(DCClassifier(0.05, penalty="l1", tol=1e-9), X, WORDS, cv=ms.KFold(3), scoring=scorer)
    np.testing.assert_allclose(model.cv_.scores[:, 0], expected, rtol=1e-6)


def test_scorers_that_cannot_serve():
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        cross_validate(X, y, scoring="neg_max_error", sample_weight=1 + GROUPS, **LASSO)
    with pytest.raises(ValueError, match="make_scorer"):
        cross_validate(X, y, scoring=metrics.r2_score)
    with pytest.raises(ValueError, match="one number"):
        cross_validate(X, y, scoring=lambda *_: {"a": 1}, **LASSO)


def test_groups_under_metadata_routing():
    model = DCRegressorCV([0.05], cv=ms.GroupKFold(3), penalty="l1")
    expected = clone(model).fit(X, y, groups=GROUPS).cv_.scores
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), model).fit(X, y, groups=GROUPS)
        assert len(ms.cross_validate(model, X, y, params={"groups": GROUPS}, cv=ms.GroupKFold(2))["test_score"]) == 2
    np.testing.assert_allclose(pipeline[-1].cv_.scores, expected, rtol=1e-5)


@pytest.mark.parametrize("penalty", ["mcp", penalties.MCP(gamma=5)])
def test_a_search_over_the_penaltys_parameters(penalty):
    search = ms.GridSearchCV(DCRegressor(0.3, penalty=penalty), {"penalty__gamma": [1.5, 50]}, cv=3).fit(X, y)
    expected = [
        ms.cross_val_score(DCRegressor(0.3, penalty=penalties.MCP(gamma=g)), X, y, cv=3).mean() for g in (1.5, 50)
    ]
    np.testing.assert_allclose(search.cv_results_["mean_test_score"], expected)
    assert search.best_estimator_.get_params()["penalty__gamma"] == search.best_params_["penalty__gamma"]
    assert penalty == "mcp" or penalty.gamma == 5


def test_changed_parameters_are_checked_and_the_others_kept():
    model = DCRegressor(penalty=penalties.GroupMCP(1, list("uuv"), [2, 3])).set_params(penalty__gamma=9)
    assert model.penalty([3.0, 4.0, 1.0]) == penalties.GroupMCP(1, list("uuv"), [2, 3], 9)([3.0, 4.0, 1.0])
    for params, message in ({"penalty__gamma": 0.5}, "gamma must be"), ({"penalty__theta": 1}, "no parameter 'theta'"):
        with pytest.raises(ValueError, match=message):
            model.set_params(**params)

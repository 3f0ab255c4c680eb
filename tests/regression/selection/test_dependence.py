"""Rows and columns that belong together, and folds that are not independent or lack a class."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss, make_scorer, roc_auc_score
from sklearn.model_selection import KFold, RepeatedKFold

from jaxdca import cross_validate, fit_path, penalties, stability_selection
from jaxdca.regression.selection.folds import halves, split
from jaxdca.regression.table.inputs import read_inputs
from jaxdca.regression.table.options import Options
from tests.textbook import regression

FEW = {"n_subsamples": 10, "n_lams": 30}


@pytest.mark.parametrize("penalty", [penalties.GroupLasso(), "l1"], ids=["groups", "l1"])
def test_a_factor_with_many_levels_counts_as_one_column(penalty):
    rng = np.random.default_rng(0)
    level = rng.integers(12, size=400)
    frame = pd.DataFrame(rng.standard_normal((400, 20))).add_prefix("noise").assign(site=pd.Categorical(level))
    found = stability_selection(frame, level % 2 + rng.standard_normal(400) / 2, penalty=penalty, **FEW)
    assert found.selected.tolist() == list(range(20, 32)) and found.per_sample == 3
    assert found.bound == pytest.approx(9 / (0.5 * 21)) and "1 of 21 columns" in found.summary()


def test_columns_of_yes_and_no_are_as_stable_as_those_of_1_and_0():
    rng = np.random.default_rng(0)
    X = rng.random((300, 30)) < 0.5
    y = X[:, :3].sum(axis=1) + rng.standard_normal(300) / 2
    text, numbers = (stability_selection(each, y, **FEW) for each in (pd.DataFrame(np.where(X, "yes", "no")), X))
    np.testing.assert_array_equal(text.frequency, numbers.frequency.repeat(2))
    assert numbers.selected.tolist() == [0, 1, 2] and text.bound == numbers.bound


def test_matched_pairs_stay_whole_in_halves_and_folds():
    rng, pair = np.random.default_rng(0), np.arange(300) // 2
    X = rng.standard_normal((300, 20))
    risk = (2 * X[:, 0] + rng.gumbel(size=300)).reshape(-1, 2)
    y = np.column_stack([np.ones(300), (risk == risk.max(axis=1, keepdims=True)).ravel()])
    assert stability_selection(X, y, loss="cox", strata=pair, **FEW).selected.tolist() == [0]

    strata = np.minimum(pair, 100)  # the last is large, and must be shared out
    inputs = read_inputs(X, y, Options(loss="cox", strata=strata))
    for groups in None, (np.arange(300) + 1) // 2 * (pair < 3) + np.arange(300) * (pair >= 3):
        for weights in *halves(inputs, groups, 4, 0), *split(X, inputs, 5, groups)[0]:
            assert np.array_equal(weights[:200:2], weights[1:200:2]) and 0.3 < weights[200:].mean() < 0.95
            assert groups is None or not np.ptp(weights[:6])


def test_a_single_positive_row_is_warned_of():
    with pytest.warns(UserWarning, match="without row 7, class True .* every half-sample keeps it"):
        stability_selection(regression()[0], np.arange(60) == 7, loss="logistic", n_subsamples=2, n_lams=10)


def test_repeating_the_folds_does_not_shrink_the_standard_error():
    (X, y), options = regression(n=100), {"penalty": "l1", "lams": [0.1]}
    once = list(KFold(5, shuffle=True, random_state=0).split(X))
    plain, thrice = (cross_validate(X, y, cv=once * times, **options) for times in (1, 3))
    np.testing.assert_allclose(thrice.stderr, plain.stderr)
    repeated = cross_validate(X, y, cv=RepeatedKFold(n_splits=5, n_repeats=10, random_state=0), **options)
    assert repeated.stderr == pytest.approx(repeated.scores.std() / 2)


def test_the_error_of_a_cox_deviance_is_that_of_the_deviance_per_event():
    """Folds with unequal numbers of events differ by that alone, and by the scale of the weights."""
    (X, y), folds = regression(n=150, loss="cox"), np.random.default_rng(0).integers(5, size=150)
    y[(folds == 0) & (np.arange(150) > 60), 1] = 0
    options = {"loss": "cox", "penalty": "l1", "cv": folds, "lams": np.geomspace(0.5, 0.002, 12)}
    plain, scaled = (cross_validate(X, y, sample_weight=np.full(150, w), **options) for w in (1, 1e6))
    np.testing.assert_allclose(scaled.stderr, plain.stderr, rtol=1e-4)
    assert plain.path.n_nonzero[plain.index_1se] >= 3


@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_class_with_fewer_rows_than_folds_can_be_scored(n_classes):
    X, folds = regression()[0], np.arange(60) % 5
    y = np.where(np.arange(60) < 4, n_classes - 1, np.arange(60) // 5 % (n_classes - 1))
    options = {"loss": "logistic" if n_classes == 2 else "multinomial", "penalty": "l1", "lams": [0.04], "tol": 1e-9}
    chances = [fit_path(X[folds != k], y[folds != k], **options).predict(X[folds == k])[:, 0] for k in range(5)]
    expected = [-log_loss(y[folds == k], chances[k], labels=range(n_classes)) for k in range(5)]
    for scoring in "neg_log_loss", make_scorer(log_loss, greater_is_better=False, response_method="predict_proba"):
        found = cross_validate(X, y, cv=folds, scoring=scoring, **options)
        np.testing.assert_allclose(found.scores[:, 0], expected, rtol=1e-6)

    found = cross_validate(X, y, cv=folds, scoring="auc", **options)
    expected = [roc_auc_score(y[folds == k], chances[k], multi_class="ovr") for k in range(4)]
    if n_classes == 3:
        expected.append(roc_auc_score(y[folds == 4], chances[4][:, 1] / chances[4][:, :2].sum(axis=1)))
    assert found.mean == pytest.approx(np.mean(expected)) and np.isnan(found.scores[4, 0]) == (n_classes == 2)
    assert np.isfinite(cross_validate(X, y, scoring="neg_brier_score" if n_classes == 2 else "auc", **options).mean)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("loss", ["gamma", "poisson", "tweedie", "negative-binomial", "logistic", "cox"])
@pytest.mark.parametrize("scale", [1e4, -1e4])
def test_one_enormous_row_brings_no_warning_from_numpy(loss, scale, recwarn):
    X, y = regression(loss=loss)
    X[3] *= scale
    cv = cross_validate(X, y, loss=loss, dispersion=0.5 if "neg" in loss else None, n_lams=10, relax=True)
    is_told = any("infinite at every lambda" in str(each.message) for each in recwarn)
    assert np.isfinite(cv.mean[cv.index_best]) != is_told and cv.summary()
    assert not is_told or cv.lam_best == cv.path.lams.max()
    assert [str(each.message) for each in recwarn if each.category is RuntimeWarning] == []

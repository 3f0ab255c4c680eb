import numpy as np
import pytest
import scipy.sparse
from sklearn import metrics
from sklearn.model_selection import GroupKFold, KFold

from jaxdca import cross_validate, fit_path
from jaxdca.regression.placement import open_route
from jaxdca.regression.table.options import Options
from tests.textbook import regression

OPTIONS = {"penalty": "l1", "tol": 1e-9}
WEIGHTS = np.random.default_rng(0).integers(0, 4, 60)


def by_hand(X, y, splits, lams, score, offset=None, **options):
    scores = []
    for train, test in splits:
        offsets = (None, None) if offset is None else (offset[train], offset[test])
        path = fit_path(
            X[train], y[train], lams=lams, sample_weight=WEIGHTS[train], offset=offsets[0], **OPTIONS, **options
        )
        predictions = np.moveaxis(path.predict(X[test], offsets[1]), 1, 0)
        scores.append([score(y[test], p, sample_weight=WEIGHTS[test]) for p in predictions])
    return np.array(scores)


def deviance(*args, **kwargs):
    return 2 * metrics.log_loss(*args, **kwargs)


@pytest.mark.first_is_quick
@pytest.mark.parametrize(
    ("loss", "scoring", "score", "route"),
    [
        ("squared", None, metrics.mean_squared_error, "host"),
        ("squared", "mae", metrics.mean_absolute_error, "host"),
        ("huber", "r2", metrics.r2_score, "host"),
        ("poisson", None, metrics.mean_poisson_deviance, "host"),
        ("logistic", None, deviance, "device"),
        ("logistic", "auc", metrics.roc_auc_score, "host"),
        ("logistic", "misclassification", lambda y, p, **kw: metrics.zero_one_loss(y, p > 0.5, **kw), "host"),
        ("multinomial", None, deviance, "host"),
    ],
)
def test_scores_equal_separate_fits_scored_by_scikit_learn(loss, scoring, score, route):
    X, y = regression(p=8, loss=loss)
    X[:20] *= 3  # so that each fold has a standardisation of its own
    offset = np.linspace(0, 1, 60) if loss in ("poisson", "squared") else None
    lams = np.array([0.05, 0.4, 0.02, 0.1])
    cv = cross_validate(
        X,
        y,
        cv=KFold(3),
        scoring=scoring,
        loss=loss,
        sample_weight=WEIGHTS,
        offset=offset,
        lams=lams,
        route=route,
        **OPTIONS,
    )
    scores = by_hand(X, y, KFold(3).split(X), lams, score, offset, loss=loss)
    sizes = WEIGHTS.reshape(3, 20).sum(axis=1)
    np.testing.assert_allclose(cv.scores, scores, rtol=1e-5)
    np.testing.assert_allclose(cv.mean, sizes @ scores / sizes.sum(), rtol=1e-5)
    assert cv.mean[cv.index_best] == (cv.mean.max() if scoring in ("auc", "r2") else cv.mean.min())


def test_the_two_chosen_lambdas():
    cv = cross_validate(*regression(), cv=6)
    np.testing.assert_allclose(cv.stderr, cv.scores.std(axis=0, ddof=1) / np.sqrt(6))
    assert cv.lam_best == cv.path.lams[np.argmin(cv.mean)]
    assert cv.lam_1se == cv.path.lams[cv.mean <= cv.mean.min() + cv.stderr[np.argmin(cv.mean)]].max() > cv.lam_best
    assert np.flatnonzero(cv.path.coef[cv.index_1se]).tolist() == [0, 1, 2]


def test_groups_and_a_column_that_is_constant_in_one_fold():
    X, y = regression()
    groups = np.arange(60) % 4
    X[:, 5] = 0.7 * (groups == 0)
    cv = cross_validate(
        scipy.sparse.csr_array(X), y, cv=GroupKFold(4), groups=groups, sample_weight=WEIGHTS, n_lams=5, **OPTIONS
    )
    scores = by_hand(X, y, GroupKFold(4).split(X, y, groups), cv.path.lams, metrics.mean_squared_error)
    np.testing.assert_allclose(cv.scores, scores, rtol=1e-5)
    counted = cross_validate(X, y, cv=4, groups=groups, sample_weight=WEIGHTS, n_lams=5, **OPTIONS)
    np.testing.assert_allclose(counted.mean, cv.mean, rtol=1e-6)


def test_rows_sorted_by_class_are_stratified():
    X, _ = regression()
    cv = cross_validate(X, np.arange(60) < 5, loss="logistic", scoring="misclassification", lams=[1e3])
    np.testing.assert_allclose(cv.scores, 1 / 12)
    with pytest.raises(ValueError, match="cannot train on fold 0: class True"):
        cross_validate(X, np.arange(60) < 5, loss="logistic", cv=KFold(5))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"cv": 1}, ValueError, "cv must be from 2"),
        ({"scoring": "auc"}, ValueError, "for classes"),
        ({"scoring": "luck"}, ValueError, "unknown scoring 'luck'"),
        ({"groups": [1, 2]}, ValueError, "groups has shape"),
        ({"alpha": 1}, TypeError, "'alpha'"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        cross_validate(*regression(), **options)


def test_an_interruption_stops_the_other_folds():
    X, y = regression()
    with open_route(X, y, Options()) as route:
        ticks = []

        def tick(n):
            ticks.append(n)
            if len(ticks) == 3:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            route.fit([np.ones(60)] * 40, np.geomspace(1, 0.01, 100), tick)
    assert sum(ticks) < 40 * 100 / 4

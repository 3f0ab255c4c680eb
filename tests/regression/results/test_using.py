"""Predicting at one lambda, class labels, and paths that end early."""

import numpy as np
import pandas as pd
import pytest

from jaxdca import cross_validate, fit_path
from jaxdca.regression.placement import open_route
from jaxdca.regression.table.options import Options
from jaxdca.sklearn import DCRegressorCV
from tests.textbook import regression

X, y = regression()


def test_a_convex_path_is_interpolated_and_that_is_the_solution_between_knots():
    path = fit_path(X, y, penalty="l1", lams=[0.3, 0.1, 0.11], tol=1e-10)
    exact = fit_path(X, y, penalty="l1", lams=0.103, tol=1e-10)
    assert np.array_equal(path.coef[1] != 0, path.coef[2] != 0)
    coef, intercept = path.coef_at(0.103)
    np.testing.assert_allclose(np.append(coef, intercept), np.append(exact.coef, exact.intercept), atol=1e-8)
    np.testing.assert_allclose(path.predict(X, lam=0.103), exact.predict(X)[:, 0], atol=1e-8)
    np.testing.assert_array_equal(path.predict(X, lam=path.lams), path.predict(X))


def test_a_nonconvex_path_gives_the_nearer_fit_and_never_a_blend():
    path = fit_path(X, y, lams=[0.4, 0.1, 0.0])
    np.testing.assert_array_equal(path.coef_at([0.21, 0.19, 0.06, 0.04, 0.4001])[0], path.coef[[0, 1, 1, 2, 0]])
    assert len(np.unique(path.coef, axis=0)) == 3


def test_beyond_the_grid_there_is_only_the_empty_model():
    path = fit_path(X, y, n_lams=5)
    np.testing.assert_allclose(path.predict(X, lam=100), y.mean())
    for lam, message in (1e-5, "outside the path"), (-1, "non-negative"), (np.nan, "finite"), ("best", "lam"):
        with pytest.raises((ValueError, TypeError), match=message):
            path.predict(X, lam=lam)
    with pytest.raises(ValueError, match="outside the path"):
        fit_path(X, y, lams=[0.2, 0.1]).coef_at(0.3)


@pytest.mark.parametrize("loss", ["squared", "outputs", "logistic", "multinomial", "cox"])
def test_a_cross_validation_predicts_at_either_choice(loss):
    X, y = regression(loss=loss)
    y = np.array(["a", "b", "c"])[y.astype(int)] if loss in ("logistic", "multinomial") else y
    cv = cross_validate(X, y, loss=loss.replace("outputs", "squared"), penalty="l1", n_lams=20, cv=3)
    assert cv.index_best != cv.index_1se
    for how, i in ({}, cv.index_best), ({"lam": "1se"}, cv.index_1se), ({"lam": cv.path.lams[3]}, 3):
        np.testing.assert_allclose(chances := cv.predict(X, **how), cv.path.predict(X)[:, i], atol=1e-12)
        np.testing.assert_allclose(cv.decision_function(X, **how), cv.path.decision_function(X)[:, i], atol=1e-12)
        np.testing.assert_array_equal(cv.coef_at(**how)[0], cv.path.coef[i])
        if loss == "cox":
            np.testing.assert_allclose(cv.survival(X, [2, 9], **how), cv.path.survival(X, [2, 9])[:, i])
        if cv.path.classes is not None:
            labels = cv.path.classes[chances.argmax(axis=1) if chances.ndim == 2 else 1 * (chances > 0.5)]
            assert cv.predict_class(X, **how).tolist() == cv.path.predict_class(X)[:, i].tolist() == labels.tolist()
    with pytest.raises(ValueError, match="'best', '1se' or one number"):
        cv.predict(X, lam="min")
    if cv.path.classes is None:
        with pytest.raises(ValueError, match="has no classes"):
            cv.predict_class(X)


def test_columns_are_matched_by_name():
    frame = pd.DataFrame(X, columns=list("abcdefghijkl")).assign(kind=np.where(X[:, 0] > 0, "up", "down"))
    for table in frame, frame.drop(columns="kind"):
        path = fit_path(table, y, n_lams=5)
        shuffled = table.assign(target=y, note=None).iloc[:, ::-1]
        np.testing.assert_allclose(path.predict(shuffled), path.predict(table), atol=1e-12)
        with pytest.raises(ValueError, match="X lacks the columns 'b', 'l'"):
            path.predict(shuffled.drop(columns=["b", "l"]))
        with pytest.raises(ValueError, match="several columns are named 'a'"):
            path.predict(pd.concat([table, table[["a"]]], axis=1))


@pytest.mark.parametrize(
    ("loss", "penalty", "route"),
    [
        ("squared", "l1", "host"),
        ("squared", "mcp", "host"),
        ("logistic", "l1", "host"),
        pytest.param("logistic", "l1", "device", marks=pytest.mark.slow),
    ],
)
def test_max_nonzero_ends_the_same_path_sooner(loss, penalty, route):
    X, y = regression(loss=loss)
    options = {"loss": loss, "penalty": penalty, "route": route}
    whole, short = fit_path(X, y, **options), fit_path(X, y, max_nonzero=4, **options)
    end = np.argmax(whole.n_nonzero > 4)
    assert end > 0 and short.converged.all() and np.array_equal(short.lams, whole.lams[:end])
    np.testing.assert_allclose(short.coef, whole.coef[:end], atol=1e-4)
    mixed = fit_path(X, y, lams=whole.lams[[5, 99, 0, 9]], max_nonzero=4, **options)
    np.testing.assert_allclose(mixed.coef, whole.coef[[5, 0, 9]], atol=1e-4)


@pytest.mark.parametrize("route", ["host", pytest.param("device", marks=pytest.mark.slow)])
def test_max_nonzero_spares_the_work_after_the_end(route):
    options, done = Options(loss="logistic", penalty="l1", max_nonzero=1, lam_ratio=1e-4, route=route), []
    with open_route(*regression(loss="logistic"), options) as opened:
        opened.fit([np.ones(60)], None, done.append)
    assert 0 < sum(done) < 60


def test_cross_validation_keeps_to_max_nonzero():
    whole, model = cross_validate(X, y), DCRegressorCV(max_nonzero=2).fit(X, y)
    assert np.count_nonzero(model.coef_) == 2 < whole.path.n_nonzero[whole.index_best]
    np.testing.assert_allclose(model.cv_.scores, whole.scores[:, : len(model.alphas_)], 1e-5)
    for options, message in ({"max_nonzero": 0}, "1 or more"), ({"max_nonzero": 1, "lams": 0.01}, "even the largest"):
        with pytest.raises(ValueError, match=message):
            fit_path(X, y, **options)

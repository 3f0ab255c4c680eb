"""Columns whose type says more than their numbers do."""

import datetime
import decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.model_selection import GridSearchCV

import jaxdca
from jaxdca import cross_validate, fit_path, losses, penalties, solve
from jaxdca.sklearn import DCClassifier, DCCox, DCRegressor
from tests.textbook import regression

X, y = regression(p=3)
MOMENTS = [datetime.datetime(2024, 1, 1, 1) + datetime.timedelta(days=i, minutes=i) for i in range(60)]
TEMPORAL = {
    "date": [each.date() for each in MOMENTS],
    "datetime": MOMENTS,
    "time": [each.time() for each in MOMENTS],
    "duration": [each - MOMENTS[0] for each in MOMENTS],
}


@pytest.mark.parametrize("frame", [pl.DataFrame, pa.table, lambda c: pa.table(c).to_pandas(types_mapper=pd.ArrowDtype)])
def test_dates_times_and_durations_are_never_taken_as_their_raw_integers(frame):
    numbers = frame({"a": X[:, 0], "when": X[:, 1]})
    path, model = fit_path(numbers, y, n_lams=2), DCRegressor().fit(numbers, y)
    for values in TEMPORAL.values():
        table, times = frame({"a": X[:, 0], "when": values}), frame({"when": values, "died": np.ones(60)})
        for call, arguments in [
            *((each, (table, y)) for each in (fit_path, losses.Squared, DCRegressor().fit, model.score)),
            *((each, (table,)) for each in (path.predict, model.predict)),
            *((each, (X, times)) for each in (losses.Cox, DCCox().fit, lambda *data: fit_path(*data, loss="cox"))),
            *((each, (X, table["when"])) for each in (fit_path, DCRegressor().fit)),
        ]:
            with pytest.raises(ValueError, match="must hold real numbers, but it.* has the type"):
                call(*arguments)


def test_a_date_still_serves_as_a_label():
    days = pl.Series([MOMENTS[i % 6].date() for i in range(60)])
    found, expected = (cross_validate(X, y, groups=each, cv=3, n_lams=3) for each in (days, np.arange(60) % 6))
    np.testing.assert_array_equal(found.scores, expected.scores)


@pytest.mark.parametrize("frame", [pl.DataFrame, pa.table, lambda c: pa.table(c).to_pandas(types_mapper=pd.ArrowDtype)])
def test_decimals_are_numbers(frame):
    prices, target = ([decimal.Decimal(f"{value:.2f}") for value in each] for each in (X[:, 0], y))
    table = frame({"price": prices, "b": X[:, 1]})
    plain, y_plain = np.column_stack([np.array(prices, float), X[:, 1]]), np.array(target, float)
    expected = DCRegressor().fit(plain, y_plain).predict(plain)
    np.testing.assert_allclose(DCRegressor().fit(table, frame({"y": target})["y"]).predict(table), expected)
    np.testing.assert_allclose(fit_path(table, y_plain, lams=[0.01]).predict(table)[:, 0], expected)


@pytest.mark.parametrize("dtype", [">f4", ">f8", ">i4"])
def test_big_endian_arrays_are_read_as_their_values(dtype):
    A, b, w = (each.astype(dtype) for each in (10 * X, y, 1 + np.arange(60) % 2))
    native = [each.astype(dtype[1:]) for each in (A, b, w)]
    for call in (
        lambda A, b, w: solve(losses.Squared(A, b, sample_weight=w), penalties.L1(0.1, factor=w[:3]), 0 * b[:3]).x,
        lambda A, b, w: fit_path(A, b, sample_weight=w, n_lams=3).coef,
        lambda A, b, w: DCRegressor().fit(A, b, w).predict(A),
    ):
        np.testing.assert_allclose(call(A, b, w), call(*native), atol=1e-3)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("kind", ["regressor", "outputs", "classifier", "cox"])
def test_score_matches_rows_by_their_labels_as_fit_does(kind):
    frame = pd.DataFrame(X, index=np.arange(60) * 7 % 61 + 1)
    model, target = {
        "regressor": (DCRegressor(), pd.Series(y)),
        "outputs": (DCRegressor(), pd.DataFrame({"u": y, "v": X[:, 2]})),
        "classifier": (DCClassifier(penalty="l1"), pd.Series(y > 1)),
        "cox": (DCCox(), pd.DataFrame(regression(p=3, loss="cox")[1])),
    }[kind]
    target.index, weights = frame.index, pd.Series(1 + np.arange(60) / 60, frame.index)
    expected = model.fit(frame, target).score(frame, target, weights)
    shuffled = target.sort_index()[["v", "u"]] if kind == "outputs" else target.sort_index()
    assert model.score(frame, shuffled, weights[::-1]) == pytest.approx(expected) and expected > 0.7


def test_a_declared_level_that_the_training_rows_lack_has_no_effect(tmp_path):
    site = np.where(np.arange(60) == 0, "rare", np.where(y > 1, "high", "low"))
    frame = pd.DataFrame({"a": X[:, 0], "site": pd.Categorical(site)})
    search = GridSearchCV(DCRegressor(penalty="l1"), {"alpha": [0.01, 0.1]}, cv=3).fit(frame, y)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    enum = pl.DataFrame({"a": X[:, 0], "site": pl.Series(site, dtype=pl.Enum(["high", "low", "rare"]))})
    for table in frame, enum:
        fit_path(table[1:], y[1:], penalty="l1", lams=[0.01]).save(tmp_path / "model")
        path = jaxdca.load(tmp_path / "model")
        assert path.feature_names.tolist() == ["a", "site=high", "site=low"]
        assert path.predict(table[:1])[0] == pytest.approx(path.intercept + path.coef[:, 0] * X[0, 0])
    with pytest.raises(ValueError, match="'other', which the fit has not seen"):
        path.predict(frame[:1].assign(site="other"))


@pytest.mark.slow
def test_an_array_of_jax_compiles_nothing_for_a_new_support(compiles_nothing):
    (X, y), options = regression(n=400, p=60, loss="logistic"), {"loss": "logistic", "penalty": "l1", "relax": True}
    resident = jnp.asarray(X)
    cross_validate(resident, y, lams=[0.1], cv=2, **options)
    with compiles_nothing():
        cross_validate(resident, y, n_lams=20, cv=3, **options)
        fit_path(resident, y, n_lams=20, **options).mfdr()

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse

from jaxdca import constraints, cross_validate, fit_path, penalties
from jaxdca.regression.table.categories import Encoding
from jaxdca.regression.table.matrix import read_matrix
from jaxdca.sklearn import DCClassifier, DCRegressorCV

RNG = np.random.default_rng(0)
COLUMNS = {
    "region": RNG.choice(["south", "north", "east"], 60),
    "age": RNG.normal(size=60),
    "site": RNG.choice([30, 4], 60),
}
FRAME = pd.DataFrame(COLUMNS).astype({"site": "category"})
NAMES = ["region=east", "region=north", "region=south", "age", "site=4", "site=30"]
X = pd.get_dummies(FRAME, prefix_sep="=")[NAMES].to_numpy(float)
y = X @ [0, 1, -1, 0.5, 0, 1] + RNG.normal(size=60)
NET = {"penalty": "l1", "l1_ratio": 0.9, "lams": [0.3, 0.02], "tol": 1e-10}


def assert_same(path, other):
    np.testing.assert_allclose(path.coef, other.coef, atol=1e-9)


@pytest.mark.colab
@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.astype({"region": object}),
        FRAME.astype({"region": pd.CategoricalDtype(["south", "west", "east", "north"], ordered=True)}),
        pa.table(COLUMNS | {"site": pa.array(COLUMNS["site"]).dictionary_encode()}),
    ],
    ids=range(4),
)
def test_every_level_gets_an_indicator_and_a_name(frame):
    path, plain = pickle.loads(pickle.dumps(fit_path(frame, y, **NET))), fit_path(X, y, **NET)
    assert path.feature_names.tolist() == NAMES == path.table()[0][2:]
    assert_same(path, plain)
    for rows in frame[:2], pl.DataFrame(COLUMNS)[:2], X[:2]:
        np.testing.assert_allclose(path.predict(rows), plain.predict(X[:2]), atol=1e-8)


def test_polars_enums_and_text_that_is_all_numbers():
    frame = pl.DataFrame(COLUMNS).cast({"region": pl.Enum(["south", "north", "east"]), "age": pl.String})
    assert Encoding.of(frame).names.tolist() == [*NAMES[:4], "site"]
    np.testing.assert_allclose(read_matrix(frame, Encoding.of(frame))[:, :4], X[:, :4])


def test_new_rows_must_have_the_columns_and_levels_of_the_fit():
    path = fit_path(FRAME, y, **NET)
    for rows, message in (
        (FRAME.assign(region="west"), "column 'region' of X has the level 'west'"),
        (FRAME.assign(site=5), "level 5"),
        (FRAME.assign(region=None), r"X\['region'\]\[0\] is"),
        (FRAME[["age", "site"]], "lacks the column 'region'"),
        (FRAME.to_numpy(), "must be a data frame"),
    ):
        with pytest.raises(ValueError, match=message):
            path.predict(rows)


def test_a_fit_without_categories_reads_a_categorical_as_its_numbers():
    numbers = FRAME[["age", "site"]].astype(float)
    path = fit_path(numbers, y, **NET)
    np.testing.assert_array_equal(path.predict(FRAME[["age", "site"]]), path.predict(numbers))


@pytest.mark.first_is_quick
@pytest.mark.parametrize(
    ("ours", "plain"),
    [
        ({"penalty_factor": [2, 0, 1]}, {"penalty_factor": [2, 2, 2, 0, 1, 1]}),
        ({"penalty_factor": [2, 3, 2, 0, 1, 1]}, {"penalty_factor": [2, 3, 2, 0, 1, 1]}),
        (
            {"penalty_factor": {"site": 1, "age": 0, "region": 2, "region=east": np.inf}},
            {"penalty_factor": [np.inf, 2, 2, 0, 1, 1]},
        ),
        (
            {"penalty": penalties.L1(factor=pd.Series({"site": 1, "age": 0, "region": 2}))},
            {"penalty_factor": [2, 2, 2, 0, 1, 1]},
        ),
        ({"bounds": ([0, -1, -1], 0.3)}, {"bounds": ([0, 0, 0, -1, -1, -1], 0.3)}),
        ({"bounds": constraints.Box([0, -1, -1], 0.3)}, {"bounds": ([0, 0, 0, -1, -1, -1], 0.3)}),
        ({"penalty": penalties.GroupLasso()}, {"penalty": penalties.GroupLasso(groups=[0, 0, 0, 1, 2, 2])}),
        (
            {
                "penalty": penalties.GroupLasso(
                    groups={"age": "u", "site": "u", "region": "v"}, weights={"u": 1, "v": 3}
                )
            },
            {"penalty": penalties.GroupLasso(groups=[1, 1, 1, 0, 0, 0], weights=[1, 3])},
        ),
    ],
    ids=range(8),
)
def test_what_is_given_for_a_column_holds_for_its_levels(ours, plain):
    assert_same(fit_path(FRAME, y, **NET | ours), fit_path(X, y, **NET | plain))


def test_many_levels_stay_sparse_and_float32_stays():
    frame = pd.DataFrame({"shop": [f"s{i % 500}" for i in range(2000)], "x": np.ones(2000, np.float32)})
    matrix = read_matrix(frame, Encoding.of(frame))
    assert scipy.sparse.issparse(matrix) and (matrix.shape, matrix.nnz, matrix.dtype) == ((2000, 501), 4000, np.float32)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([f"p{i}" for i in range(60)], "column 'c' of X looks like an identifier"),
        (pd.Categorical(range(60)), "column 'c' of X looks like an identifier"),
        (["1.5", "2", "unknown"] * 20, "row 2 of column 'c' is 'unknown'"),
        ([1.5, 2, 3, "?"] * 15, r"row 3 of column 'c' is '\?'"),
        (["1,5", "2,25", "3"] * 20, "row 0 of column 'c' is '1,5'"),
        (["a", None, "b"] * 20, r"X\['c'\]\[1\] is"),
    ],
)
def test_a_column_that_is_no_category_is_refused_by_name(values, message):
    with pytest.raises(ValueError, match=message):
        fit_path(FRAME.assign(c=values), y)


def test_folds_scorers_and_estimators():
    def scorer(model, rows, y):
        return -np.mean((model.predict(rows[:]) - y) ** 2)

    options = NET | {"lams": [0.3, 0.001]}
    np.testing.assert_allclose(
        cross_validate(FRAME, y, scoring=scorer, **options).mean, -cross_validate(X, y, **options).mean
    )
    for model, target in (
        (DCRegressorCV(5, penalty="l1", l1_ratio=0.9), y),
        (DCClassifier(penalty="l1", l1_ratio=0.9), y > 0),
    ):
        expected = model.fit(X, target).predict(X)
        np.testing.assert_allclose(model.fit(FRAME, target).predict(FRAME), expected)
        assert (model.feature_names_in_.tolist(), model.coef_names_.tolist()) == (list(COLUMNS), NAMES)

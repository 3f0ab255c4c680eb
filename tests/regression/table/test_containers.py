"""What a container carries (labels, masks, names, an order) is honoured or refused, in every argument."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from jax.experimental import sparse

from jaxdca import constraints, cross_validate, fit_path, losses, penalties, solve
from jaxdca.sklearn import DCClassifier, DCRegressor, DCRegressorCV
from tests.textbook import regression

pytestmark = pytest.mark.colab

X, y = regression(p=4)
NAMES = ["age", "treated", "dose", "sex"]
COLUMNS = dict(zip(NAMES, X.T, strict=True))
FRAME = pd.DataFrame(COLUMNS)
FRAMES = [pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch]
LASSO = {"penalty": "l1", "lams": [0.3, 0.1], "tol": 1e-10}


def backwards(values):
    return pd.Series(values, index=NAMES)[::-1]


def assert_same(found, expected):
    np.testing.assert_allclose(found.coef, expected.coef, atol=1e-8)


@pytest.mark.parametrize("frame", FRAMES)
def test_every_library_of_frames_behaves_alike(frame):
    columns = COLUMNS | {"sex": X[:, 3] > 0, "dose": X[:, 2].round().astype(int)}
    plain = np.column_stack(list(columns.values()))
    path = fit_path(frame(columns), frame({"y": y}), **LASSO)
    assert_same(path, fit_path(plain, y, **LASSO))
    assert path.feature_names.tolist() == NAMES
    np.testing.assert_array_equal(path.predict(frame(columns)), path.predict(plain))
    model = DCRegressor(0.1, penalty="l1", tol=1e-10).fit(frame(columns), y)
    assert model.feature_names_in_.tolist() == NAMES
    np.testing.assert_allclose(model.predict(frame(columns)), path.predict(plain)[:, 1], atol=1e-7)
    np.testing.assert_allclose(path.predict(backwards := frame(dict(reversed(columns.items())))), path.predict(plain))
    with pytest.raises(ValueError, match="column 0 of X is 'sex'|same order"):
        model.predict(backwards)
    with pytest.raises(ValueError, match=r"X\[1, 2\] \(column 'dose'\) is NaN|row 1 of column 'dose'"):
        fit_path(frame(columns | {"dose": [1, None] * 30}), y)
    with pytest.raises(ValueError, match="row 2 of column 'sex' is 'f'"):
        fit_path(frame(columns | {"sex": ["0", "1", "f"] * 20}), y)
    assert fit_path(frame({k: v.astype(np.float32) for k, v in COLUMNS.items()}), y, n_lams=1).coef.dtype == np.float32


def test_odd_frames():
    assert_same(fit_path(FRAME.set_axis(list("aabc"), axis=1), y, **LASSO), fit_path(X, y, **LASSO))
    assert_same(fit_path(FRAME.astype("Float64"), pd.Series(y, dtype="Float64"), **LASSO), fit_path(X, y, **LASSO))
    with pytest.raises(ValueError, match="lazy frame; collect"):
        fit_path(pl.LazyFrame(COLUMNS), y)
    with pytest.raises(ValueError, match="column 'day'"):
        fit_path(FRAME.assign(day=pd.date_range("2020", periods=60)), y)


PER_COLUMN = {
    "penalty_factor": lambda form: {"penalty_factor": form([1, 0, 5, np.inf])},
    "bounds": lambda form: {"bounds": (form([0, -0.1, -1, -1]), form([0.2, 1, 1, 1]))},
    "Box": lambda form: {"bounds": constraints.Box(form([0, -0.1, -1, -1]), form([0.2, 1, 1, 1]))},
    "factor": lambda form: {"penalty": penalties.L1(factor=form([1, 0, 5, 2]))},
    "groups": lambda form: {"penalty": penalties.GroupLasso(groups=form(list("uuvw")), weights=[1, 9, 2])},
    "both": lambda form: {"penalty": penalties.GroupLasso(groups=list("uuvw"), factor=form([2, 2, 0, 1]))},
}


@pytest.mark.parametrize("name", PER_COLUMN)
def test_values_for_columns_go_by_name(name):
    expected = fit_path(X, y, **LASSO | PER_COLUMN[name](np.array))
    for form in backwards, pd.Series, *[lambda v: dict(backwards(v))] * (name not in ("Box", "both")):
        assert_same(fit_path(pl.DataFrame(COLUMNS), y, **LASSO | PER_COLUMN[name](form)), expected)
    model = DCRegressor(0.1, **{"penalty": "l1", "tol": 1e-10} | PER_COLUMN[name](backwards)).fit(FRAME, y)
    np.testing.assert_allclose(model.coef_, expected.coef[1], atol=1e-8)


def test_names_reach_the_traceable_level():
    def solved(A, form):
        penalty, box = penalties.L1(0.1, factor=form([1, 0, 5, 2])), constraints.Box(upper=form([0.2, 1, 1, 1]))
        return solve(losses.Squared(A, y), penalty, form([0.1, 0.2, 0.3, 0.4]), constraint=box, max_iter=2).x

    np.testing.assert_array_equal(solved(FRAME, backwards), solved(X, np.array))


def test_group_weights_go_by_label():
    for weights in {"v": 3, "u": 1}, pd.Series({"v": 3, "u": 1}):
        assert penalties.GroupLasso(1, list("uuv"), weights)([3.0, 4.0, 1.0]) == 8


def test_labels_that_cannot_be_matched():
    with pytest.raises(ValueError, match="penalty_factor.*lacks 'sex' and 'Sex' is not among"):
        fit_path(FRAME, y, penalty_factor=backwards(1.0).rename({"sex": "Sex"}))
    with pytest.raises(ValueError, match="may only count"):
        fit_path(pd.DataFrame(X, columns=[1, 0, 2, 3]), y, penalty_factor=pd.Series([0, 1, 1, 1]))
    with pytest.raises(ValueError, match="mapping, but the columns of X have no names"):
        fit_path(X, y, penalty_factor={"age": 0})
    with pytest.warns(UserWarning, match="taken in order"):
        fit_path(X, y, penalty_factor=backwards(1.0), **LASSO)


@pytest.mark.parametrize("name", ["y", "sample_weight", "offset", "groups", "cv"])
def test_values_for_rows_go_by_index(name):
    rows, rng = [f"patient {i}" for i in range(60)], np.random.default_rng(0)
    plain = {"y": y, "sample_weight": rng.random(60), "offset": rng.random(60), "groups": rng.integers(0, 9, 60)}
    plain |= {"cv": rng.integers(0, 3, 60)} if name == "cv" else {}
    options = LASSO | {"lams": [0.1]}
    shuffled = plain | {name: pd.Series(plain[name], rows).sample(frac=1, random_state=0)}
    found = cross_validate(FRAME.set_axis(rows), **shuffled, **options)
    np.testing.assert_allclose(found.scores, cross_validate(X, **plain, **options).scores, rtol=1e-8)
    with pytest.raises(ValueError, match=rf"{name} has the same index as X in another order.*{name}.loc\[X.index\]"):
        cross_validate(FRAME, **plain | {name: pd.Series(plain[name])[::-1]})


def test_row_indexes_at_the_other_levels():
    frame, target = FRAME.set_axis(range(100, 160)), pd.Series(y, range(100, 160))[::-1]
    np.testing.assert_array_equal(losses.Squared(frame, target).b, y)
    np.testing.assert_allclose(DCRegressor().fit(frame, target).coef_, DCRegressor().fit(X, y).coef_, atol=1e-9)
    path = fit_path(frame, pd.Series(y, range(101, 161)), **LASSO)  # a lag: other labels, so by position
    assert_same(path, fit_path(X, y, **LASSO))
    np.testing.assert_array_equal(path.predict(frame, target), path.predict(frame, y))


def masked(values):
    return np.ma.masked_array(values, np.arange(np.size(values)).reshape(np.shape(values)) == 1)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("X", lambda: fit_path(masked(X), y)),
        ("X", lambda: fit_path(list(masked(X)), y)),
        ("y", lambda: fit_path(X, masked(y))),
        ("y", lambda: fit_path(X, masked(y > 1), loss="logistic")),
        *(
            (n, lambda n=n: cross_validate(X, y, **{n: masked(np.arange(60) % 3)}))
            for n in ("sample_weight", "offset", "groups", "cv")
        ),
        *((n, lambda n=n: fit_path(X, y, **{n: masked(np.ones(4))})) for n in ("penalty_factor", "lams")),
        ("X", lambda: fit_path(X, y, n_lams=1).predict(masked(X))),
        ("X", lambda: DCRegressorCV().fit(masked(X), y)),
        ("y", lambda: DCClassifier().fit(X, masked(y > 1))),
        ("X", lambda: DCRegressor().fit(X, y).predict(masked(X))),
        ("A", lambda: losses.Squared(masked(X), y)),
        ("b", lambda: losses.Squared(X, masked(y))),
        ("x0", lambda: solve(losses.Squared(X, y), x0=masked(np.ones(4)))),
        ("groups", lambda: penalties.GroupLasso(groups=masked([0, 1, 1]))),
    ],
)
def test_a_masked_entry_is_refused(name, call):
    with pytest.raises(ValueError, match=rf"{name}\[(0, )?1\] is masked"):
        call()


def test_a_mask_that_hides_nothing_is_fine():
    assert_same(fit_path(np.ma.masked_array(X), np.ma.masked_array(y, False), **LASSO), fit_path(X, y, **LASSO))


WORDS = np.where(y > 1, "high", "low")


@pytest.mark.parametrize(
    "ordered",
    [
        pd.Categorical(WORDS, ["none", "low", "high"], ordered=True),
        pd.Series(pd.Categorical(WORDS, ["low", "high"], ordered=True)),
        pl.Series(WORDS.tolist(), dtype=pl.Enum(["low", "high"])),
        pa.DictionaryArray.from_arrays((y > 1).astype(np.int8), ["low", "high"], ordered=True),
    ],
    ids=lambda value: type(value).__name__,
)
def test_an_ordered_categorical_says_which_label_is_larger(ordered):
    path = fit_path(X, ordered, loss="logistic", **LASSO)
    assert path.classes.tolist() == ["low", "high"]
    assert_same(path, fit_path(X, y > 1, loss="logistic", **LASSO))


@pytest.mark.parametrize(
    "labels",
    [pd.Series(["a", None, "b"] * 20, dtype=kind) for kind in ("category", "string")]
    + [pl.Series(["a", None, "b"] * 20), pa.array(["a", None, "b"] * 20).dictionary_encode()],
    ids=range(4),
)
def test_a_missing_label_is_refused(labels):
    with pytest.raises(ValueError, match=r"y\[1\] is"):
        fit_path(X, labels, loss="logistic")
    with pytest.raises(ValueError, match=r"groups\[1\] is"):
        cross_validate(X, y, groups=labels, cv=2)


def test_two_proportions_are_taken_as_labels_with_a_warning():
    with pytest.warns(UserWarning, match="0.2 and 0.6, which were taken as the labels") as caught:
        cross_validate(X, np.where(y > 1, 0.6, 0.2), loss="logistic", penalty="l1", lams=[0.1])
    assert [each.filename for each in caught] == [__file__]


def test_offsets_for_classes_go_by_name():
    labels, offset = np.array(list("abc"))[np.arange(60) % 3], pd.DataFrame(X[:, :3], columns=list("abc"))
    path = fit_path(X, labels, loss="multinomial", offset=offset[list("cab")], **LASSO)
    assert_same(path, fit_path(X, labels, loss="multinomial", offset=X[:, :3], **LASSO))


YEARS = np.column_stack([np.random.default_rng(0).integers(1990, 2025, 60), X * (abs(X) > 0.5)]).astype(np.float32)


def in_halves(dense):
    """Each entry twice, in no order, some places counted from the end, and padding."""
    S = sparse.BCOO.fromdense(dense)
    places = jnp.concatenate([S.indices[::-1], S.indices - jnp.array([[60, 0]]), jnp.array([[60, 5]])])
    return sparse.BCOO((jnp.concatenate([S.data[::-1] * 3, S.data * -2, jnp.ones(1)]), places), shape=S.shape)


JAX_FORMS = {
    "dense": jnp.asarray,
    "BCOO": sparse.BCOO.fromdense,
    "repeated": in_halves,
    "batched": lambda dense: sparse.BCOO.fromdense(dense, n_batch=1),
    "dense rows": lambda dense: sparse.BCOO.fromdense(dense, n_dense=1),
    "small indices": lambda dense: sparse.BCOO.fromdense(dense, index_dtype=np.uint8),
    "BCSR": sparse.BCSR.fromdense,
    **{
        name: lambda dense, name=name: getattr(sparse, name).fromdense(jnp.asarray(dense))
        for name in ("COO", "CSR", "CSC")
    },
}


@pytest.mark.first_is_quick
@pytest.mark.parametrize("form", JAX_FORMS)
def test_every_matrix_of_jax_gives_what_numpy_gives(form):
    target, matrix, options = y + YEARS[:, 0] / 2, JAX_FORMS[form](YEARS), {"penalty": "l1", "lams": [0.05]}
    expected = fit_path(YEARS.astype(float), target, **options)
    for route in "host", "device":
        path = fit_path(matrix, target, route=route, **options)
        np.testing.assert_allclose(path.coef, expected.coef, atol=2e-3)
    np.testing.assert_allclose(expected.predict(matrix), expected.predict(YEARS), rtol=1e-6)
    np.testing.assert_allclose(DCRegressor(0.05, penalty="l1").fit(matrix, target).coef_, expected.coef[0], atol=2e-3)

    def products(matrix):
        A = losses.Squared(matrix, y).A
        return A.apply(jnp.arange(5.0)), A.gram_diagonal(jnp.ones(60))

    for found in products(matrix), jax.jit(products)(matrix):
        np.testing.assert_allclose(found[0], YEARS @ np.arange(5), atol=1e-4)
        np.testing.assert_allclose(found[1], (YEARS**2).sum(0), rtol=1e-5)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("form", [np.asarray, jnp.asarray, scipy.sparse.csr_array])
def test_both_routes_standardise_a_narrow_column_alike_without_an_intercept(form):
    options = {"penalty": "l1", "n_lams": 1, "fit_intercept": False}
    on_device = fit_path(form(YEARS), y, route="device", **options)
    np.testing.assert_allclose(on_device.lams, np.max(abs(y @ YEARS) / YEARS.std(0, dtype=float)) / 60, rtol=1e-4)

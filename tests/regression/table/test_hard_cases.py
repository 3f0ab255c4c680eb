"""Inputs on which path solvers are known to go wrong, on both routes."""

import copy
import functools
import itertools
import tracemalloc

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from sklearn.datasets import load_diabetes

import jaxdca
from jaxdca import ConvergenceWarning, SeparationWarning, Status, cross_validate, fit_path
from jaxdca.regression.table.options import Options
from jaxdca.sklearn import DCRegressor, DCRegressorCV
from tests.textbook import assert_certified, regression

X, y = regression()
LABELS = (y > 1).astype(float)


@pytest.fixture(params=["host", "device"])
def fit(request):
    return functools.partial(fit_path, route=request.param, penalty="l1", n_lams=10, lam_ratio=0.05)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("columns", [1e6, np.logspace(-6, 6, 12)], ids=["large", "uneven"])
def test_scaled_columns(fit, columns, loss):
    target = y if loss == "squared" else LABELS
    plain, scaled = fit(X, target, loss=loss), fit(X * columns, target, loss=loss)
    np.testing.assert_allclose(scaled.coef * columns, plain.coef, atol=1e-5)
    assert scaled.n_iter.sum() <= 1.2 * plain.n_iter.sum()
    plain = fit(X, target, loss=loss, standardize=False, penalty_factor=np.ones(12))
    scaled = fit(X * columns, target, loss=loss, standardize=False, penalty_factor=columns)
    np.testing.assert_allclose(scaled.coef * columns, plain.coef, atol=1e-4)
    assert scaled.n_iter.sum() <= 1.6 * plain.n_iter.sum()


def test_a_scaled_target(fit):
    plain, scaled = fit(X, y), fit(X, y * 1e-6)
    np.testing.assert_allclose(scaled.lams * 1e6, plain.lams)
    np.testing.assert_allclose(scaled.coef * 1e6, plain.coef, atol=1e-5)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_column_with_a_huge_mean(fit, form):
    shifted, plain = fit(form(X + 1e8 * (np.arange(12) == 0)), y), fit(X, y)
    np.testing.assert_allclose(shifted.coef, plain.coef, atol=1e-5)
    np.testing.assert_allclose(shifted.predict(X + 1e8 * (np.arange(12) == 0)), plain.predict(X), atol=1e-4)


@pytest.mark.first_is_quick
def test_poisson_counts_near_ten_thousand(fit):
    counts = np.random.default_rng(0).poisson(1e4 * np.exp(X[:, 0]))
    assert_certified(fit(X, counts, loss="poisson"), X, counts, loss="poisson", penalty="l1")


def test_float32_with_a_tolerance_out_of_reach_stalls_at_a_good_point(fit):
    with pytest.warns(ConvergenceWarning, match="stalled"):
        path = fit(X.astype(np.float32), y, tol=1e-12)
    assert path.coef.dtype == np.float32 and np.all(path.status[1:] == Status.STALLED) and path.n_iter.max() < 2000
    np.testing.assert_allclose(path.coef, fit(X, y).coef, atol=1e-4)


def test_the_elastic_net_by_hand():
    path = fit_path(
        [[-1], [0], [1]], [-1, 0, 1], penalty="l1", lams=0.5, l1_ratio=0.3, fit_intercept=False, standardize=False
    )
    assert path.coef[0, 0] == pytest.approx(0.5082, abs=5e-5)


def test_the_iteration_limit_gives_one_warning_and_the_full_shape(fit):
    with pytest.warns(ConvergenceWarning, match="raise max_iter") as caught:
        path = fit(X, y, max_iter=2)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert path.coef.shape == (10, 12) and path.n_iter.max() <= 2 and not path.converged[-1]
    assert np.array_equal(path.converged, path.residual <= 1e-6)


def test_rare_positives_and_a_huge_lambda():
    X, _ = regression(n=300)
    path = fit_path(X, np.arange(300) < 3, loss="logistic", lams=[1e6])
    assert not path.coef.any() and path.intercept[0] == pytest.approx(np.log(1 / 99))


@pytest.mark.first_is_quick
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_constant_and_empty_columns_and_empty_rows(fit, form):
    odd, weights = X.copy(), np.random.default_rng(0).random(60)
    odd[:5], odd[:, 4], odd[:, 5], weights[7], odd[7, 6], odd[np.arange(60) != 7, 6] = 0, 0.1, 0, 0, 9, 0.3
    path = fit(form(odd), y, sample_weight=weights, lams=np.linspace(0.5, 0, 10))
    assert not path.coef[:, 4:7].any()
    assert_certified(path, odd, y, penalty="l1", sample_weight=weights, scale=1)


@pytest.mark.parametrize("penalty", ["l1", "mcp"])
def test_duplicate_columns(penalty):
    twins = X.copy()
    twins[:, 4] = twins[:, 0] + 2
    path = fit_path(twins, y, penalty=penalty)
    assert_certified(path, twins, y, penalty=penalty)
    if penalty == "mcp":  # a split inside the concave region would be a saddle
        halves = abs(path.coef[:, [0, 4]]) * twins[:, 0].std()
        assert not np.any(np.all((halves > 0) & (halves < 3 * path.lams[:, None]), axis=1))


def test_a_constant_target(fit):
    path = fit(X, np.full(60, 0.1), sample_weight=np.arange(60))
    assert path.converged.all() and not path.coef.any() and np.all(path.intercept == 0.1) and np.all(path.lams > 0)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("route", ["host", "device"])
def test_separable_classes_end_quickly_with_a_warning(route):
    with pytest.warns(SeparationWarning, match="separation"):
        path = fit_path([[-2], [-1], [1], [2]], [0, 0, 1, 1], loss="logistic", route=route)
    assert np.isfinite(path.coef).all() and path.n_iter.sum() < 2000


def test_separation_by_a_combination_of_columns_on_a_few_rows():
    X, labels = regression(n=300, p=3, loss="logistic")
    X[:, 1] = X[:, 0]
    X[np.flatnonzero(labels)[:40], 1] += 3
    with pytest.warns(SeparationWarning):
        fit_path(X, labels, loss="logistic")
    X[np.flatnonzero(labels == 0)[:2], 1] += 3
    assert fit_path(X, labels, loss="logistic").converged.all()


@pytest.mark.parametrize("shape", [(60, 1), (2, 12), (10, 3000)])
def test_extreme_shapes_down_to_lambda_zero(shape):
    X, y = regression(0, *shape)
    path = fit_path(X, y, lams=[0.1, 0])
    assert_certified(path, X, y, scale=y.std())


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_integer_weights_equal_repeated_rows(loss):
    counts, target = np.random.default_rng(0).integers(0, 4, 60), y if loss == "squared" else LABELS
    options = {"loss": loss, "penalty": "l1", "tol": 1e-9, "n_lams": 10}
    weighted, repeated = (
        fit_path(X, target, sample_weight=counts, weight_type="frequency", **options),
        fit_path(X.repeat(counts, 0), target.repeat(counts), **options),
    )
    np.testing.assert_allclose(weighted.lams, repeated.lams)
    np.testing.assert_allclose(weighted.coef, repeated.coef, atol=1e-6)
    np.testing.assert_allclose(weighted.bic(), repeated.bic())


@pytest.mark.first_is_quick
def test_factors_that_are_all_zero_or_all_infinite(fit):
    free, excluded = fit(X, y, penalty_factor=np.zeros(12)), fit(X, y, penalty_factor=np.full(12, np.inf))
    np.testing.assert_allclose(free.coef, np.tile(np.linalg.lstsq(X - X.mean(0), y)[0], (10, 1)), atol=1e-5)
    assert not excluded.coef.any() and excluded.intercept == pytest.approx(y.mean())


def test_lambdas_come_back_in_the_order_given(fit):
    lams = np.array([0.01, 0.3, 0.1, 0.3, 0.05])
    path = fit(X, y, lams=np.tile(lams, 2))
    assert path.lams.tolist() == lams.tolist() * 2
    assert_certified(path, X, y, penalty="l1", scale=1)


def test_every_kind_of_label_gives_the_same_fit():
    kinds = (
        2 * LABELS - 1,
        LABELS + 1,
        LABELS > 0,
        np.where(LABELS, "yes", "no"),
        pd.Series(LABELS).map({0: "a", 1: "b"}),
    )
    expected = fit_path(X, LABELS, loss="logistic", penalty="l1", n_lams=5)
    for labels in kinds:
        np.testing.assert_array_equal(fit_path(X, labels, loss="logistic", penalty="l1", n_lams=5).coef, expected.coef)


def unsorted_with_duplicates(X):
    S = scipy.sparse.csr_array(X)
    order = np.concatenate([np.tile(np.arange(a, b)[::-1], 2) for a, b in itertools.pairwise(S.indptr)])
    return scipy.sparse.csr_matrix((S.data[order] / 2, S.indices[order].astype(np.int64), 2 * S.indptr), X.shape)


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


@pytest.mark.parametrize("shape", [(60, 12), (10, 20)])
@pytest.mark.parametrize(
    "form",
    [
        *(scipy.sparse.csr_matrix, scipy.sparse.csc_array, scipy.sparse.coo_array, unsorted_with_duplicates),
        *(read_only, np.asfortranarray, lambda X: np.repeat(X, 2, axis=1)[:, ::2], lambda X: X.astype(int)),
        *(np.ndarray.tolist, pd.DataFrame, pl.DataFrame),
    ],
)
def test_every_container_gives_the_dense_result_and_is_left_unchanged(form, shape):
    X, y = regression(0, *shape)
    X, y = X.round(), read_only(y)
    given = form(X)
    before = copy.deepcopy(given)
    path = fit_path(given, y[:, None], penalty="l1", tol=1e-10, **(grid := {"n_lams": 5, "lam_ratio": 0.1}))
    np.testing.assert_allclose(path.coef, fit_path(X, y, penalty="l1", tol=1e-10, **grid).coef, atol=1e-7)
    for part in ("data", "indices") if hasattr(given, "indices") else ():
        np.testing.assert_array_equal(getattr(given, part), getattr(before, part))
    np.testing.assert_array_equal(given.toarray() if scipy.sparse.issparse(given) else given, X)


def changed(array, place, value):
    array = np.array(array, type(value) if isinstance(value, float) else object)
    array[place] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": changed(X, (3, 2), np.nan)}, r"X\[3, 2\] is NaN"),
        ({"X": changed(X, (3, 2), np.inf), "loss": "huber"}, r"X\[3, 2\] is inf"),
        ({"X": changed(X, (3, 2), np.nan), "route": "device"}, r"X\[3, 2\] is NaN"),
        ({"X": scipy.sparse.csr_array(changed(X, (3, 2), np.nan))}, r"X\[3, 2\] is NaN"),
        ({"X": changed(X, (3, 2), 1e200)}, r"X\[3, 2\] is 1e\+200, too large"),
        ({"X": X * 1e-200}, "too small"),
        ({"X": changed(X, (3, 2), "cat")}, "row 3 of column 2 is 'cat'"),
        ({"X": X[:0], "y": y[:0]}, "X has no rows"),
        ({"X": X[:, 0]}, "2-D"),
        ({"y": changed(y, 5, np.nan)}, r"y\[5\] is NaN"),
        ({"y": y * 1e200}, "overflow"),
        ({"y": y[1:]}, "X has 60 rows"),
        ({"y": np.ones(60), "loss": "logistic"}, "one class only.*no finite optimum"),
        ({"y": LABELS, "loss": "logistic", "sample_weight": LABELS}, "no finite optimum"),
        ({"y": changed(LABELS, 4, None), "loss": "logistic"}, r"y\[4\] is None"),
        ({"y": np.arange(60) % 3, "loss": "logistic"}, "multinomial"),
        ({"y": np.zeros(60), "loss": "poisson"}, "no finite optimum"),
        ({"y": y - 9, "loss": "poisson"}, "non-negative"),
        ({"sample_weight": changed(np.ones(60), 2, -1.0)}, r"sample_weight\[2\] is -1"),
        ({"sample_weight": np.zeros(60)}, "zero for every row"),
        ({"offset": np.ones(3)}, "offset has shape"),
        ({"lams": [1, -1]}, r"lams\[1\] is -1"),
        ({"penalty_factor": [1, 2]}, "X has 12 columns"),
        ({"bounds": (1, 0)}, "bounds"),
        ({"loss": "probit"}, "unknown loss 'probit'; choose from squared"),
        ({"penalty": "l0"}, "unknown penalty 'l0'; choose from l1"),
        ({"l1_ratio": 1.5}, "l1_ratio"),
        ({"lam_ratio": 0}, "lam_ratio"),
        ({"loss": "huber", "scale_y": True}, "scale_y is for the squared loss"),
        ({"route": "gpu"}, "unknown route"),
    ],
)
def test_bad_input_is_named_before_anything_compiles(arguments, message, compiles_nothing):
    with compiles_nothing(), pytest.raises(ValueError, match=message):
        fit_path(**{"X": X, "y": y, **arguments})


@pytest.mark.slow
def test_a_huge_sparse_matrix_is_never_densified():
    rng = np.random.default_rng(0)
    S = scipy.sparse.random_array((10**5, 10**6), density=5e-6, format="csr", rng=rng)
    tracemalloc.start()
    path = fit_path(S, rng.normal(size=10**5), penalty="l1", n_lams=3, lam_ratio=0.9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert path.converged.all() and path.n_nonzero[-1] > 0
    assert peak < S.shape[0] * S.shape[1] * 8 / 500  # even a slice of 2,000 dense columns would show


def test_a_path_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(MemoryError, match="limit of"):
        fit_path(scipy.sparse.csr_array((60, 10**12)), y)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("route", ["host", "device"])
def test_scale_y_gives_glmnets_elastic_net(route):
    """The coefficients are those of glmnet 4.1.6 with alpha = 0.5, lambda = 5 and thresh = 1e-16."""
    X, y = load_diabetes(return_X_y=True)
    options = {"penalty": "l1", "l1_ratio": 0.5, "lams": [5], "tol": 1e-9, "route": route}
    assert fit_path(X, y, **options).coef[0, 2] == pytest.approx(189, abs=0.5)
    found = [fit_path(X, y, scale_y=True, fit_intercept=flag, **options).coef[0, 1:4] for flag in (True, False)]
    np.testing.assert_allclose(
        found, [[-134.32706, 501.65829, 263.67360], [-137.94242, 508.91295, 265.81530]], rtol=1e-6
    )


@pytest.mark.first_is_quick
@pytest.mark.parametrize("route", ["host", "device"])
def test_with_scale_y_nothing_depends_on_the_units_of_y(route):
    options = {
        "penalty": "l1",
        "l1_ratio": 0.3,
        "scale_y": True,
        "route": route,
        "tol": 1e-9,
        "sample_weight": 1 + LABELS,
    }
    train = np.arange(60) >= 20
    cv = cross_validate(X, 1e6 * y, cv=1 - 2 * train, lams=[1e5], offset=1e6 * X[:, 0], **options)
    fold = fit_path(X[train], (y - X[:, 0])[train], lams=[0.1], **options | {"sample_weight": 1 + LABELS[train]})
    errors = (fold.predict(X)[:, 0] + X[:, 0] - y)[~train] ** 2
    assert cv.mean[0] == pytest.approx(1e12 * np.average(errors, weights=1 + LABELS[~train]), rel=1e-6)


def test_the_regressors_take_scale_y():
    expected = fit_path(X, y, lams=[0.1], l1_ratio=0.5, scale_y=True).coef[0]
    for model in DCRegressor(0.1, l1_ratio=0.5, scale_y=True), DCRegressorCV([0.1], l1_ratio=0.5, scale_y=True):
        np.testing.assert_allclose(model.fit(X, y).coef_, expected)


def test_every_level_has_the_defaults_of_fit_path():
    assert vars(Options()) == fit_path.__kwdefaults__


@pytest.mark.first_is_quick
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_target_that_no_column_explains_at_all(fit, dtype):
    design = np.column_stack([np.ones(60), X.astype(dtype)])
    path = fit(X.astype(dtype), y - design @ np.linalg.lstsq(design, y)[0])
    assert path.converged.all() and abs(path.coef).max() < 1e-6


@pytest.mark.parametrize(
    "call",
    [
        lambda: jax.jit(lambda y: fit_path(X, y).coef)(y),
        lambda: jax.jit(lambda: fit_path(X, y).coef)(),
        lambda: jax.grad(lambda lam: fit_path(X, y, lams=[lam]).coef.sum())(0.1),
        lambda: jax.grad(lambda g: cross_validate(X, y, penalty=jaxdca.penalties.MCP(gamma=g)).lam_best)(3.0),
        lambda: jax.grad(lambda c: fit_path(X, y, loss=lambda u, y: c * (u - y) ** 2).coef.sum())(1.0),
        lambda: jax.vmap(lambda y: DCRegressor().fit(X, y).coef_)(y[None]),
    ],
)
def test_tracing_the_host_levels_points_to_solve_path(call):
    with pytest.raises(TypeError, match="Use solve_path"):
        call()


@pytest.mark.first_is_quick
def test_a_loss_with_a_kink_is_named_as_the_cause(fit):
    with pytest.warns(ConvergenceWarning, match="not smooth") as caught:
        fit(X, y, loss=lambda u, y: abs(u - y), max_iter=2000)
    assert "float64" not in str(caught[0].message)

"""Intervals with more columns than rows."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from bench.coverage import FAMILIES, Setting, draw, kinds_of
from jaxdca import intervals
from jaxdca.arguments.notices import FitWarning


def same(one, other):
    np.testing.assert_allclose([one.lower, one.upper], [other.lower, other.upper], rtol=1e-5, atol=1e-7)


@pytest.mark.first_is_quick
@pytest.mark.parametrize(
    "setting",
    [
        *map(Setting, FAMILIES),
        *(Setting("squared", noise=kind) for kind in ("unequal", "clustered")),
        Setting("poisson", masked=True),
    ],
)
def test_real_effects_and_their_neighbours_are_covered_as_often_as_stated(setting):
    covered = [[], []]
    for seed in range(60):
        X, y, coef, options = draw(setting._replace(columns=250), seed)
        columns = np.flatnonzero((coef != 0) | kinds_of(coef)[3])
        found = intervals(X, y, columns, 0.8, **options)
        for truth, lower, upper in zip(coef[columns], found.lower, found.upper, strict=True):
            covered[int(truth == 0)].append(lower <= truth <= upper)
    # At this level, intervals a quarter too short or half too long would fail. The margin is over three deviations.
    np.testing.assert_allclose(list(map(np.mean, covered)), 0.8, atol=0.08)


def test_a_confounder_too_weak_to_be_selected_for_y_is_still_a_control():
    rng = np.random.default_rng(0)
    errors = []
    for _ in range(40):
        X = rng.standard_normal((150, 200))
        X[:, 0] = X[:, 1] + 0.4 * X[:, 0]
        found = intervals(X, X[:, 0] + 0.3 * X[:, 1] + rng.standard_normal(150), 0)
        errors.append(found.estimate[0] - 1)
    assert abs(np.mean(errors)) < 0.1  # Without that control the bias is 0.26.


def test_a_clear_model_gives_the_fit_of_its_true_columns():
    rng = np.random.default_rng(3)
    X = rng.standard_normal((300, 400))
    y = X[:, :3] @ [3, -2, 1] + 1e-3 * rng.standard_normal(300)
    oracle = intervals(X[:, :3], y)
    found = intervals(X, y, [0, 1, 2])
    assert np.all(abs(found.estimate - oracle.estimate) < 0.5 * oracle.stderr)
    np.testing.assert_allclose(found.stderr, oracle.stderr, rtol=0.2)
    np.testing.assert_allclose(intervals(X, X[:, :3] @ [3, -2, 1], [0, 5]).upper, [3, 0], atol=1e-10)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("setting", [Setting("squared", noise="clustered"), Setting("poisson"), Setting("cox")])
def test_the_form_of_the_table_and_the_other_columns_asked_for_make_no_difference(setting):
    X, y, _, options = draw(setting._replace(columns=220), 0)
    X = X * (abs(X) > 0.3)
    found = intervals(X, y, **options)
    same(intervals(scipy.sparse.csc_array(X), y, **options), found)
    same(intervals(X[::-1], y[::-1], **{k: v[::-1] if k == "groups" else v for k, v in options.items()}), found)
    some = intervals(1e3 * X + 7, y, [100, 3], **options)
    np.testing.assert_allclose(1e3 * some.upper, found.upper[[100, 3]], rtol=1e-5)
    np.testing.assert_allclose(intervals(X.astype(np.float32), y, **options).upper, found.upper, atol=1e-4)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_frequencies_count_as_repeated_rows_and_other_weights_are_relative(loss):
    X, y, _, options = draw(Setting(loss, rows=120, columns=150), 0)
    counts = np.arange(120) % 4
    repeated = intervals(np.repeat(X, counts, axis=0), np.repeat(y, counts), range(20), **options)
    with pytest.warns(FitWarning, match="counts of repeated rows"):
        same(intervals(X, y, range(20), sample_weight=counts, **options), repeated)
    relative = intervals(X, y, range(20), sample_weight=counts, weight_type="relative", **options)
    same(intervals(X, y, range(20), sample_weight=counts / 777.7, **options), relative)


def test_a_level_is_compared_with_the_reference_alone_although_no_level_is_selected():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((200, 250))).assign(site=np.resize(list("aabcde"), 200))
    y = rng.standard_normal(200) + 0.3 * (frame.site > "b")
    means = y.groupby(frame.site).mean()
    found = intervals(frame, y, "site")
    assert np.all(abs(found.estimate - (means - means["a"])[1:]) < 0.5 * found.stderr)
    np.testing.assert_allclose(found.stderr, np.sqrt(1 / 33 + 1 / 67) * y.std(), rtol=0.2)


def test_factors_keep_columns_in_the_model_or_out_of_it():
    X, y, _, _ = draw(Setting("squared", rows=100, columns=120), 0)
    kept = np.arange(120) < 30
    factor = np.where(kept, 0, np.inf)
    found = intervals(X, y, penalty_factor=factor)
    np.testing.assert_allclose(found.estimate, np.linalg.lstsq(np.column_stack([X[:, kept], np.ones(100)]), y)[0][:30])

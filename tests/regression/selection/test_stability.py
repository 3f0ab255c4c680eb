import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import lasso_path

from jaxdca import stability_selection
from jaxdca.regression.selection import supports
from jaxdca.regression.selection.folds import halves
from jaxdca.regression.table.inputs import read_inputs
from jaxdca.regression.table.options import Options
from tests.textbook import regression

X, y = regression(n=100, p=40)


@pytest.mark.parametrize("route", ["host", pytest.param("device", marks=pytest.mark.slow)])
def test_the_frequencies_are_those_of_scikit_learns_lasso_on_each_half(route):
    lams, expected = np.geomspace(2, 0.01, 40), np.zeros(40)
    found = stability_selection(X, y, n_subsamples=10, per_sample=6, lams=lams, seed=3, route=route, tol=1e-9)
    for rows in (weights > 0 for weights in halves(read_inputs(X, y, Options()), None, 10, 3)):
        Z = (X[rows] - X[rows].mean(axis=0)) / X[rows].std(axis=0)
        coef = lasso_path(Z, y[rows] - y[rows].mean(), alphas=lams, tol=1e-10, max_iter=10**5)[1]
        so_far = np.cumsum(coef.T != 0, axis=0) > 0
        expected += so_far[so_far.sum(axis=1) <= 6][-1] / 10
    np.testing.assert_allclose(found.frequency, expected)
    assert found.bound == pytest.approx(36 / (0.5 * 40))


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "tol"), [("squared", None), ("logistic", 1e-4)])
def test_compiled_paths_select_what_the_host_route_does(loss, tol, monkeypatch):
    X, y = regression(n=301, p=220, loss=loss)
    X[:, 5], X[:, 6] = np.arange(301) == 0, X[:, 6] + 1e4  # The first is constant in every other half.
    weights = np.random.default_rng(0).integers(1, 4, 301)
    options = {"loss": loss, "tol": tol, "n_subsamples": 12, "n_lams": 40, "sample_weight": weights}
    expected = stability_selection(X, y, **options)
    monkeypatch.setattr(supports, "LEAST_FITS", 1)
    monkeypatch.setattr(supports, "fits_of", lambda route, left, *_: pytest.fail("not certified") if left else [])
    found = stability_selection(X, y, **options)
    assert expected.frequency.sum() > 5
    np.testing.assert_array_equal(found.frequency, expected.frequency)


def test_halves_are_complementary_seeded_and_respect_classes_and_groups():
    labels, groups = np.arange(100) % 5 == 0, np.arange(100) // 4
    inputs = read_inputs(X, labels, Options(loss="logistic"))
    plain, grouped = (np.array(halves(inputs, each, 7, 0)) for each in (None, groups))
    assert len(np.unique(plain, axis=0)) == 7 and np.all(plain[:6:2] + plain[1::2] == 1)
    assert np.all(plain.sum(axis=1) == 50) and np.all(plain @ labels == 10)
    assert not np.ptp(grouped.reshape(7, 25, 4), axis=2).any() and len(np.unique(grouped, axis=0)) == 7
    assert np.array_equal(plain, halves(inputs, None, 7, 0)) and not np.array_equal(plain, halves(inputs, None, 7, 1))


@pytest.mark.first_is_quick
@pytest.mark.parametrize("loss", ["squared", "logistic", "outputs", "cox"])
def test_it_finds_the_columns_that_matter(loss):
    X, y = regression(n=400, p=60, loss=loss)
    found = stability_selection(X, y, loss=loss.replace("outputs", "squared"), n_subsamples=8, n_lams=40)
    assert found.selected.tolist() == [0, 1, 2] and found.per_sample == 5 and found.bound <= 1


def test_free_and_excluded_columns_are_not_counted_and_names_reach_the_table_and_plot():
    frame, factor = pd.DataFrame(X).add_prefix("gene"), np.append(np.ones(38), [0, np.inf])
    found = stability_selection(frame, y, n_subsamples=8, penalty_factor=factor, per_sample=3)
    assert found.frequency[-2:].tolist() == [1, 0] and found.frequency[:-2].sum() <= 3
    assert found.bound == pytest.approx(9 / (0.5 * 38))
    stable = set(found.to_frame().query("selected")["feature"])
    assert {"gene0", "gene38"} <= stable == {text.get_text() for text in found.plot().get_legend().get_texts()}
    assert stable == {line.split()[-1] for line in found.summary().splitlines() if " yes " in line}
    plt.close("all")


def test_a_ridge_selects_nothing_and_says_so():
    with pytest.warns(UserWarning, match="no half-sample selected"):
        assert not stability_selection(X, y, l1_ratio=0, n_subsamples=2).frequency.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 0.5}, "above 0.5"),
        ({"n_subsamples": 1}, "2 or more"),
        ({"per_sample": 0}, "per_sample"),
        ({"seed": None}, "seed must be"),
        ({"groups": np.arange(100) % 3}, "at least 4 groups"),
        ({"penalty_factor": 0}, "nothing to select"),
        ({"relax": True}, "takes no relax"),
        ({"cv": 5}, "unexpected keyword argument 'cv'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        stability_selection(X, y, **options)

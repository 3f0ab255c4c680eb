"""Columns that have no interval, bad arguments, and what the result shows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from jaxdca import SeparationWarning, intervals
from jaxdca.arguments.notices import FitWarning
from tests.textbook import regression

X, y = regression(n=200, p=5)
FRAME = pd.DataFrame(X, columns=list("abcde")).assign(arm=["x", "y"] * 100)
SHAPES = pytest.mark.parametrize("p", [16, 120, 300], ids=["few columns", "many", "more than rows"])


def assert_marked(found, marked):
    assert np.flatnonzero(found.note != "").tolist() == marked
    assert np.isposinf(found.upper - found.lower)[marked].all()
    assert np.isnan([found.estimate[marked], found.p_value[marked], found.p_adjusted[marked]]).all()
    assert np.isfinite(np.delete([found.lower, found.upper, found.q_value], marked, axis=1)).all()


@SHAPES
@pytest.mark.parametrize("kind", ["copy", "sum", "indicators", "constant"])
def test_columns_that_others_determine_are_marked_and_spoil_no_other(kind, p):
    X, y = regression(n=200, p=p)
    marked = {"copy": [0, p - 1], "sum": [1, 7, p - 1], "indicators": list(range(4, 16)), "constant": [9]}[kind]
    if kind == "indicators":
        X[:, marked] = np.arange(200)[:, None] % 12 == np.arange(12)
    else:
        X[:, marked[-1]] = X[:, marked[:-1]].sum(axis=1) + 3
    with pytest.warns(FitWarning, match="no interval for 'x.*(determine it|constant)"):
        assert_marked(intervals(X, y), marked)


def test_columns_that_outnumber_their_subjects_are_not_taken_to_be_determined():
    X, y = regression(n=70, p=200)
    noise = np.random.default_rng(0).standard_normal(280)
    found = intervals(np.repeat(X, 4, axis=0), np.repeat(y, 4) + noise, range(20), groups=np.arange(280) // 4)
    assert_marked(found, [])


@pytest.mark.first_is_quick
@SHAPES
@pytest.mark.parametrize("loss", ["logistic", "poisson", "cox"])
def test_a_level_without_events_is_marked(loss, p):
    X, y = regression(n=400 if p == 16 else 200, p=p, loss=loss)
    X[:, 5] = 0
    X[np.flatnonzero(y.reshape(len(X), -1)[:, -1] == 0)[:6], 5] = 1
    with pytest.warns(SeparationWarning, match="no interval for 'x5'"):
        assert_marked(intervals(X, y, range(10), loss=loss), [5])


@SHAPES
def test_classes_that_several_columns_separate_leave_no_interval(p):
    X, _ = regression(n=400 if p == 16 else 200, p=p)
    with pytest.warns(SeparationWarning):
        assert_marked(intervals(X, X[:, 0] > X[:, 1], range(4), loss="logistic"), [0, 1, 2, 3])


@SHAPES
@pytest.mark.parametrize("groups", [None, np.arange(200) // 5], ids=["one row", "one cluster"])
def test_an_effect_that_one_observation_carries_has_a_wide_interval(groups, p):
    X, y = regression(n=200, p=p)
    X[:, 5] = np.arange(200) < (1 if groups is None else 5)
    found = intervals(X, y + 3 * X[:, 5], 5, groups=groups)
    assert found.upper[0] - found.lower[0] > 4 * 0.5  # The noise has the deviation 0.5.


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"loss": "huber"}, ValueError, "does not cover the huber loss"),
        ({"loss": lambda u, y: (u - y) ** 2}, ValueError, "does not cover the custom loss"),
        ({"loss": "logit"}, ValueError, "unknown loss"),
        ({"y": X[:, :2]}, ValueError, "one output"),
        ({"y": np.ones(200)}, ValueError, "y is constant"),
        ({"X": X[:3], "y": y[:3]}, ValueError, "at least 4 rows"),
        ({"level": 95}, ValueError, "level must be above 0 and below 1"),
        ({"bounds": (0, None)}, TypeError, "takes no bounds"),
        ({"alpha": 1}, TypeError, "unexpected keyword argument 'alpha'"),
        ({"columns": ["f"]}, ValueError, "names 'f', but X has 'a'"),
        ({"columns": [6]}, ValueError, "place 6, but X has 6 columns"),
        (
            {"X": pd.DataFrame(X, columns=range(1, 6)), "columns": 2},
            ValueError,
            "one column's name and another's place",
        ),
        ({"y": np.ones(200), "loss": "gamma"}, ValueError, "y is constant"),
        ({"columns": [0.5]}, TypeError, "holds 0.5"),
        ({"columns": []}, ValueError, "columns is empty"),
        ({"columns": "arm=x"}, ValueError, "reference level"),
        ({"X": FRAME.assign(e=1), "columns": "e", "prepare": True}, ValueError, "left out: it is constant"),
        ({"reference": {"arm": "z"}}, ValueError, "no level 'z'"),
        ({"reference": "x"}, TypeError, "must be a mapping"),
        ({"fit_intercept": False}, ValueError, "needs fit_intercept=True"),
        ({"groups": np.zeros(200)}, ValueError, "one label only"),
        ({"groups": [1, 2]}, ValueError, "groups"),
        ({"X": np.tile(X, 30), "penalty_factor": np.zeros(150)}, ValueError, "keeps 150 columns"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        intervals(**{"X": FRAME, "y": y, **arguments})


def test_rows_without_a_target_are_left_out_with_their_groups():
    groups = pd.Series(np.arange(200) // 2).mask(np.arange(200) < 10)
    with pytest.warns(FitWarning, match="10 rows without a target"):
        found = intervals(FRAME, np.where(groups.isna(), np.nan, y), groups=groups, prepare=True)
    np.testing.assert_allclose(found.upper, intervals(FRAME[10:], y[10:], groups=groups[10:]).upper)


def test_the_frame_the_summary_and_the_plot_show_ratios_and_marks():
    with pytest.warns(FitWarning):
        found = intervals(FRAME.assign(d=0), y > 1, ["arm", "a", "d"], loss="logistic")
    frame = pickle.loads(pickle.dumps(found)).to_frame()
    assert frame.index.tolist() == ["arm=y", "a", "d"]
    np.testing.assert_allclose(frame[["ratio", "ratio_upper"]].T, np.exp([found.estimate, found.upper]))
    lines = found.summary().splitlines()
    assert f"{frame.ratio['a']:.4g}" in lines[2]
    assert lines[3].endswith("it is constant")
    assert lines[4:] == ["95% intervals; the ratio is the odds ratio", "reference levels: arm=x"]
    assert found.summary(1).splitlines()[1].startswith("a ")
    ax = found.plot(Figure().add_subplot())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["arm=y", "a", "d"]
    assert ax.get_xscale() == "log"
    np.testing.assert_allclose(ax.containers[0][0].get_xdata(), frame.ratio[:2])
    ax = found.plot(Figure().add_subplot(), standardize=True)
    assert ax.containers[0][0].get_xdata()[1] == pytest.approx(np.exp(found.estimate[1] * X[:, 0].std()))
    assert "ratio" not in intervals(FRAME, y).to_frame()

"""Flags that name several columns, and levels on their way between files and data frames."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

import jaxdca
from jaxdca.cli.main import main
from jaxdca.sklearn import DCCox
from tests.textbook import regression

X, y = regression(p=3)
TABLE = pd.DataFrame(X.round(3), columns=["a", "b", "c"]).assign(y=y.round(3))
SHORT = ["--penalty", "l1", "--n-lams", "5", "--lam-ratio", "0.01"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(table, command, *flags):
        table.to_csv("in.csv", index=False)
        status = main([*command.split(), "in.csv", *flags, *SHORT * ("predict" not in command)])
        return status, *capsys.readouterr()

    return run


def predictions(printed):
    return pd.read_csv(io.StringIO(printed))["prediction"]


@pytest.mark.slow
def test_repeated_flags_and_lists_with_commas_use_every_column(run):
    for flags in ["--target", "y", "--target", "c"], ["--target", "y,c"], ["--target", "y,c", "--target", "y"]:
        assert run(TABLE, "path", *flags, "--output", "out.csv")[0] == 0
        assert list(pd.read_csv("out.csv"))[3:] == ["a:y", "a:c", "b:y", "b:c"]
    assert run(TABLE, "path", "--target", "y", "--drop", "a,b", "--output", "out.csv")[0] == 0
    assert list(pd.read_csv("out.csv")) == ["lambda", "intercept", "c"]

    times, rows = regression(p=3, loss="cox")[1], np.arange(60)
    table = TABLE[["a", "b"]].assign(days=times[:, 0], died=times[:, 1], sex=rows % 2, site=rows % 3)
    expected = jaxdca.fit_path(TABLE[["a", "b"]], times, loss="cox", strata=rows % 6, penalty="l1", n_lams=5).coef
    for flags in ["--strata", "sex", "--strata", "site"], ["--strata", "sex,site"]:
        assert run(table, "path --loss cox --time days --event died", *flags, "--output", "out.csv")[0] == 0
        np.testing.assert_allclose(pd.read_csv("out.csv").iloc[:, 2:], expected, atol=1e-5)


@pytest.mark.parametrize("flag", ["--weights", "--offset", "--time", "--event", "--start"])
def test_a_flag_for_one_column_refuses_a_second(run, flag, capsys):
    with pytest.raises(SystemExit, match="2"):
        run(TABLE, "path", "--target", "y", flag, "a", flag, "b")
    assert f"{flag} takes one column, but was given 'a' and 'b'" in capsys.readouterr().err


def test_new_flags_leave_the_old_abbreviations_alone(run):
    table = TABLE.assign(w=1.5 + np.arange(60) % 2)
    outputs = {run(table, "path", "--target", "y", flag, "w")[1].split("lambdas")[0] for flag in ("--w", "--weight")}
    assert len(outputs) == 1 and "3 features" in outputs.pop()
    assert run(table, "path --loss huber --huber-delta 2 --weights w --weight-type precision --target y")[0] == 0
    with pytest.raises(SystemExit, match="0"):
        main(["path", "--h"])


def with_levels(levels):
    codes = np.arange(60) % len(levels)
    return TABLE[["a"]].assign(level=pd.Categorical.from_codes(codes, levels)), y + 3 * codes


@pytest.mark.parametrize(
    "levels",
    [
        ["2", "2.0"],
        [False, True],
        [0.5, 2.0],
        pd.to_datetime(["2024-01-01", "2024-03-01"]).as_unit("ns"),
        pd.to_datetime(["2024-01-01 10:30", "2024-03-01 00:00"], utc=True),
        [pd.Timestamp("2024-01-01").date(), pd.Timestamp("2024-03-01").date()],
        pd.interval_range(0, 2),
        pd.period_range("2024-01", periods=2, freq="M"),
    ],
    ids=["numerals", "booleans", "floats", "days", "moments", "dates", "intervals", "periods"],
)
def test_a_model_from_python_predicts_the_same_once_saved_and_from_the_shell(run, levels):
    frame, target = with_levels(levels)
    path = jaxdca.fit_path(frame, target, penalty="l1", lams=[0.01])
    path.save("model")
    np.testing.assert_array_equal(jaxdca.load("model").predict(frame), expected := path.predict(frame))
    status, printed, _ = run(frame, "predict model")
    assert status == 0
    np.testing.assert_allclose(predictions(printed), expected[:, 0])


@pytest.mark.parametrize("levels", [["20", "030"], ["TRUE", "FALSE"], ["1.50", "2.0"], [" north", "south"]], ids=str)
def test_a_model_from_the_shell_predicts_the_same_for_a_data_frame(run, levels):
    frame, target = with_levels(levels)
    assert run(frame.assign(y=target), "cv --target y --categorical level --save model")[0] == 0
    expected = predictions(run(frame, "predict model")[1])
    np.testing.assert_allclose(jaxdca.load("model").predict(pd.read_csv("in.csv")), expected)
    assert abs(expected[1::2].mean() - expected[::2].mean()) > 2


def test_levels_that_a_file_cannot_tell_apart_are_refused(run):
    frame, target = with_levels(["north", "north ", "1.1", "1.10"])
    (path := jaxdca.fit_path(frame, target, lams=[0.01])).save("model")
    status, _, told = run(frame, "predict model")
    assert status == 1 and "line 2, column 'level': 'north' is a level that could be either of" in told
    with pytest.raises(ValueError, match="1.1, which could be either of the fit's '1.1' and '1.10'"):
        path.predict(frame.assign(level=1.1))


def test_a_row_of_totals_and_a_misspelt_level_get_notes_with_their_lines(run):
    table = abs(TABLE).assign(region=np.resize(["west", "east", "north"], 60), ward=np.resize(["wardA", "wardB"], 60))
    flags = "--target", "y", "--categorical", "region,ward"
    table.loc[0, "ward"] = "wardC"
    assert run(table, "path", *flags)[2] == ""
    table.loc[[3, 5], "region"] = "west.", "nroth"
    table.loc[60] = [*abs(TABLE).sum().round(1), "Total", "wardA"]
    status, _, told = run(table, "path", *flags)
    assert status == 0 and len(told.splitlines()) == 4
    for note in "line 5, column 'region': 'west.'", "misspelling of 'north'", "line 62, column 'region': 'Total'":
        assert note in told
    assert "'west.' was fitted as a level" in run(table[:12], "path", *flags)[2]  # a stray mark needs no large table
    assert "line 62 was fitted as data, but holds the totals" in run(table, "path --target y --drop region,ward")[2]


def test_cv_and_predict_each_say_which_model_they_show(run):
    assert "predict will use the model at lam_best" in run(TABLE, "cv --target y --save model")[1]
    cv = jaxdca.load("model")
    assert (
        f"at lam_best: lambda = {cv.lam_best:.4g}" in (told := run(TABLE, "predict model")[2]) and "--lam 1se" in told
    )
    assert f"at lam_1se: lambda = {cv.lam_1se:.4g}" in run(TABLE, "predict model --lam 1se")[2]


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_kept_cell_becomes_a_formula_wherever_a_spreadsheet_splits(run, delimiter):
    jaxdca.fit_path(TABLE[["a"]], y, lams=[0.1]).save("model")
    cells = ["a;=5+5", "b\t=5+5", 'c;"=5+5', "d\n=5+5", "e;f"]
    printed = run(TABLE[:5].assign(first=cells, **{"x;=1": cells}), "predict model --keep first,x;=1")[1]
    rows = list(csv.reader(io.StringIO(printed), delimiter=delimiter))
    assert not [cell for row in rows for cell in row if cell.startswith("=")]
    assert delimiter != "," or ([row[0] for row in rows[1:]], rows[-1][1]) == (cells, "e;f")


def test_risks_beyond_floating_point_are_warned_of_at_every_level(run):
    times = regression(p=3, loss="cox")[1]
    frame = pd.DataFrame({"year": 2000 + X[:, 0], "b": X[:, 1]})
    for sign in 1, -1:
        path = jaxdca.fit_path(sign * frame, times, loss="cox", lams=[0.01])
        path.save("model")
        with pytest.warns(UserWarning, match="are 0 or infinite.*decision_function"):
            assert set(path.predict(frame).ravel()) == {np.inf if sign > 0 else 0}
        assert "warning: 60 of 60 predictions are 0 or infinite" in run(frame, "predict model")[2]
    np.testing.assert_allclose(path.predict(frame / 100), np.exp(path.decision_function(frame / 100)))
    with pytest.warns(UserWarning, match="decision_function"):
        DCCox().fit(frame, times).predict(frame)

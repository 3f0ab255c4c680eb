"""`--prepare` and the flags that go with it, against the same calls from Python."""

import io
import shlex

import numpy as np
import pandas as pd
import pytest

import jaxdca
from jaxdca.cli.main import main
from tests.regression.table.test_preparation import DAYS, RAW, N, y

TABLE = RAW.assign(flag=np.arange(N) % 3 == 0, y=y)
FIT = ["--penalty", "lasso", "--n-lams", "3", "--lam-ratio", "0.05", "--tol", "1e-10"]
OPTIONS = {"penalty": "l1", "n_lams": 3, "lam_ratio": 0.05, "tol": 1e-10}
SAVED = {
    "plain": lambda file: TABLE.to_csv(file, index=False),
    "from R": lambda file: TABLE.assign(flag=TABLE.flag.astype(str).str.upper()).to_csv(file, na_rep="NA"),
    "German": lambda file: TABLE.to_csv(
        file, index=False, sep=";", decimal=",", date_format="%d.%m.%Y", encoding="utf-16"
    ),
    "Parquet": lambda file: TABLE.set_index(DAYS.rename(None)).to_parquet(file),
}


def fitted(tmp_path, write, *flags, command="path"):
    write(tmp_path / "table")
    assert main([command, str(tmp_path / "table"), *FIT, *flags, "--save", str(tmp_path / "model")]) == 0
    return jaxdca.load(tmp_path / "model")


@pytest.mark.parametrize("saved", SAVED)
def test_the_shell_and_python_prepare_alike(saved, tmp_path, capsys):
    model = fitted(tmp_path, SAVED[saved], "--target", "y", "--prepare")
    expected = jaxdca.fit_path(TABLE.drop(columns="y"), y, prepare=True, **OPTIONS)
    assert list(model.feature_names) == list(expected.feature_names)
    assert "name: left out: it looks like an identifier" in capsys.readouterr().out
    np.testing.assert_allclose(model.predict(TABLE), expected.predict(TABLE), atol=1e-6)
    expected.save(tmp_path / "model")
    assert main(["predict", str(tmp_path / "model"), str(tmp_path / "table"), "--lam", str(expected.lams[-1])]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(printed.prediction, expected.predict(TABLE)[:, -1], atol=1e-9)


@pytest.mark.slow
def test_events_groups_strata_and_free_columns(tmp_path, capsys):
    rng = np.random.default_rng(0)
    times = pd.DataFrame({"days": rng.exponential(np.exp(y.mean() - y)), "died": rng.random(N) < 0.7})
    times.loc[7, "days"] = np.nan
    table = TABLE[["size", "sex", "town", "flag"]].assign(ward=np.arange(N) % 20, arm=np.arange(N) % 2)
    how = {"strata": table[["flag", "arm"]], "groups": table.ward, "seed": 4, "penalty_factor": {"sex": 0}}
    with pytest.warns(UserWarning, match="1 row without a target"):
        expected = jaxdca.cross_validate(
            table.iloc[:, :3], times, loss="cox", prepare=True, **how, **OPTIONS | {"penalty": "group-lasso"}
        )
    flags = shlex.split("--loss cox --time days --prepare --strata flag,arm --groups ward --seed 4 --unpenalised sex")
    for event, codes in (
        ("died", ("FALSE", "TRUE")),
        ("died", ("no", "Yes")),
        ("died=2", (1, 2.0)),
        ("died=dead", ("alive", "dead")),
    ):
        whole = table.assign(days=times.days, died=np.array(codes, object)[times.died.astype(int)])
        write = lambda file, whole=whole: whole.to_csv(file, index=False)  # noqa: E731
        cv = fitted(tmp_path, write, *flags, "--event", event, "--penalty", "group-lasso", command="cv")
        np.testing.assert_allclose(cv.scores, expected.scores, rtol=1e-6)
    out, err = capsys.readouterr()
    assert f"ratio {expected.coefficients('1se').ratio['sex=m']:.4g}" in out and "1 row without a target" in err
    assert main(["cv", str(tmp_path / "table"), *flags, "--event", "died"]) == 1
    assert "--event died=VALUE" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("a,y\n1,2\n,3\n4,5\n", "", "line 3, column 'a': the cell is empty; --prepare"),
        ("a,y\nx,2\nz,3\n", "", "or give --prepare"),
        ("a,y\n1,2\n2,3\n3,4\nfour,5\n", "--prepare", "line 5, column 'a': 'four' is not a number"),
        ("a,y\n1/2/2020,2\n1/3/2020,3\n", "--prepare", "ambiguous.*--date-format"),
        ("a,y\n1,NA\n2,\n", "--prepare", "no row with a target"),
        ("a,y\n1,2\n2,3\n", "--missing x", "need --prepare"),
        ("a,y\n1,2\n2,3\n", "--unpenalized y", "is not a feature"),
        ('[{"a": 1, "y": 2}]', "", "this is JSON"),
        ("% iris\n@RELATION iris\n", "", "an ARFF file"),
        ("<stata_dta><header>", "", "a Stata file"),
        ("ARROW1\0\0", "", "a Feather or Arrow file"),
        ("PAR1\x15 and no more", "", "Parquet data is damaged"),
    ],
)
def test_a_refusal_names_the_cause(text, flags, message, tmp_path, capsys):
    (tmp_path / "table").write_text(text)
    assert main(["path", str(tmp_path / "table"), "--target", "y", *flags.split()]) == 1
    assert pd.Series([capsys.readouterr().err]).str.contains(message).all()

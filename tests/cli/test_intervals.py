"""`jaxdca intervals`."""

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file

import jaxdca
from jaxdca.cli.main import main
from tests.textbook import regression

X, y = regression(n=200, p=3, loss="poisson")
TABLE = pd.DataFrame({"a": X[:, 0], "=b, c": X[:, 1], "arm": ["x", "y", "z", "z"] * 50, "site": np.arange(200) % 40})


@pytest.fixture
def source(tmp_path):
    TABLE.assign(y=y).to_csv(tmp_path / "in.csv", index=False)
    return str(tmp_path / "in.csv")


@pytest.mark.parametrize("levels", ["--prepare", "--categorical=arm"])
def test_the_command_reports_what_the_library_does(source, tmp_path, capsys, levels):
    flags = f"--target y --loss poisson --columns arm,a --level 0.9 --groups site --reference arm=x {levels}".split()
    files = ["--output", str(tmp_path / "out.csv"), "--plot", str(tmp_path / "out.png")]
    assert main(["intervals", source, *flags, "--columns", "=b, c", *files]) == 0
    options = {"loss": "poisson", "groups": TABLE.site, "reference": {"arm": "x"}}
    found = jaxdca.intervals(TABLE.drop(columns="site"), y, ["arm", "a", "=b, c"], 0.9, **options)
    assert found.summary() in capsys.readouterr().out
    written = pd.read_csv(tmp_path / "out.csv", index_col="name")
    assert written.index.tolist() == ["arm=y", "arm=z", "a", "'=b, c"]
    np.testing.assert_allclose(written.drop(columns="note"), found.to_frame().drop(columns="note"), rtol=1e-6)
    assert (tmp_path / "out.png").stat().st_size > 1000


def test_columns_are_named_in_any_letter_case_as_in_the_other_flags(source, capsys):
    flags = ["--target", "y", "--drop", "site", "--prepare"]
    printed = []
    for columns, reference in ("arm,a", "arm=y"), ("ARM, A", "Arm=y"):
        assert main(["intervals", source, *flags, "--columns", columns, "--reference", reference]) == 0
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1] and "arm=x" in printed[0]


def test_libsvm_columns_go_by_the_names_that_the_file_gives_them(tmp_path, capsys):
    dump_svmlight_file(X, y, str(tmp_path / "in.svm"), zero_based=False)
    assert main(["intervals", str(tmp_path / "in.svm"), "--output", str(tmp_path / "all.csv")]) == 0
    every = pd.read_csv(tmp_path / "all.csv", dtype={"name": str})
    np.testing.assert_allclose(every.estimate, jaxdca.intervals(X, y).estimate)
    assert main(["intervals", str(tmp_path / "in.svm"), "--columns", every.name[2]]) == 0
    assert capsys.readouterr().out.splitlines()[-2].split()[:2] == [every.name[2], f"{every.estimate[2]:.4g}"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--columns y", "names 'y', but X has 'a'"),
        ("--reference arm", "takes COLUMN=LEVEL"),
        ("--loss hinge", "does not cover the hinge loss"),
        ("--level 95", "level must be above 0 and below 1"),
    ],
)
def test_mistakes_are_named(source, capsys, flags, message):
    assert main(["intervals", source, "--target", "y", "--prepare", *flags.split()]) == 1
    assert message in capsys.readouterr().err

import bz2
import csv
import gzip
import lzma
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

import jaxdca
from bench import data, minima
from jaxdca.cli import output
from jaxdca.cli.main import main
from tests.textbook import regression

X, y = (a.round(2) for a in regression(n=30, p=3))
ROWS = [["size", "âge", "=1+1", "Price"], *np.column_stack([X, y]).astype(str).tolist()]
CLEAN = "".join(",".join(row) + "\n" for row in ROWS)


@pytest.fixture
def run(tmp_path, capsys):
    """Runs the command on some content, and gives its status, what it printed, and the rows that it wrote."""

    def run(content, *options, command="path"):
        source, result = tmp_path / "in", tmp_path / "out.csv"
        source.write_bytes(content.encode() if isinstance(content, str) else content)
        status = main([command, str(source), "--n-lams", "5", "--output", str(result), *options])
        rows = list(csv.reader(result.read_text("utf-8-sig").splitlines())) if result.exists() else None
        return status, "".join(capsys.readouterr()), rows

    return run


def assert_is_the_path(rows):
    path = jaxdca.fit_path(X, y, n_lams=5)
    np.testing.assert_allclose(
        np.array(rows[1:], float), np.column_stack([path.lams, path.intercept, path.coef]), atol=1e-6
    )


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Price list, 2026\n\n" + CLEAN.replace("\n", "\n,,,\n\n"),
        CLEAN.replace(",", " , ").replace("\n", ",\r"),
        CLEAN.replace("Price", "PRICE").replace("-", "\u2212"),
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
    ids=range(11),
)
@pytest.mark.colab
def test_tables_as_people_save_them(run, content):
    status, _, rows = run(content, "--target", "price")
    assert status == 0 and rows[0] == ["lambda", "intercept", "size", "âge", "'=1+1"]
    assert_is_the_path(rows)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("zero_based", [False, True])
def test_libsvm_in_every_form(run, tmp_path, pack, zero_based):
    dump_svmlight_file(X, y, str(tmp_path / "svm"), zero_based=zero_based, comment="a: 1", query_id=np.arange(30))
    status, printed, rows = run(pack((tmp_path / "svm").read_bytes()))
    assert status == 0 and rows[0][2] == ("x0" if zero_based else "x1")
    assert all(
        word in printed for word in ("non-zeros", "objective", "residual", "converged", "5 of 5 lambdas certified in")
    )
    assert_is_the_path(rows)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,y\n1,2,3\n\n4,,6\n", "line 4, column 'b': the cell is empty"),
        ("a,b,y\n1,2,3\n4,5\n", "line 3, column 'y': the cell is empty"),
        ("a,b,y\n1,NA,3\n", "line 2, column 'b': 'NA' is not a number"),
        ("a,b,y\n1,2,3\n1,5,2,3\n", "line 3 has 4 cells"),
        ("a;b;y\n1.234;2;3\n5;6;7\n", "line 2, column 'a': '1.234' is ambiguous; give --decimal"),
        ("a;b;y\n1,5;2,5;3\n5.5;6;7\n", "line 3, column 'a': '5.5' does not use the decimal mark"),
        ("a,a,y\n1,2,3\n", "columns 1 and 2 are both named 'a'"),
        (",a,y\n0,2,3\n", "column 1 has no name"),
        ("a,b,c\n1,2,3\n", "no column is named 'y'; the columns are a, b, c"),
        ("a,b,y\n", "no rows"),
        ("", "empty"),
        (gzip.compress(b"a,y\n1,2\n", mtime=0)[:-6], "damaged"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(run, content, message):
    status, printed, rows = run(content, "--target", "y")
    assert (status, rows) == (1, None) and message in printed and "Traceback" not in printed


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 1:2\n# note\n0 1:nan\n", "line 3: '1:nan'"),
        ("1 1:2\nyes 1:3\n", "line 2: the label 'yes'"),
        ("1,2 1:2\n", "several labels"),
        ("1 2:1 1:1\n", "indices must increase"),
        ("1 1000000000000:1\n", "over the limit"),
        ("1 2000000000:1\n0 1:1\n", "limit of"),
        (CLEAN, "--target"),
    ],
)
def test_a_bad_libsvm_file_is_refused_with_its_line(run, content, message):
    status, printed, rows = run(content)
    assert (status, rows) == (1, None) and message in printed


def test_text_labels_and_dropped_columns(run, tmp_path):
    lines = [f"id{i},{a},{b},{'yes' if i % 3 else 'no'}" for i, (a, b, _) in enumerate(X)]
    table, options = (
        "\n".join(["id,a,b,y", *lines]),
        ("--target", "y", "--drop", "id", "--loss", "logistic", "--penalty", "l1"),
    )
    status, printed, rows = run(table, *options, "--plot", str(tmp_path / "cv.png"), command="cv")
    assert status == 0 and "positive class: yes" in printed and "lam_1se" in printed
    assert rows[0] == ["lambda", "intercept", "a", "b", "cv_mean", "cv_stderr"]
    assert (tmp_path / "cv.png").read_bytes().startswith(b"\x89PNG")
    assert "line 32, column 'y': 'Yes' differs" in run(table + "\nid,1,2,Yes", *options)[1]


def test_a_name_like_a_formula_stays_text_on_a_plot(run, tmp_path):
    assert run(CLEAN.replace("size", "$a_$"), "--target", "price", "--plot", str(tmp_path / "path.svg"))[0] == 0
    assert all(f"<!-- {name} -->" in (tmp_path / "path.svg").read_text() for name in ("=1+1", "$a_$"))


def test_bundled_data_and_the_version(capsys):
    assert main(["path", "--loss", "logistic", "--penalty", "l1-l2"]) == 0
    assert "100 of 100 lambdas certified" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert jaxdca.__version__ in capsys.readouterr().out


@pytest.mark.slow
def test_the_main_job_on_w8a(capsys):
    assert main(["path", str(data.locate("w8a")), "--loss", "logistic", "--penalty", "l1-l2"]) == 0
    assert "100 of 100 lambdas certified" in capsys.readouterr().out


def test_failures_have_a_status_and_no_traceback(run, tmp_path, capsys):
    assert main(["path", str(tmp_path / "absent")]) == 1
    assert "absent: No such file" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="2"):
        main(["path", "--penalty", "l0"])
    assert run(CLEAN, "--target", "price", "--max-iter", "1")[0] == 3
    assert "already uses" in run(CLEAN, "--target", "price", "--output", str(tmp_path / "in"))[1]
    assert (tmp_path / "in").read_text() == CLEAN


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    def rows():
        yield np.ones(1)
        raise KeyboardInterrupt

    (tmp_path / "out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        output.write_table(tmp_path / "out.csv", ["a"], rows())
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out.csv", "old")]


def with_notes(notes, first=False):
    """40 rows, and a column of text with the `notes` in their rows."""
    rows = [["a", "b", "y", "note"]] + [[str(i % 7), str(i % 5), str(i % 4), notes.get(i, "ok")] for i in range(1, 41)]
    return "".join(",".join(row[-1:] + row[:-1] if first else row) + "\n" for row in rows)


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize(
    "more", [{}, {32: '"fine"'}, {35: 'cut at 5"'}, {36: "x" * 100_000, 37: "x" * 100_000}], ids=range(4)
)
def test_a_quote_that_swallows_rows_is_an_error_with_its_line(run, more, first):
    status, printed, rows = run(with_notes({31: '"open'} | more, first), "--target", "y", "--drop", "note")
    assert (status, rows) == (1, None) and "line 32: a cell opens a quote" in printed


@pytest.mark.parametrize("first", [False, True])
def test_a_text_of_several_lines_is_one_cell(run, first):
    notes = {3: '"one, two\nthree, 4, ""five""\n\nsix" ', 9: '5" disk', 40: '"last\nrow"'}
    status, printed, _ = run(with_notes(notes, first), "--target", "y", "--drop", "note")
    assert status == 0 and "40 rows, 2 features" in printed


def labelled(header, row_names=True):
    rows = [[str(i)] * row_names + [*X[i].astype(str), "spam" if y[i] > 1 else "ham"] for i in np.argsort(-y)]
    return "".join(",".join(row) + "\n" for row in [header, *rows])


@pytest.mark.parametrize("names", [['""', '"u"', '"v"', '"w"'], ["", "0", "1", "2"]], ids=["R", "pandas"])
def test_a_label_that_is_also_the_targets_name(run, names):
    options = "--target", "spam", "--loss", "logistic", "--penalty", "l1"
    status, printed, rows = run(labelled([*names, "spam"]), *options, "--drop", "")
    assert status == 0 and "30 rows" in printed and rows[0][2:] == [name.strip('"') for name in names[1:]]
    assert "line 1: column 1 has no name" in run(labelled([*names, "spam"]), *options)[1]
    assert "line 2 has 5 cells, but the header on line 1 has 4" in run(labelled([*names[1:], "spam"]), *options)[1]
    assert "no column is named 'spam'" in run(labelled([*"uvw", "label"], row_names=False), *options)[1]


@pytest.mark.parametrize("place", ["/dev/stdout", "/dev/fd/3", "log"])
def test_output_to_an_open_file_is_appended(tmp_path, place):
    (tmp_path / "log").write_text("before\n")
    code = (
        f"from jaxdca.cli import output; import numpy, pathlib; output.write_table(pathlib.Path('{place}'), ['a'], "
        "numpy.ones((1, 1))); print('after')"
    )
    env = os.environ | {"PYTHONPATH": str(Path(jaxdca.__file__).parents[1])}
    subprocess.run(["sh", "-c", '"$0" -c "$1" >> log 3>&1', sys.executable, code], cwd=tmp_path, env=env, check=True)
    assert (tmp_path / "log").read_text() == "before\na\n1.0\nafter\n"


def test_the_search_can_be_thorough(run):
    X, y = minima.instance(5)
    content = "".join(",".join(map(str, row)) + "\n" for row in [[*"abcdefghijkl", "y"], *np.column_stack([X, y])])
    status, _, rows = run(content, "--target", "y", "--search", "thorough")
    default, thorough = (jaxdca.fit_path(X, y, n_lams=5, search=search).coef for search in ("path", "thorough"))
    assert status == 0 and not np.allclose(default, thorough)
    np.testing.assert_allclose(np.array(rows[1:], float)[:, 2:], thorough, atol=1e-5)

import csv
import io

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file

import jaxdca
from jaxdca.cli.main import main
from tests.textbook import regression

X, y = (a.round(2) for a in regression(p=4))
TABLE = pd.DataFrame(X, columns=["a", "b", "c", "âge"]).assign(site=[1, 2, 3] * 20, y=y)
LABELS = np.array(["=low", "mid", "high"])[np.digitize(y, [0.5, 1.5])]


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    """Runs a command line among the files `name=table`, and gives its status and what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, **tables):
        for name, table in tables.items():
            table.to_csv(f"{name}.csv", index=False)
        return main(line.split()), *capsys.readouterr()

    return run


def test_from_a_table_to_predictions(shell):
    fit = "cv data.csv --target y --categorical site --penalty auto --relax --n-lams 8 --save model --output coefs.csv"
    status, printed, _ = shell(fit, data=TABLE)
    assert status == 0 and "chosen" in printed and "(mfdr)" in printed
    features = TABLE.drop(columns="y").astype({"site": "category"})
    cv, new = jaxdca.cross_validate(features, y, penalty="auto", relax=True, n_lams=8), TABLE.iloc[::-1, ::-1]
    np.testing.assert_allclose(pd.read_csv("coefs.csv").iloc[cv.index_best, 2:-2], cv.coef_at()[0], atol=1e-9)
    cv.save("from-python")
    for model, flag, lam in ("model", "", "best"), ("model", "--lam 1se", "1se"), ("from-python", "--lam 0.1", 0.1):
        assert shell(f"predict {model} new.csv --keep id --output out.csv {flag}", new=new.assign(id="é"))[0] == 0
        assert (found := pd.read_csv("out.csv")).columns.tolist() == ["id", "prediction"] and found["id"][0] == "é"
        np.testing.assert_allclose(found["prediction"], cv.predict(features[::-1], lam=lam), atol=1e-9)


@pytest.mark.parametrize(("loss", "labels"), [("logistic", 2 * (y > 1) - 1), ("multinomial", LABELS)])
def test_classes_get_their_probabilities_and_then_the_label(shell, loss, labels):
    table = TABLE.assign(y=labels)
    shell(f"path data.csv --target y --loss {loss} --penalty l1 --n-lams 5 --save model", data=table)
    header, *rows = csv.reader(io.StringIO(shell("predict model data.csv --lam 0.05")[1]))
    path, classes = jaxdca.load("model"), np.unique(labels)
    assert header == [*(f"probability:{label}" for label in classes), "prediction"]
    chances = np.array([row[:-1] for row in rows], float)
    np.testing.assert_allclose(chances[:, -1], path.predict(table, lam=0.05).reshape(60, -1)[:, -1])
    assert [row[-1] for row in rows] == [str(label).replace("=", "'=") for label in classes[chances.argmax(axis=1)]]


def test_the_offsets_column_is_remembered_and_one_feature_will_do(shell):
    table = TABLE[["a", "b", "y"]]
    shell("cv data.csv --target y --offset b --n-lams 5 --save model", data=table)
    cv = jaxdca.load("model")
    for flag, new, offset in ("", table, table["b"]), ("--offset y", table, y), ("--no-offset", table[["a"]], 0.0):
        found = np.array(shell(f"predict model new.csv {flag}", new=new)[1].split()[1:], float)
        np.testing.assert_allclose(found, cv.predict(table, offset))


def test_a_libsvm_file_may_lack_indices_or_have_more(shell):
    dump_svmlight_file(X, y, "data.svm", zero_based=False)
    shell("cv data.svm --n-lams 5 --save model")
    for rows in X[:, :2], np.hstack([X, X]):
        dump_svmlight_file(rows, y, "new.svm", zero_based=False)
        expected = jaxdca.load("model").predict(np.pad(rows, ((0, 0), (0, 4)))[:, :4])
        np.testing.assert_allclose(np.array(shell("predict model new.svm")[1].split()[1:], float), expected)


@pytest.mark.parametrize(
    ("line", "new", "message"),
    [
        ("model new.csv", TABLE.drop(columns="c"), "no column is named 'c'"),
        ("model new.csv", TABLE.drop(columns="a"), "no column is named 'a'"),
        ("model new.csv", TABLE.assign(b=[1, None] * 30), "line 3, column 'b': the cell is empty"),
        ("model new.csv", TABLE.assign(site=[1, 7] * 30), "line 3, column 'site': '7' is a level that the fit has not"),
        ("model new.csv --lam 1e-9", TABLE, "outside the path"),
        ("path new.csv", TABLE, "give --lam a number"),
        ("offset new.csv", TABLE, "name its column with --offset"),
        ("new.csv model", TABLE, "new.csv is not a model"),
        ("missing new.csv", TABLE, "missing: No such file"),
        ("model new.csv --output model", TABLE, "already uses that file"),
    ],
)
def test_faults_are_named_and_nothing_is_written(shell, tmp_path, line, new, message):
    features = TABLE.drop(columns="y").astype({"site": "category"})
    jaxdca.cross_validate(features, y, n_lams=4).save("model")
    jaxdca.fit_path(features, y, n_lams=4).save("path")
    jaxdca.fit_path(features, y, lams=0.1, offset=y / 2).save("offset")
    status, printed, error = shell(f"predict --output out.csv {line}", new=new)
    assert (status, printed) == (1, "") and message in error and not (tmp_path / "out.csv").exists()


def test_old_abbreviations_hold_beside_max_nonzero(shell):
    status, printed, _ = shell("path data.csv --target y --max 500 --max-nonzero 1 --penalty l1", data=TABLE)
    assert status == 0 and "(mfdr) stays within 0.1" in printed and "of 100 lambdas" not in printed
    assert shell("path data.csv --target y --m 1 --penalty l1")[0] == 3

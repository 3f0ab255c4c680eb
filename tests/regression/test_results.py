import pickle
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxdca import cross_validate, fit_path
from tests.textbook import regression

X, y = regression()
NAMES = ["_under", "$x^$", "=1+1", *"abcdefghi"]


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close(figure)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_column_names_reach_tables_and_plots(frame, ax):
    table = frame(dict(zip(NAMES, X.T, strict=True)))
    path = pickle.loads(pickle.dumps(fit_path(table, y, n_lams=20)))
    assert path.to_frame().columns.tolist() == ["lambda", "intercept", *NAMES]
    np.testing.assert_array_equal(path.to_frame()[NAMES], path.coef)
    assert path.plot(ax, n_labels=3) is ax
    assert {text.get_text() for text in ax.get_legend().get_texts()} == set(NAMES[:3])
    with pytest.raises(ValueError, match="column 0 of X is 'i'"):
        path.predict(table[NAMES[::-1]])


def test_summaries_are_short(ax):
    cv = cross_validate(X, y)
    assert "100 converged" in repr(cv.path) and len(repr(cv.path)) < 120 and len(repr(cv)) < 120
    assert len(cv.path.summary().splitlines()) == 13 and len(cv.path.summary(None).splitlines()) == 101
    assert "lam_best" in cv.summary() and "lam_1se" in cv.summary() and cv.to_frame().shape == (100, 4)
    assert cv.plot(ax) is ax
    assert [line.get_xdata()[0] for line in ax.lines[-2:]] == [cv.lam_best, cv.lam_1se]


def test_multinomial_results(ax):
    X, y = regression(p=8, loss="multinomial")
    path = fit_path(X, np.array(["a", "b", "c"])[y], loss="multinomial", penalty="l1", n_lams=5)
    assert path.coef.shape == (5, 8, 3) and path.to_frame()["x1:c"].tolist() == path.coef[:, 1, 2].tolist()
    np.testing.assert_allclose(path.predict(X).sum(axis=2), 1)
    assert path.plot(ax) is ax


def test_the_bar_shows_when_asked_and_is_silent_otherwise(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    fit_path(X, y)
    assert capsys.readouterr() == ("", "")
    fit_path(X, y, progress=True)
    assert "/100" in capsys.readouterr().err

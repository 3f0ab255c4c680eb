import pickle
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxdca import SeparationWarning, cross_validate, fit_path, penalties
from tests.textbook import regression

pytestmark = pytest.mark.colab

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
    np.testing.assert_allclose(path.predict(table[NAMES[::-1]]), path.predict(X), atol=1e-12)


@pytest.mark.parametrize("standardize", [True, False])
def test_a_standardised_plot_shows_the_effect_of_one_deviation(standardize, ax):
    uneven = X * np.geomspace(1e-2, 1e2, X.shape[1])
    path = fit_path(uneven, y, n_lams=20, standardize=standardize)
    path.plot(ax, n_labels=1, standardize=True)
    effects = path.coef * uneven.std(axis=0)
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), effects[:, abs(effects).mean(axis=0).argmax()])
    assert ax.get_ylabel() == "standardised coefficient"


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


def test_predicting_without_the_offset_of_the_fit_warns():
    exposure = np.log(np.random.default_rng(0).uniform(500, 2000, 60))
    counts = np.random.default_rng(1).poisson(np.exp(exposure - 4))
    path = fit_path(X, counts, loss="poisson", offset=exposure, n_lams=2)
    for method in path.predict, path.decision_function:
        with pytest.warns(UserWarning, match="fitted with an offset") as caught:
            method(X)
        assert caught[0].filename == __file__
    np.testing.assert_allclose(path.predict(X, exposure).mean(axis=0), counts.mean(), rtol=1e-5)
    np.testing.assert_allclose(path.predict(X, 0.0)[:, 0], counts.sum() / np.exp(exposure).sum(), rtol=1e-5)
    assert fit_path(X, y, offset=2.0, n_lams=1).intercept == pytest.approx(y.mean() - 2)
    assert fit_path(X, y, offset=0.0, n_lams=1).predict(X) == pytest.approx(y.mean())


def three_effects(n, p, seed, size=2.0, count=3):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    return X, size * X[:, :count].sum(axis=1) + rng.standard_normal(n)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("penalty", ["mcp", "l1"])
def test_a_saturated_fit_wins_no_criterion(penalty, seed):
    X, y = three_effects(60, 300, seed)
    path = fit_path(X, y, penalty=penalty, lam_ratio=1e-3)
    assert path.n_nonzero[-1] > 30 and 3 <= path.n_nonzero[np.argmin(path.ebic())] <= (4 if penalty == "mcp" else 8)
    for criterion in path.aic(), path.bic():
        assert np.mean((path.predict(X)[:, np.argmin(criterion)] - y) ** 2) > 0.1 and np.isinf(criterion[-1])


def test_a_large_model_that_the_data_supports_is_not_saturated():
    path = fit_path(*three_effects(200, 600, 0, count=48), penalty=penalties.MCP(gamma=6), lam_ratio=0.005)
    assert np.flatnonzero(path.coef[np.argmin(path.ebic())])[:48].tolist() == list(range(48))


def test_a_fit_that_separates_the_classes_wins_no_criterion():
    X, y = three_effects(60, 300, 0, size=1.0)
    with pytest.warns(SeparationWarning):
        path = fit_path(X, y > 0, loss="logistic")
    errors = np.sum((path.predict(X) > 0.5) != (y > 0)[:, None], axis=0)
    assert errors[-1] == 0 and all(errors[np.argmin(each)] > 0 for each in (path.aic(), path.bic(), path.ebic()))
    with pytest.warns(UserWarning, match="every fit of this path is saturated"):
        fit_path(X, y, penalty="l1", lams=[5e-3, 3e-3]).aic()


def test_only_whole_weights_change_the_sample_size_of_a_criterion():
    path, weights = fit_path(X, y, n_lams=10), np.random.default_rng(0).random(60)
    np.testing.assert_allclose(fit_path(X, y, n_lams=10, sample_weight=np.full(60, 1 / 60)).ebic(), path.ebic())
    small, large = (fit_path(X, y, n_lams=10, sample_weight=unit * weights) for unit in (1e-3, 1e3))
    np.testing.assert_allclose(small.bic(), large.bic())

"""The chosen model as a table, its held-out predictions and scores, what users type, and the plots."""

import collections
import pickle
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss, mean_tweedie_deviance, roc_auc_score

import jaxdca
from jaxdca import cross_validate, fit_path
from tests.textbook import mean_loss, regression

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"a": RNG.normal(size=150), "noise": RNG.normal(size=150), "site": RNG.choice(list("xyyz"), 150)})
y = RNG.poisson(np.exp(0.5 * TABLE.a + (TABLE.site == "x")))
GRID = {"penalty": "l1", "lams": [0.5, 0.2], "tol": 1e-9}
pytestmark = pytest.mark.filterwarnings("ignore:the grid ends too soon")


@pytest.mark.parametrize("prepare", [False, True])
def test_the_table_lists_the_non_zeros_and_reads_levels_against_a_reference(prepare):
    path = fit_path(TABLE, y, loss="poisson", prepare=prepare, **GRID)
    table = path.coefficients(0.2)
    assert list(table.index) == ["a", "site=x"] and list(table) == ["coefficient", "ratio"]
    np.testing.assert_allclose(table, np.column_stack([path.coef[1, [0, 2]], np.exp(path.coef[1, [0, 2]])]))
    means = path.predict(pd.DataFrame({"a": 0, "noise": 0, "site": list("xyz")}), lam=0.2)
    for reference, base in (True, 1), ({"site": "x"}, 0):
        table = path.coefficients(0.2, intercept=True, reference=reference)
        np.testing.assert_allclose(table.ratio.drop("a"), [means[base], *means / means[base]])
        assert table.rows[2:].tolist() == TABLE.site.value_counts().sort_index().tolist()
    for reference, message in ({"site": "w"}, "no level 'w'"), ({"a": 1}, "the columns with levels are 'site'"):
        with pytest.raises(ValueError, match=message):
            path.coefficients(0.2, reference=reference)


def test_several_outputs_have_a_line_each_and_no_ratio():
    X, Y = regression(loss="outputs")
    cv = cross_validate(X, Y, **GRID)
    coef = cv.coef_at("1se")[0]
    table = cv.coefficients("1se")
    assert list(table) == ["coefficient"] and table.coefficient.tolist() == coef[coef != 0].tolist()
    assert table.index[0] == "x0:y0" and cv.held_out_predictions().shape == Y.shape


@pytest.mark.parametrize("relax", [False, True])
def test_held_out_predictions_are_those_of_the_folds(relax, tmp_path):
    folds, offset = np.arange(150) % 3 - 1, RNG.random(150)
    options = {"loss": "poisson", "relax": relax, **GRID, "lams": [0.2, 0.5]}
    cv = cross_validate(TABLE, y, cv=folds, offset=offset, **options)
    fold = fit_path(TABLE[folds != 1], y[folds != 1], offset=offset[folds != 1], **options)
    held = TABLE[folds == 1], offset[folds == 1]
    u = fold.decision_function(*held, lam=0.5)
    u = (1 - cv.blend) * u + cv.blend * fold.relaxed.decision_function(*held, lam=0.5) if relax else u
    np.testing.assert_allclose(cv.held_out_predictions(0.5)[folds == 1], np.exp(u), rtol=1e-6)
    assert np.array_equal(np.isnan(cv.held_out_predictions()), folds == -1) and bool(cv.blend) == relax
    cv.save(tmp_path / "model")
    for stored in jaxdca.load(tmp_path / "model"), pickle.loads(pickle.dumps(cv)):
        with pytest.raises(ValueError, match="not stored"):
            stored.held_out_predictions()


def test_the_seed_chooses_the_folds():
    first, again, other = (cross_validate(TABLE, y, **seed, **GRID).scores for seed in ({}, {"seed": 0}, {"seed": 1}))
    assert np.array_equal(first, again) and not np.allclose(first, other)
    with pytest.raises(ValueError, match="seed must be"):
        cross_validate(TABLE, y, seed=-1)


def test_the_score_of_new_rows(tmp_path):
    new, weights = TABLE[100:], np.arange(50) % 3
    cv = cross_validate(TABLE[:100], y[:100], loss="tweedie", tweedie_power=1.2, **GRID)
    cv.save(tmp_path / "model")
    expected = mean_tweedie_deviance(y[100:], cv.predict(new), sample_weight=weights, power=1.2)
    for model in cv, jaxdca.load(tmp_path / "model"):
        assert model.score(new, y[100:], weights) == pytest.approx(expected)
    labels = np.where(y > 1, "many", "few")
    options = {"loss": "logistic", **GRID, "lams": [0.1, 0.05]}
    cv = cross_validate(TABLE, labels, **options)
    many = TABLE[y > 1]
    assert cv.score(many, labels[y > 1]) == pytest.approx(2 * log_loss(y[y > 1] > 1, cv.predict(many), labels=[0, 1]))
    cv = cross_validate(TABLE, labels, scoring="auc", **options)
    assert cv.score(new, labels[100:]) == pytest.approx(roc_auc_score(y[100:] > 1, cv.predict(new)))
    cv = cross_validate(TABLE, y, scoring=lambda model, X, y: -np.max(abs(model.predict(X) - y)), **GRID)
    assert cv.score(new, y[100:]) == pytest.approx(-np.max(abs(cv.predict(new) - y[100:])))
    with pytest.raises(ValueError, match="not stored"):
        pickle.loads(pickle.dumps(cv)).score(new, y[100:])


def test_cox_with_two_columns_of_strata():
    X, times = regression(n=90, loss="cox")
    strata = pd.DataFrame({"sex": np.resize(["f", "m"], 90), "arm": np.arange(90) % 3})
    joined = strata.sex + "," + strata.arm.astype(str)
    cv, expected = (cross_validate(X, times, loss="cox", strata=each, **GRID) for each in (strata, joined))
    np.testing.assert_array_equal(cv.survival(X, [2], strata=strata), expected.survival(X, [2], strata=joined))
    deviance = 2 * mean_loss("cox", cv.decision_function(X), times, np.ones(90), joined)[0]
    assert cv.score(X, times, strata=strata) == pytest.approx(deviance)
    assert list(cv.coefficients(intercept=True)) == ["coefficient", "ratio"]


def test_what_users_type():
    def coef(**options):
        return fit_path(TABLE, y, **GRID | options).coef

    pairs = [
        ({"penalty": "lasso"}, {}),
        ({"penalty": "ridge"}, {"l1_ratio": 0}),
        ({"penalty": "group-lasso"}, {"penalty": jaxdca.penalties.GroupLasso()}),
        ({"penalty_factor": {"noise": 0}}, {"penalty_factor": [1, 0, 1]}),
        ({"penalty_factor": collections.defaultdict(lambda: 2, {"site=x": 0})}, {"penalty_factor": [2, 2, 0, 2, 2]}),
        ({"bounds": (None, {"a": 0.1})}, {"bounds": (None, [0.1, np.inf, np.inf])}),
        ({"bounds": {"a": (None, 0.1), "noise": (0.5, 1)}}, {"bounds": ([-np.inf, 0.5, -np.inf], [0.1, 1, np.inf])}),
    ]
    for typed, meant in pairs:
        np.testing.assert_array_equal(coef(**typed), coef(**meant))
    with pytest.raises(ValueError, match="'b' is not among them"):
        coef(penalty_factor={"b": 0})


def test_the_plots_can_be_read():
    X = pd.DataFrame(RNG.normal(size=(80, 24))).add_prefix("a long name of the kind that surveys give to question ")
    cv = cross_validate(X, X.iloc[:, :20].sum(axis=1), penalty="l1", n_lams=30, lam_ratio=1e-3)
    runs_off = np.where(np.arange(30) > 26, 1e9, 1)
    ax = replace(cv, mean=cv.mean * runs_off, stderr=cv.stderr * runs_off, index_best=26).plot()
    low, high = ax.get_ylim()
    assert low < cv.mean[26] < cv.mean[0] < high < 3 * cv.mean[0]
    for each in ax, cv.path.plot(n_labels=20):
        each.figure.canvas.draw()
        legend = each.get_legend()
        assert each.figure.bbox.count_contains(legend.get_window_extent().corners()) == 4
        assert each.get_window_extent().width > 0.4 * each.figure.bbox.width
        for texts in legend.get_texts(), each.get_xticklabels():
            boxes = [text.get_window_extent() for text in texts]
            assert not any(box.count_overlaps(boxes[i + 1 :]) for i, box in enumerate(boxes))
    plt.close("all")

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest

from jaxdca import ConvergenceWarning, cross_validate, fit_path, penalties
from jaxdca.regression.host.covariance import Sums
from jaxdca.regression.selection.candidates import read_candidates
from jaxdca.regression.table.options import Options
from jaxdca.sklearn import DCClassifierCV, DCRegressor
from tests.textbook import regression

X, y = regression()


@pytest.mark.parametrize("route", ["host", pytest.param("device", marks=pytest.mark.slow)])
@pytest.mark.parametrize("scoring", [None, "r2"])
def test_each_candidate_scores_as_it_would_alone_and_the_best_wins(route, scoring):
    given, options = ["l1", penalties.MCP(gamma=5)], {"n_lams": 8, "scoring": scoring, "route": route}
    cv = cross_validate(X, y, penalty=given, l1_ratio=np.array([0.5, 1]), **options)
    alone = [cross_validate(X, y, penalty=p, l1_ratio=ratio, **options) for p in given for ratio in (0.5, 1)]
    np.testing.assert_allclose([each.scores for each in cv.candidates], [each.scores for each in alone], 1e-12)
    best = (np.argmax if scoring else np.argmin)([each.mean[each.index_best] for each in alone])
    assert (cv.penalty, cv.l1_ratio, cv.lam_1se) == (given[best // 2], (0.5, 1)[best % 2], alone[best].lam_1se)
    assert cv.comparison()["chosen"].tolist() == [i == best for i in range(4)] and not alone[0].candidates
    np.testing.assert_array_equal(cv.predict(X), alone[best].predict(X))


def test_the_table_and_the_plot_show_all():
    cv = cross_validate(X, y, penalty=["l1", "mcp", penalties.MCP(gamma=5)], n_lams=8)
    names, lines = ["l1", "mcp", "MCP(gamma=5)"], cv.summary().splitlines()
    assert [line.split()[0] for line in lines[1:4]] == cv.comparison()["penalty"].tolist() == names
    assert sum(line.endswith("chosen") for line in lines) == 1
    assert set(names) <= {text.get_text().split()[0] for text in cv.plot().get_legend().get_texts()}
    plt.close("all")


def test_the_rows_are_read_once_for_all_candidates(monkeypatch):
    rows, of = [], Sums.of
    monkeypatch.setattr(Sums, "of", lambda X, *rest: rows.append(len(X)) or of(X, *rest))
    cross_validate(X, y, penalty=["l1", "mcp"], l1_ratio=[0.9, 1], n_lams=8)
    assert rows == [60] + [12] * 5


def test_a_splitter_that_can_be_read_only_once_serves_all():
    splits = ((np.flatnonzero(np.arange(60) % 3 != k), np.arange(k, 60, 3)) for k in range(3))
    first, second = cross_validate(X, y, penalty=["l1", "l1"], cv=splits, n_lams=8).candidates
    assert first.scores.shape == (3, 8) and np.array_equal(first.scores, second.scores)


@pytest.mark.slow
def test_auto_leaves_the_lasso_only_for_a_clear_gain():
    choices = []
    for seed, noise in enumerate([0, 0, 1, 1, 2, 2, 4, 4]):
        X, y = regression(seed, p=40)
        cv = cross_validate(X, y + noise * np.random.default_rng(seed).normal(size=60), penalty="auto", n_lams=20)
        lasso, *others = (each.scores[:, each.index_best] for each in cv.candidates)
        gain = lasso - min(others, key=np.mean)
        choices.append((gain.mean() > 0, cv.penalty != "l1"))
        assert choices[-1][1] == (gain.mean() > gain.std(ddof=1) / np.sqrt(5))
    assert {(True, True), (True, False)} <= set(choices)


def test_autos_concavity_follows_the_curvature_of_the_loss():
    def gammas(X, y, **options):
        return [each.penalty.gamma for each in read_candidates(X, y, Options(penalty="auto", **options))[1:]]

    unit, half = X / X.std(axis=0), np.arange(60) % 2
    assert gammas(X, y) == [8, 3.7] and gammas(X, half, loss="logistic") == [120, 12]
    assert gammas(X, half, loss="poisson") == gammas(X, np.column_stack([1 + abs(y), half]), loss="cox") == [60, 6.4]
    assert gammas(unit / 10, y, standardize=False) == [800, 271] and gammas(100 * unit, y, standardize=False) == [
        1.5,
        2.5,
    ]


def test_an_estimator_reports_the_winner():
    X, y = regression(loss="logistic")
    model = DCClassifierCV(10, penalty="auto", l1_ratio=[0.5, 1.0], cv=3).fit(X, y)
    assert len(model.cv_.candidates) == 6
    again = fit_path(X, y, loss="logistic", penalty=model.penalty_, l1_ratio=model.l1_ratio_, lams=model.alphas_)
    np.testing.assert_allclose(model.coef_[0], again.coef_at(model.alpha_)[0], atol=1e-5)


def test_a_losers_failure_to_converge_is_told():
    with pytest.warns(ConvergenceWarning) as caught:
        cross_validate(X, y, penalty=["l1", "mcp"], n_lams=8, max_iter=1)
    assert len(caught) == 2 and str(caught[1].message).startswith("with the candidate")


def test_a_penalty_that_pickle_cannot_take_leaves_its_description():
    class Mine(penalties.L1):
        pass

    cv = cross_validate(X, y, penalty=Mine(), n_lams=3)
    assert isinstance(cv.penalty, Mine) and pickle.loads(pickle.dumps(cv)).penalty == "Mine()"


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (cross_validate, {"penalty": []}, "penalty is an empty list"),
        (cross_validate, {"penalty": ["l1", "auto"]}, "cannot be one in a list"),
        (cross_validate, {"penalty": ["l1", "l0"]}, "unknown penalty 'l0'"),
        (cross_validate, {"l1_ratio": [1, 2]}, "between 0 and 1"),
        (cross_validate, {"relax": 0.5}, "True or False"),
        (fit_path, {"penalty": "auto"}, "use cross_validate"),
        (fit_path, {"l1_ratio": [0.5, 1]}, "choose among several"),
        (lambda X, y, **options: DCRegressor(**options).fit(X, y), {"penalty": ["l1"]}, "a CV estimator"),
    ],
)
def test_bad_choices_are_named(call, options, message):
    with pytest.raises(ValueError, match=message):
        call(X, y, **options)

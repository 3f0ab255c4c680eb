import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.model_selection import GridSearchCV

from bench import agreement
from jaxdca import SeparationWarning, cross_validate, fit_path
from jaxdca.problem.losses.times import Times
from jaxdca.regression.selection.concordance import concordance
from jaxdca.sklearn import DCCox, DCCoxCV, DCRegressor
from jaxdca.solver.newton import settings
from tests.textbook import assert_certified, mean_loss, regression, risk_sets

X, y = regression(n=80, p=6, loss="cox")
RNG = np.random.default_rng(0)
LATE = np.column_stack([np.floor(y[:, 0] * RNG.random(80)), y])
ALL = {"sample_weight": RNG.integers(0, 4, 80) / 2, "strata": RNG.choice(["a", "b"], 80), "offset": RNG.random(80)}
LASSO = {"loss": "cox", "penalty": "l1", "n_lams": 4, "lam_ratio": 0.05}

# The first two coefficients by `coxph` of R's survival package. `python -m bench.agreement` compares them all.
COXPH = {
    ("veteran", "efron", False): [-0.03441075012, -0.003815682415],
    ("veteran", "breslow", True): [-0.03690908324, -0.01591913412],
    ("lung", "efron", True): [0.01684474384, 0.5534516705],
    ("stanford_heart", "efron", True): [0.03314176044, -0.1564307053],
}


@pytest.mark.parametrize("case", COXPH, ids=str)
def test_unpenalised_fits_of_real_data_match_coxph(case):
    frame, times, options = agreement.survival_case(*case)
    path = fit_path(frame, times, loss="cox", penalty="l1", lams=[0], tol=1e-10, **options)
    np.testing.assert_allclose(path.coef[0, :2], COXPH[case], rtol=1e-7)


@pytest.mark.parametrize(
    ("route", "form", "penalty"),
    [
        ("host", np.asarray, "l1"),
        ("host", scipy.sparse.csr_array, "mcp"),
        pytest.param("device", np.asarray, "scad", marks=pytest.mark.slow),
    ],
)
def test_paths_with_late_entry_strata_weights_and_offsets(route, form, penalty):
    options, far = LASSO | ALL | {"penalty": penalty}, X + [2000, 0, 0, 0, 0, 0]
    path = fit_path(form(far), LATE, route=route, **options)
    assert_certified(path, far, LATE, **options)
    assert path.n_nonzero[0] == 0 and not path.intercept.any()
    np.testing.assert_allclose(path.predict(X, offset=0.0), np.exp(X @ path.coef.T))


@pytest.mark.slow
def test_a_large_support_is_solved_with_the_columns_themselves(monkeypatch):
    monkeypatch.setattr(settings, "LARGEST_SET", 32)
    monkeypatch.setattr(settings, "RENEWED_GRAM", 1e9)
    X, y = regression(n=150, p=120, loss="cox")
    path = fit_path(scipy.sparse.csr_array(X), y, **LASSO)
    assert_certified(path, X, y, **LASSO)
    assert path.n_nonzero[-1] > 32


def test_survival_curves_sum_the_hazard_over_the_risk_sets():
    options, times = LASSO | ALL, np.array([5, 0, 1, 2.5, 1e6])
    path = pickle.loads(pickle.dumps(fit_path(X, LATE, **options)))
    risk, hazards = np.exp(X @ path.coef[-1] + ALL["offset"]), np.zeros((80, 5))
    for i, count, shares in risk_sets(LATE, ALL["sample_weight"], ALL["strata"]):
        hazards += np.outer(ALL["strata"] == ALL["strata"][i], times >= y[i, 0]) * count / (shares @ risk)
    found = path.survival(X, times, strata=ALL["strata"], offset=ALL["offset"])
    np.testing.assert_allclose(found[:, -1], np.exp(-risk[:, None] * hazards), rtol=1e-9)
    shifted = fit_path(X + 1e4, LATE, **options).survival(X + 1e4, times, strata=ALL["strata"], offset=ALL["offset"])
    np.testing.assert_allclose(shifted, found, atol=1e-5)
    for strata, message in (None, "pass strata="), ("c", "label 'c'"):
        with pytest.raises(ValueError, match=message):
            path.survival(X, times, strata=strata, offset=0.0)
    with pytest.raises(ValueError, match="need the Cox loss"):
        fit_path(X, y[:, 0], penalty="l1", n_lams=2).survival(X, times)


def pairs(y, w, strata, u):
    start, stop, died = y.T
    outlives = (stop[None] > stop[:, None]) | ((stop[None] == stop[:, None]) & (died[None] == 0))
    weights = np.outer(w * died, w) * outlives * (start[None] < stop[:, None]) * (strata[None] == strata[:, None])
    return np.sum(weights * (1 + np.sign(u[:, None] - u[None])) / 2) / weights.sum()


def test_concordance_counts_every_pair():
    u, codes = np.column_stack([X, X.round(), 0 * X]), 1 * (ALL["strata"] == "a")
    expected = [pairs(LATE, ALL["sample_weight"], codes, each) for each in u.T]
    np.testing.assert_allclose(concordance(Times.read(LATE, "y"), codes, ALL["sample_weight"], u), expected)


@pytest.mark.slow
def test_both_scores_of_a_fold():
    folds, w = np.arange(80) % 3, ALL["sample_weight"]
    options = {"loss": "cox", "penalty": "l1", "lams": [0.2, 0.05, 0.0], "tol": 1e-9} | ALL
    train, test = w * (folds != 1), folds == 1
    u = fit_path(X, LATE, **options | {"sample_weight": train}).decision_function(X, ALL["offset"])
    totals = [[each.sum() * mean_loss("cox", v, LATE, each, ALL["strata"])[0] for v in u.T] for each in (w, train)]
    expected = {
        "deviance": 2 * np.subtract(*totals) / w[test].sum(),
        "concordance": [pairs(LATE[test], w[test], ALL["strata"][test], v) for v in u[test].T],
    }
    for scoring, scores in expected.items():
        np.testing.assert_allclose(
            cross_validate(X, LATE, cv=folds, scoring=scoring, **options).scores[1], scores, 1e-6
        )
    with pytest.raises(ValueError, match="choose from deviance, concordance"):
        cross_validate(X, y, loss="cox", scoring="mse")


def test_rare_events_are_spread_over_the_folds():
    rare, seen = np.column_stack([y[:, 0], np.arange(80) < 10]), []
    cross_validate(
        X, rare, loss="cox", penalty="l1", lams=[9.0], scoring=lambda _, X, y: seen.append(y[:, 1].sum()) or 0
    )
    assert seen == [2] * 5


@pytest.mark.slow
def test_a_column_that_orders_the_times_is_reported_as_separation():
    with pytest.warns(SeparationWarning):
        fit_path(np.column_stack([X, y[:, 0] <= 3]), y, loss="cox", n_lams=5)


def test_every_form_of_y_and_labelled_strata():
    path, frame = fit_path(X, y, strata=ALL["strata"], **LASSO), pd.DataFrame(X, index=np.arange(80) + 7)
    structured = np.array(list(zip(y[:, 1], y[:, 0], strict=True)), [("dead", bool), ("days", float)])
    table = pd.DataFrame({"days": y[:, 0], "dead": y[:, 1] > 0}, index=frame.index)
    for times in structured, table[::-1], y.tolist():
        other = fit_path(frame, times, strata=pd.Series(ALL["strata"], frame.index)[::-1], **LASSO)
        np.testing.assert_allclose(other.coef, path.coef, atol=1e-9)
    with pytest.raises(ValueError, match="no events in rows of positive weight"):
        fit_path(X, y, sample_weight=1 - y[:, 1], **LASSO)
    with pytest.raises(ValueError, match="strata are for the Cox loss"):
        fit_path(X, y[:, 0], strata=ALL["strata"])


def test_the_estimators():
    options = {"penalty": "l1", "tol": 1e-9}
    model, path = DCCox(0.05, **options).fit(X, LATE, **ALL), fit_path(X, LATE, loss="cox", lams=0.05, **options, **ALL)
    new = {name: ALL[name] for name in ("strata", "offset")}
    np.testing.assert_allclose(model.predict(X, ALL["offset"]), path.predict(X, ALL["offset"])[:, 0])
    np.testing.assert_allclose(model.survival(X, [1, 4], **new), path.survival(X, [1, 4], **new)[:, 0])
    expected = pairs(LATE, ALL["sample_weight"], ALL["strata"], X @ model.coef_ + ALL["offset"])
    assert model.score(X, LATE, **ALL) == pytest.approx(expected)

    chosen, cv = DCCoxCV(8, **options).fit(X, y), cross_validate(X, y, loss="cox", n_lams=8, **options)
    np.testing.assert_allclose(chosen.survival(X, 3), cv.path.survival(X, 3)[:, cv.index_best])
    assert GridSearchCV(DCCox(**options), {"alpha": [9, 0.05]}, cv=2).fit(X, y).best_params_ == {"alpha": 0.05}
    with pytest.raises(ValueError, match="use DCCox"):
        DCRegressor(loss="cox").fit(X, y)


@pytest.mark.parametrize("strata", [None, np.arange(60) % 2], ids=["plain", "strata"])
def test_a_scorer_is_shown_what_the_estimator_of_each_fold_would_say(strata):
    (X, times), folds = regression(loss="cox"), np.arange(60) // 20
    y = np.rec.fromarrays([times[:, 1] == 1, times[:, 0]], names="event,time")
    options = {"penalty": "l1", "tol": 1e-9}

    def by_curves(model, X, y, **given):
        return np.mean((model.survival(X, [3], **given)[:, 0] - (y["time"] > 3)) ** 2)

    def by_functions(model, X, y):
        return np.mean(
            [
                (curve(3) - (time > 3)) ** 2
                for curve, time in zip(model.predict_survival_function(X), y["time"], strict=True)
            ]
        )

    def by_ranks(model, X, y, **given):
        return model.score(X, y, **given)

    for scoring, twin in (by_curves, by_curves), (by_functions, by_curves), (by_ranks, by_ranks):
        found = DCCoxCV([0.1], cv=folds, scoring=scoring, **options).fit(X, y, strata=strata).cv_.scores[:, 0]
        for k, held in enumerate(folds == k for k in range(3)):
            train, test = ({} if strata is None else {"strata": strata[rows]} for rows in (~held, held))
            model = DCCox(0.1, **options).fit(X[~held], y[~held], **train)
            assert found[k] == pytest.approx(twin(model, X[held], y[held], **test), rel=1e-6)

import json
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.stats import norm

from bench import data
from bench.discoveries import by_mfdr
from jaxdca import cross_validate, fit_path, penalties
from jaxdca.regression.results import held
from tests.textbook import needs, regression, risk_sets, row_loss


@pytest.mark.parametrize("case", range(3))
def test_the_rates_are_those_of_ncvreg(case):
    reference = json.loads(data.locate("reference/mfdr/ncvreg.json").read_text())[case]
    penalty = "l1" if reference["penalty"] == "l1" else penalties.MCP(gamma=reference["gamma"])
    options = {"loss": reference["loss"], "penalty": penalty, "lams": reference["lams"], "tol": 1e-10}
    np.testing.assert_allclose(fit_path(*data.load(reference["data"]), **options).mfdr(), reference["mfdr"], 1e-5, 1e-9)


def curvature(loss, u, y):
    if loss == "cox":  # each row's expected events
        sets = [(count, shares * np.exp(u)) for _, count, shares in risk_sets(y, np.ones(len(y)))]
        return sum(count * risks / risks.sum() for count, risks in sets)
    return (row_loss(loss, u + 1e-5, y)[1] - row_loss(loss, u - 1e-5, y)[1]) / 2e-5


@pytest.mark.first_is_quick
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "negative-binomial", "cox"])
def test_the_formula_with_factors_a_ridge_a_bound_and_unscaled_columns(loss, form):
    (X, y), factor = regression(loss=loss), np.array([0, 0.5, 2, np.inf, *np.ones(8)])
    options = {"penalty_factor": factor, "l1_ratio": 0.8, "standardize": False, "n_lams": 6, "lam_ratio": 0.1}
    lower = np.append(np.full(11, -np.inf), 0)
    path = fit_path(form(X + 1), y, loss=loss, penalty="l1", bounds=(lower, None), **options, **needs(loss))
    tested, expected = np.isfinite(factor) & (factor > 0), []
    for lam, coef, u in zip(path.lams, path.coef, path.decision_function(X + 1).T, strict=True):
        variance = curvature(loss, u, y) @ (X - X.mean(axis=0)) ** 2 / 60
        if loss in ("poisson", "negative-binomial"):  # from the rows' own scores
            bent = curvature(loss, u, y)
            leverage = (np.count_nonzero(coef) + 1) * (bent @ bent) / bent.sum() ** 2
            variance = np.mean(row_loss(loss, u, y)[1] ** 2) * X.var(axis=0) / (1 - leverage) ** 2
        if loss == "squared":
            variance *= np.sum((y - u) ** 2) / (60 - np.count_nonzero(coef) - 1)
        false = np.sum(((2 - (lower == 0)) * norm.cdf(-np.sqrt(60 / variance) * lam * 0.8 * factor))[tested])
        expected.append(min(false / k, 1) if (k := np.count_nonzero(coef[tested])) else 0)
    assert any(0.01 < rate < 0.99 for rate in expected)
    np.testing.assert_allclose(path.mfdr(), expected, 1e-5, 1e-12)


def test_noise_beside_the_cost_of_claims_is_not_taken_for_signal():
    policies = pd.read_csv(data.locate("data/dataCar.csv.gz"))
    noise, cost = np.random.default_rng(0).standard_normal((len(policies), 30)), policies.claimcst0 / policies.exposure
    path = fit_path(noise, cost, loss="tweedie", penalty="l1", sample_weight=policies.exposure, n_lams=20)
    assert path.n_nonzero[-1] > 20 and not path.n_nonzero[path.mfdr() <= 0.1].any()


@pytest.mark.first_is_quick
@pytest.mark.parametrize(("loss", "weighted"), [("squared", True), ("poisson", False), ("gamma", True)])
def test_about_the_stated_share_is_noise(loss, weighted):
    expected, false, true = np.sum([by_mfdr(loss, "l1", weighted, 0, seed) for seed in range(30)], axis=0)
    assert expected / 3 < false < 1.5 * expected and true > 4 * 30


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_whole_weights_are_repeated_rows_and_lambdas_keep_their_order(loss):
    (X, y), w, lams = regression(loss=loss), np.arange(60) % 3, np.array([0.05, 0.2, 0.1])
    weighted = fit_path(X, y, loss=loss, penalty="l1", lams=lams, sample_weight=w, weight_type="frequency")
    repeated = fit_path(X.repeat(w, axis=0), y.repeat(w), loss=loss, penalty="l1", lams=[0.2, 0.1, 0.05])
    np.testing.assert_allclose(weighted.mfdr(), repeated.mfdr()[[2, 0, 1]], 1e-4)


@pytest.mark.parametrize(
    ("loss", "penalty"), [("huber", "l1"), ("multinomial", "l1"), ("outputs", "l1"), ("squared", "l1-l2")]
)
def test_where_it_is_not_defined_it_is_refused_and_not_shown(loss, penalty):
    path = fit_path(*regression(loss=loss), loss=loss.replace("outputs", "squared"), penalty=penalty, n_lams=3)
    with pytest.raises(ValueError, match="no marginal false discovery rate: it needs one output"):
        path.mfdr()
    assert "mfdr" not in path.summary()


def test_summaries_show_it_except_at_saturated_fits():
    cv = cross_validate(*regression(n=20, p=40), penalty="l1", lam_ratio=1e-3)
    lines = [line.split() for line in cv.path.summary(None).splitlines()]
    assert (lines[0][-1], lines[10][-1], lines[-1][-1]) == ("mfdr", f"{cv.path.mfdr()[9]:.3f}", "-")
    assert cv.summary().splitlines()[0].endswith("mfdr")


def test_the_table_is_neither_stored_nor_trusted_to_stay_as_it_is(monkeypatch):
    X, y = regression(n=600, loss="logistic")
    options = {"loss": "logistic", "penalty": "l1", "n_lams": 5}
    expected, given = fit_path(X, y, **options).mfdr(), [X.copy() for _ in range(3)]
    stored = pickle.dumps(fit_path(X, y, **options))
    assert len(stored) < y.nbytes and np.array_equal(pickle.loads(stored).mfdr(), expected)

    small = fit_path(given[0], y, **options)
    monkeypatch.setattr(held, "_COPIED_UP_TO", 0)
    large, asked = fit_path(given[1], y, **options), fit_path(given[2], y, **options)
    asked.mfdr()
    gone = weakref.ref(given.pop())
    for each in given:
        each *= 2
    assert np.array_equal(small.mfdr(), expected) and gone() is None
    with pytest.raises(ValueError, match="X has been changed"):
        large.mfdr()
    assert "mfdr" not in pickle.loads(pickle.dumps(large)).summary()


def test_a_path_keeps_its_own_targets_and_offsets():
    X, y = regression(loss="poisson")
    offset, options = np.linspace(0, 1, len(y)), {"loss": "poisson", "penalty": "l1", "n_lams": 5}
    expected, path = fit_path(X, y, offset=offset, **options).mfdr(), fit_path(X, y, offset=offset, **options)
    y += 3
    offset *= 2
    assert np.array_equal(path.mfdr(), expected)

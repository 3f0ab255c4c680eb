"""With few columns, the intervals are those of the unpenalised fit and its sandwich."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import scipy.stats

from bench import data
from bench.intervals import pension
from jaxdca import intervals
from tests import textbook


def sandwich(X, y, loss, weights, offset, groups, strata):
    """The estimates, and the infinitesimal jackknife's standard errors by finite differences."""
    Z = X if loss == "cox" else np.column_stack([X, np.ones(len(X))])

    def score(coef, w=weights):
        return Z.T @ textbook.mean_loss(loss, Z @ coef + offset, y, w, strata)[1] * w.sum()

    coef = scipy.optimize.root(score, np.zeros(Z.shape[1]), tol=1e-12).x
    hessian = np.array([score(coef + step) - score(coef - step) for step in 1e-5 * np.eye(len(coef))]) / 2e-5
    parts = [(score(coef, weights * (1 + 1e-6 * (groups == g))) - score(coef)) / 1e-6 for g in np.unique(groups)]
    variance = np.sum(np.linalg.solve(hessian, np.transpose(parts)) ** 2, axis=1)
    small_sample = len(parts) / (len(parts) - 1) * (len(X) - 1) / (len(X) - len(coef))
    return coef[: X.shape[1]], np.sqrt(small_sample * variance)[: X.shape[1]]


@pytest.mark.colab
@pytest.mark.first_is_quick
@pytest.mark.parametrize("loss", ["logistic", "squared", "poisson", "gamma", "tweedie", "cox"])
def test_weights_offsets_strata_and_clusters_give_the_jackknife(loss):
    X, y = textbook.regression(n=240, p=3, loss=loss)
    rng = np.random.default_rng(0)
    weights, offset, groups = rng.uniform(0.5, 1.5, 240), rng.normal(0, 0.2, 240), np.arange(240) % 80
    strata = np.arange(240) % 2 if loss == "cox" else None
    found = intervals(X, y, level=0.9, loss=loss, sample_weight=weights, offset=offset, groups=groups, strata=strata)
    estimate, stderr = sandwich(X, y, loss, weights, offset, groups, strata)
    np.testing.assert_allclose([found.estimate, found.stderr], [estimate, stderr], rtol=1e-5)
    np.testing.assert_allclose([found.lower, found.upper], scipy.stats.t(79, estimate, stderr).interval(0.9), rtol=1e-4)
    np.testing.assert_allclose(found.p_value, 2 * scipy.stats.t(79).sf(abs(estimate / stderr)), rtol=1e-3)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_least_squares_is_hc1_in_any_units_and_in_the_order_asked_for(fit_intercept):
    X, y = textbook.regression(n=300, p=4)
    X, y = X * [1e-6, 1, 1e6, 1] + [0, 5, 0, 0], y * (1 + abs(X[:, 0]))
    Z = np.column_stack([X, np.ones(300)]) if fit_intercept else X
    influence = np.linalg.pinv(Z / Z.max(axis=0)) / Z.max(axis=0)[:, None]
    stderr = np.sqrt(influence**2 @ (y - Z @ (influence @ y)) ** 2 * 300 / (300 - Z.shape[1]))
    for table in X, scipy.sparse.csr_array(X):
        found = intervals(table, y, [2, 0, -1, 2], fit_intercept=fit_intercept)
        np.testing.assert_allclose([found.estimate, found.stderr], np.array([influence @ y, stderr])[:, [2, 0, 3, 2]])
        assert found.names.tolist() == ["x2", "x0", "x3", "x2"]


def test_late_entry_gives_the_robust_errors_of_coxph():
    frame = pd.read_csv(data.locate("stanford_heart.csv"))
    found = intervals(
        frame[["age", "year", "transplant"]], frame[["start", "stop", "event"]], ["age", "year"], loss="cox"
    )
    # These are from R's survival package. `python -m bench.intervals` compares more.
    np.testing.assert_allclose(found.estimate, [0.0268166, -0.1786983], rtol=1e-5)
    np.testing.assert_allclose(found.stderr * np.sqrt(169 / 172), [0.0147202, 0.0718816], rtol=1e-4)


@pytest.mark.slow
def test_the_pension_plan_has_the_effect_that_double_selection_finds():
    X, y = pension()
    # The second table has too many columns to fit them all.
    for table in X, np.column_stack([X, np.random.default_rng(0).standard_normal((len(X), 800))]):
        found = intervals(table, y, 0)
        assert found.estimate[0] == pytest.approx(9188, abs=0.3 * 1309)
        assert found.stderr[0] == pytest.approx(1309, rel=0.05)


def test_the_adjusted_p_values_are_holms_and_those_of_benjamini_and_hochberg():
    found = intervals(*textbook.regression(n=150, p=12))
    p = found.p_value
    holm = [min(max((p >= other).sum() * other for other in p[p <= each]), 1) for each in p]
    np.testing.assert_allclose(found.p_adjusted, holm)
    np.testing.assert_allclose(found.q_value, scipy.stats.false_discovery_control(p))


def test_levels_are_compared_with_their_reference():
    X, y = textbook.regression(n=300, p=2)
    colour = np.resize(["red", "blue", "red", "green"], 300)
    frame = pd.DataFrame({"a": X[:, 0], "colour": colour, "b": X[:, 1]})
    for reference, base in (None, "red"), ({"colour": "blue"}, "blue"):
        others = sorted({"red", "blue", "green"} - {base})
        by_hand = intervals(np.column_stack([X, colour[:, None] == others]), y, [1, 2, 3])
        for prepare, columns in (False, ["b", "colour"]), (True, [2, 1]):
            found = intervals(frame, y, columns, reference=reference, prepare=prepare)
            assert found.names.tolist() == ["b", *(f"colour={level}" for level in others)]
            assert found.reference == {"colour": base}
            np.testing.assert_allclose([found.lower, found.upper], [by_hand.lower, by_hand.upper])

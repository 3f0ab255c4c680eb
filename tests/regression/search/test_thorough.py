"""`search="thorough"`: its promises, how often it finds the lowest minimum, and its moves."""

import numpy as np
import pytest

from bench import minima
from jaxdca import cross_validate, fit_path, penalties
from jaxdca.regression.search.moves import moves
from jaxdca.sklearn import DCClassifier, DCClassifierCV, DCRegressor, DCRegressorCV
from tests import textbook


def objectives_everywhere(path, X, y, **options):
    """Of each fit (rows) at each lambda (columns)."""
    fields = {name: getattr(path, name) for name in ("coef", "intercept")}

    class Repeated:
        def __init__(self, i):
            self.lams = path.lams
            vars(self).update({name: np.repeat(v[i : i + 1], len(path.lams), axis=0) for name, v in fields.items()})

    return np.array([textbook.check_path(Repeated(i), X, y, **options)[1] for i in range(len(path.lams))])


WEIGHTS, FACTORS = np.arange(100) % 3, np.array([0, np.inf, *np.linspace(0.5, 2, 28)])
CASES = {
    "logistic": {"loss": "logistic"},
    "scad": {"loss": "logistic", "penalty": "scad", "standardize": False},
    "everything": {
        "loss": "poisson",
        "sample_weight": WEIGHTS,
        "penalty_factor": FACTORS,
        "bounds": (-0.2, 1.0),
        "l1_ratio": 0.9,
    },
    "capped": {"loss": "logistic", "penalty": "capped-l1"},
    "multinomial": {"loss": "multinomial"},
    "device": {"loss": "logistic", "route": "device"},
}


@pytest.mark.first_is_quick
@pytest.mark.filterwarnings("ignore::jaxdca.SeparationWarning")
@pytest.mark.parametrize("name", list(CASES))
def test_every_fit_is_certified_unbeaten_no_worse_and_the_same_each_time(name):
    (X, y), options = textbook.regression(1, 100, 30, CASES[name]["loss"]), CASES[name] | {"n_lams": 20}
    X[:, 1:] += 2 * X[:, :-1]
    default, path, again = (fit_path(X, y, search=search, **options) for search in ("path", "thorough", "thorough"))
    textbook.assert_certified(path, X, y, **options)
    assert np.array_equal(path.lams, default.lams) and np.array_equal(path.coef, again.coef)
    assert np.all(path.objective <= default.objective)
    # A gain is no promise. With the cap, the best of 25 random starts gains only 2e-4, at one lambda, which it misses.
    assert name == "capped" or np.any(path.objective < default.objective - 1e-5)
    assert np.all(objectives_everywhere(path, X, y, **options) >= path.objective - 1e-9)


@pytest.mark.slow
@pytest.mark.numerical
def test_it_finds_the_minima_of_an_enumeration_that_the_path_misses():
    hits = {"path": [], "thorough": []}
    for seed in range(0, 50, 5):
        X, y = minima.instance(seed)
        lowest = minima.lowest(X, y, fit_path(X, y, n_lams=30).lams[2::5])
        for search, found in hits.items():
            objective = fit_path(X, y, n_lams=30, search=search).objective[2::5]
            assert np.all(objective >= lowest * (1 - 1e-9))
            found.extend(objective <= lowest * (1 + 1e-7))
    assert np.mean(hits["path"]) < 0.9 and np.mean(hits["thorough"]) >= 0.95


def test_lambdas_may_come_in_any_order_twice_or_be_zero():
    X, y = minima.instance(5)
    lams = np.array([0.1, 0.0, 0.4, 0.1, 100.0])
    for penalty in "mcp", "l1-l2":
        path = fit_path(X, y, lams=lams, penalty=penalty, search="thorough")
        textbook.assert_certified(path, X, y, scale=3.0, penalty=penalty)
        assert np.all(objectives_everywhere(path, X, y, penalty=penalty) >= path.objective - 1e-9)


@pytest.mark.parametrize(
    "penalty", [penalties.GroupMCP(groups=np.arange(12) // 2), penalties.TotalVariationMCP()], ids=str
)
@pytest.mark.slow
def test_it_takes_penalties_on_groups_and_jumps(penalty):
    X, y = minima.instance(5)
    default, path = (fit_path(X, y, penalty=penalty, n_lams=12, search=search) for search in ("path", "thorough"))
    assert path.converged.all() and np.all(path.objective <= default.objective)
    for lam, coef, objective in zip(path.lams, path.coef, path.objective, strict=True):
        assert np.mean((X @ coef - y) ** 2) / 2 + float(penalty.replace(lam=lam)(coef)) == pytest.approx(
            objective, 1e-5
        )


def test_a_convex_penalty_has_nothing_to_search():
    X, y = textbook.regression()
    assert np.array_equal(*(fit_path(X, y, penalty="l1", search=search).coef for search in ("path", "thorough")))


@pytest.mark.filterwarnings("ignore:the grid ends too soon")
@pytest.mark.slow
def test_cross_validation_and_the_estimators_pass_it_on():
    for loss, alone, chooser in ("squared", DCRegressor, DCRegressorCV), ("logistic", DCClassifier, DCClassifierCV):
        X, y = textbook.regression(1, 100, 30, loss)
        X[:, 1:] += 2 * X[:, :-1]
        lams = fit_path(X, y, loss=loss, n_lams=8, lam_ratio=0.1).lams
        default, cv = (cross_validate(X, y, loss=loss, lams=lams, search=search) for search in ("path", "thorough"))
        assert not np.allclose(cv.scores, default.scores)
        assert np.array_equal(cv.path.coef, fit_path(X, y, loss=loss, lams=lams, search="thorough").coef)
        assert np.array_equal(chooser(lams, search="thorough").fit(X, y).cv_.scores, cv.scores)
        lam = lams[np.argmax(default.path.objective - cv.path.objective)]
        coef = fit_path(X, y, loss=loss, lams=lam, search="thorough").coef[0]
        assert np.array_equal(alone(lam, search="thorough").fit(X, y).coef_.ravel(), coef)
        assert not np.allclose(alone(lam).fit(X, y).coef_.ravel(), coef)


def test_an_unknown_search_is_named():
    with pytest.raises(ValueError, match="unknown search 'deep'; choose from path, thorough"):
        fit_path(*textbook.regression(), search="deep")


def test_each_move_is_least_squares_on_its_support():
    X, y = textbook.regression()
    A = np.c_[X, np.ones(len(y))]

    def refit(support):
        x = np.zeros(13)
        x[[*support, 12]] = np.linalg.lstsq(A[:, [*support, 12]], y)[0]
        return x, np.mean((A @ x - y) ** 2) / 2

    x, loss = refit([0, 3, 7])
    found = moves(x[:12], X.T @ (A @ x - y) / len(y), A.T @ A / len(y), True, None)
    for coef, intercept, change in zip(*found, strict=True):
        expected, new = refit(np.flatnonzero(coef))
        np.testing.assert_allclose([*coef, x[12] + intercept[0], loss + change], [*expected, new], atol=1e-5)
    assert set(np.count_nonzero(found.coef, axis=1)) == {2, 3, 4}
    swaps = [refit({0, 3, 7, j} - {i})[1] for i in (0, 3, 7) for j in range(12) if j not in (0, 3, 7)]
    np.testing.assert_allclose(loss + found.loss[:10], np.sort(swaps)[:10], atol=1e-6)

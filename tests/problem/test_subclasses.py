"""A user's subclass is solved for its own formula, whatever shortcuts its parent has."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxdca import constraints, fit_path, losses, penalties, solve
from tests import textbook
from tests.catalogue import soft

X, y = textbook.regression()
PLAIN = {"fit_intercept": False, "standardize": False, "tol": 1e-10}
WEIGHTS = np.linspace(0.2, 2, 12)


class Robust(losses.Squared):
    def row(self, u, b):
        return jnp.where(abs(u - b) < 1.345, (u - b) ** 2 / 2, 1.345 * (abs(u - b) - 1.345 / 2))


class Counts(losses.Logistic):
    """It overrides the closed form, and so must lose its parent's curvature, null model and fast sums."""

    def row_and_slope(self, u, b):
        return jnp.exp(u) - b * u, jnp.exp(u) - b


class Tempered(losses.Multinomial):
    def row(self, u, b):
        return 2 * super().row(u, b)


@pytest.mark.first_is_quick
@pytest.mark.parametrize(("kind", "twin"), [(Robust, "huber"), (Counts, "poisson"), (Tempered, "multinomial")])
@pytest.mark.parametrize("route", ["host", "device"])
def test_a_loss_with_its_own_formula_fits_that_formula(kind, twin, route):
    X, y = textbook.regression(loss={"huber": "huber", "poisson": "logistic"}.get(twin, twin))
    path = fit_path(X, y, loss=kind, penalty="l1", n_lams=4, lam_ratio=0.1, tol=1e-10, route=route)
    expected = fit_path(X, y, loss=twin, penalty="l1", n_lams=4, lam_ratio=0.1, tol=1e-10)
    np.testing.assert_allclose(path.lams, expected.lams * (2 if kind is Tempered else 1), rtol=1e-6)
    np.testing.assert_allclose(path.coef, expected.coef, atol=1e-6)
    with pytest.raises(ValueError, match="no marginal false discovery rate"):
        path.mfdr()


def test_such_a_loss_is_solved_on_working_sets_too():
    X, y = textbook.regression(n=600, p=120, loss="huber")
    found = solve(Robust(X, y), penalties.L1(0.05))
    gradient = X.T @ textbook.row_loss("huber", X @ found.x, y)[1] / 600
    assert found.converged and textbook.violation("l1", np.asarray(found.x), gradient, 0.05) < 1e-7


def log_sum(self, x):
    return jnp.sum(self.level * (abs(x) - jnp.log1p(abs(x))))


class Weighted(penalties.L1):
    level = property(lambda self: self.lam * WEIGHTS)


class Halved(penalties.L1):
    def g(self, x):
        return self.level * jnp.sum(abs(x)) / 2

    def prox(self, v, step):
        return soft(v, self.level * step / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("penalty", "twin"),
    [
        (type("OnL1", (penalties.L1,), {"h": log_sum})(0.1), penalties.LogSum(0.1)),
        (type("OnL1MinusL2", (penalties.L1MinusL2,), {"h": log_sum})(0.1), penalties.LogSum(0.1)),
        (type("OnGroups", (penalties.GroupLasso,), {"h": log_sum})(0.1, np.arange(12)), penalties.LogSum(0.1)),
        (Weighted(0.1), penalties.L1(0.1, factor=WEIGHTS)),
        (Halved(0.1), penalties.L1(0.1, factor=np.full(12, 0.5))),
    ],
    ids=lambda penalty: type(penalty).__name__,
)
def test_a_penalty_with_its_own_formula_fits_that_formula(penalty, twin):
    expected = fit_path(X, y, penalty=twin, lams=[0.1], **PLAIN).coef[0]
    found, path = (
        solve(losses.Squared(X, y), penalty),
        fit_path(X, y, penalty=penalty, lams=[0.1], route="host", **PLAIN),
    )
    assert found.converged and path.converged.all()
    np.testing.assert_allclose([found.x, path.coef[0]], [expected, expected], atol=1e-6)


def test_an_empty_subclass_keeps_the_false_discovery_rate():
    family, penalty = type("Family", (losses.Squared,), {}), type("Penalty", (penalties.MCP,), {})
    found = fit_path(X, y, loss=family, penalty=penalty(), n_lams=10).mfdr()
    np.testing.assert_allclose(found, fit_path(X, y, n_lams=10).mfdr(), rtol=1e-4, atol=1e-12)


def test_a_formula_that_would_be_ignored_is_refused():
    times = textbook.regression(loss="cox")[1]
    with pytest.raises(TypeError, match="would not use it"):
        type("Mine", (losses.Cox,), {"row": Robust.row})(X, times)
    with pytest.raises(NotImplementedError, match="must define prox"):
        solve(losses.Squared(X, y), type("Mine", (penalties.L1,), {"g": Halved.g})())
    with pytest.raises(ValueError, match="cannot be applied to the norms of rows"):
        fit_path(X, np.column_stack([y, y]), penalty=Halved(), grouped=True)
    with pytest.raises(ValueError, match="cannot be applied to singular values"):
        penalties.Spectral(Halved())
    with pytest.raises(ValueError, match="would ignore the project method"):
        fit_path(X, y, bounds=type("Ball", (constraints.Box,), {"project": lambda self, v, step=1: v})())

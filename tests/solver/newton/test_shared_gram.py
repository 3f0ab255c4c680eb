"""Many targets of least squares under a user's `vmap`, which share one Gram matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdca import Status, constraints, losses, penalties, solve, solve_path
from jaxdca.solver import batching
from jaxdca.solver.newton import settings
from jaxdca.tracing.mapped import Mapped
from tests.textbook import penalty_value, regression, violation

pytestmark = pytest.mark.cpu
X, y = regression(n=90, p=50)
rng = np.random.default_rng(0)
TARGETS, WEIGHTS = y + rng.standard_normal((4, 90)), rng.integers(0, 3, (2, 90)).astype(float)


@pytest.fixture(autouse=True, scope="module")
def however_few():
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(settings, "LEAST_SHARED_WORK", 0)
        yield


def grams_made(lowered):
    return sum("dot_general" in line and "-> tensor<50x50xf64>" in line for line in lowered.as_text().splitlines())


def assert_solves(x, objective, b, lam, name="l1", weights=WEIGHTS[0], bounds=()):
    x, shares = np.asarray(x), weights / weights.sum()
    gradient = X.T @ (shares * (X @ x - b))
    assert violation(name, x, gradient, lam, *bounds) <= 1e-8 * np.max(abs(X.T @ (shares * b)))
    assert objective == pytest.approx(shares @ (X @ x - b) ** 2 / 2 + penalty_value(name, x, lam), rel=1e-11)


@pytest.mark.slow
def test_a_close_fit_in_single_precision_is_checked_on_the_data():
    """With a large free intercept, the Gram matrix would lose the residual and the objective in rounding."""
    A = np.column_stack([np.ones(90), X[:, 1:]]).astype(np.float32)
    targets, factor = (TARGETS + np.array([[0], [30], [100], [1000]])).astype(np.float32), 1.0 * (np.arange(50) > 0)

    def one(b, x0=None, max_iter=10_000):
        return solve(losses.Squared(A, b), penalties.L1(0.05, factor=factor), x0, max_iter=max_iter)

    sols = jax.vmap(one)(targets)
    assert sols.converged.all()
    for x, objective, b in zip(np.asarray(sols.x, float), sols.objective, targets, strict=True):
        assert objective == pytest.approx(np.mean((A @ x - b) ** 2) / 2 + 0.05 * abs(x[1:]).sum(), rel=1e-4)
        assert one(b, x.astype(np.float32), max_iter=0).residual <= 1.1e-5


@pytest.mark.usefixtures("no_takeover")
class TestOnTheGramMatrixAlone:
    def test_each_signal_is_solved_with_its_own_lambda_and_a_bad_one_stays_alone(self):
        lams, targets = np.array([0.02, 0.1, 0.3, 0.1]), np.vstack([TARGETS[:3], np.nan * y])

        def one(b, lam):
            return solve(losses.Squared(X, b, sample_weight=WEIGHTS[0]), penalties.L1(lam))

        lowered = jax.jit(jax.vmap(one)).lower(targets, lams)
        sols = lowered.compile()(targets, lams)
        assert grams_made(lowered) == 1 and sols.converged.tolist() == [True] * 3 + [False]
        assert np.count_nonzero(sols.x[0]) > 32 > np.count_nonzero(sols.x[2])
        for i in range(3):
            assert_solves(sols.x[i], sols.objective[i], targets[i], lams[i])

    @pytest.mark.slow
    @pytest.mark.parametrize("with_gram", [True, False], ids=["as off the CPU", "on shared products"])
    def test_lanes_side_by_side_each_solve_their_own_problem(self, with_gram, monkeypatch):
        """Groups of three leave one lane over. The lanes need sets of different sizes, and the last no round at all."""
        lams, widths, in_groups = np.outer([0.02, 0.3, 0.1, 50], [1, 2]), [], Mapped.in_groups

        def in_threes(self, function, width):
            widths.append(width)
            return in_groups(self, function, 3)

        monkeypatch.setattr(Mapped, "in_groups", in_threes)
        monkeypatch.setattr(Mapped, "in_turn_on_cpu", in_threes)
        if not with_gram:
            monkeypatch.setattr(settings, "LARGEST_GRAM", 0)
            monkeypatch.setattr(settings, "LEAST_WORK", 0)
            monkeypatch.setattr(batching, "LEAVES_CACHE", 0)
        jax.clear_caches()

        def one(b, lams):
            return solve_path(losses.Squared(X, b, sample_weight=WEIGHTS[0]), penalties.L1(), lams)

        sols = jax.vmap(one)(TARGETS, lams)
        assert sols.converged.all() and (widths[0] == batching.GROUP) != with_gram
        for i, j in np.ndindex(lams.shape):
            assert_solves(sols.x[i, j], sols.objective[i, j], TARGETS[i], lams[i, j])

    @pytest.mark.slow
    def test_nonconvex_paths_with_offsets_and_bounds_that_exclude_zero(self):
        lams, lower = np.array([0.1, 0.4, 0.2]), np.where(np.arange(50) == 9, 0.05, -0.6)

        def one(offset):
            loss = losses.Squared(X, y, sample_weight=WEIGHTS[0], offset=offset)
            return solve_path(loss, penalties.MCP(), lams, batch_size=1, constraint=constraints.Box(lower, 0.7))

        paths = jax.vmap(one)(y - TARGETS)
        assert paths.converged.all()
        for i, j in np.ndindex(4, 3):
            assert_solves(paths.x[i, j], paths.objective[i, j], TARGETS[i], lams[j], "mcp", bounds=(lower, 0.7))

    @pytest.mark.slow
    def test_nested_vmaps_over_weights_lambdas_and_targets(self):
        def one(weights, lam, b):
            return solve(losses.Squared(X, b, sample_weight=weights), penalties.L1(lam))

        lams = np.array([0.3, 0.1, 0.05])
        nested = jax.vmap(jax.vmap(jax.vmap(one, (None, None, 0)), (None, 0, None)), (0, None, None))
        lowered = jax.jit(nested).lower(WEIGHTS, lams, TARGETS)
        sols = lowered.compile()(WEIGHTS, lams, TARGETS)
        assert grams_made(lowered) == 1 and np.all(sols.status == Status.CONVERGED)
        for k, j, i in np.ndindex(2, 3, 4):
            assert_solves(sols.x[k, j, i], sols.objective[k, j, i], TARGETS[i], lams[j], weights=WEIGHTS[k])

    @pytest.mark.slow
    def test_the_gradient_in_the_targets_has_its_closed_form(self):
        def total(targets):
            x = jax.vmap(lambda b: solve_path(losses.Squared(X, b), penalties.L1(), [0.3, 0.2, 0.1], batch_size=2).x)(
                targets
            )
            return jnp.sum(x), x

        found, paths = jax.jit(jax.grad(total, has_aux=True))(TARGETS)
        for slope, path in zip(found, np.asarray(paths), strict=True):
            active = [X[:, x != 0] for x in path]
            expected = sum(S @ np.linalg.solve(S.T @ S, np.ones(S.shape[1])) for S in active)
            np.testing.assert_allclose(slope, expected, atol=1e-8)

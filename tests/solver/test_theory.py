"""The paper's inequalities at every step, and its algorithm iterate by iterate."""

import jax
import numpy as np
import pytest
import scipy.special

from jaxdca import constraints, datasets, losses, metrics, penalties, solve, solvers
from jaxdca.solver.loop.driver import Driver
from jaxdca.solver.task import Task
from tests import textbook

X, y = textbook.regression(n=80, p=20, loss="logistic")
A, counts, _ = datasets.poisson_sensing(n_measurements=60, n_features=100, n_nonzero=4)
LOGISTIC_L = np.linalg.eigvalsh(X.T @ X)[-1] / (4 * 80)


def logistic(x):
    return np.mean(np.logaddexp(0, X @ x) - y * (X @ x))


def logistic_gradient(x):
    return X.T @ (scipy.special.expit(X @ x) - y) / 80


def kl(x):
    return scipy.special.kl_div(counts, A @ x + 1e-10).sum()


def kl_gradient(x):
    return A.T @ (1 - counts / (A @ x + 1e-10))


PROBLEMS = {
    "logistic": (logistic, logistic_gradient, np.random.default_rng(0).random(20)),
    "poisson": (kl, kl_gradient, np.ones(100)),
}


def states(experiment, solver, steps, penalty=None):
    """The states 0 to `steps` of the jitted iteration, stacked."""
    loss = losses.Logistic(X, y) if experiment == "logistic" else losses.KullbackLeibler(A, counts)
    constraint = None if experiment == "logistic" else constraints.NonNegative()
    task = Task.of(loss, penalty or penalties.L1MinusL2(1e-3), PROBLEMS[experiment][2], constraint, solver, 0, 1, False)

    @jax.jit
    def run(task):
        problem, x0 = task.problem()
        driver, first = Driver.start(problem, task.solver, x0, task.tol, task.max_iter)
        return jax.lax.scan(lambda s, _: (driver.solver.iterate(problem, s, True), s), first.state, length=steps + 1)[1]

    return jax.device_get(run(task))


def identity(y, squares):
    return np.ones_like(y)


def split(y, squares):
    return A.sum(axis=0) / np.maximum(y, 1e-300)


@pytest.mark.first_is_quick
@pytest.mark.parametrize(
    ("experiment", "name", "L", "grow", "shrink", "metric"),
    [
        ("logistic", "SPDCAe1", 1.0, 2, 0.5, lambda y, squares: np.sqrt(squares + 1e-6)),
        ("logistic", "PDCAe1", 0.1, 2, 0.5, identity),
        ("poisson", "SPDCAe1", 0.1, 2, 0.5, split),
        ("poisson", "PDCAe1", 1e-5, 2, 0.5, identity),
        ("poisson", "SPDCAe0", 0.1, 1.2, 1, split),
        ("poisson", "PDCAe0", 1e-5, 1.2, 1, identity),
    ],
)
def test_the_iterates_equal_a_numpy_transcription_and_obey_the_theory(experiment, name, L, grow, shrink, metric):
    f, gradient, x0 = PROBLEMS[experiment]
    s = states(experiment, solvers.paper(name, experiment), 25)
    expected = textbook.spdcae(
        f, gradient, 1e-3, x0, 25, L=L, grow=grow, shrink=shrink, metric=metric, nonnegative=experiment == "poisson"
    )
    np.testing.assert_allclose(s.point.x[1:], list(expected), rtol=1e-6, atol=1e-8)
    check_descent(s, f)


def check_descent(s, f):
    F = np.array([f(x) + textbook.penalty_value("l1-l2", x, 1e-3) for x in s.point.x])
    x, D, L = s.point.x, s.metric.diagonal, s.L
    ys = x + s.pull / (L[:, None] * D)

    def half_norm(v, k):
        return L[k] / 2 * np.sum(D[k] * v**2)

    for k in range(1, len(F)):
        slack = 1e-11 * abs(F[k - 1])
        # Proposition 4.1, at x = x^(k-1).
        assert F[k] <= F[k - 1] + half_norm(x[k - 1] - ys[k], k) - half_norm(x[k - 1] - x[k], k) + slack
        # The Lyapunov function falls, but for the growth of the metric.
        growth = max(1, np.max(D[k] / D[k - 1]))
        before = F[k - 1] + growth * half_norm(x[k - 1] - x[max(k - 2, 0)], k - 1)
        assert F[k] + half_norm(x[k] - x[k - 1], k) <= before + slack


@pytest.mark.first_is_quick
@pytest.mark.parametrize("experiment", PROBLEMS)
@pytest.mark.parametrize("momentum", [solvers.Restart(), solvers.Contract(0.95)], ids=repr)
def test_the_default_metrics_and_steps_obey_the_theory(experiment, momentum):
    s = states(experiment, solvers.SPDCAe(momentum=momentum), 1100)
    check_descent(jax.tree.map(lambda a: a[:60], s), PROBLEMS[experiment][0])
    # The metric assumption: positive, and frozen in the end, so that its growth is summable.
    D = s.metric.diagonal
    assert D.min() > 0 and np.any(D[1] != D[20]) and np.all(D[1025:] == D[1025])


@pytest.mark.first_is_quick
@pytest.mark.parametrize("metric", [metrics.Identity(), metrics.AdaGrad(bound=50), metrics.SplitGradient(50)], ids=repr)
def test_the_clipped_metrics_grow_summably(metric):
    D = states("poisson", solvers.SPDCAe(metric), 60).metric.diagonal[1:]
    gamma = np.sqrt(1 + 50 / np.arange(2, 62) ** 2)[:, None]  # gamma^2 - 1 is summable
    assert np.all(1 / gamma[0] - 1e-12 <= D)
    assert np.all(D[1:] <= gamma[:-1] ** 2 * D[:-1] * (1 + 1e-12))


@pytest.mark.numerical
def test_a_fixed_step_and_the_identity_give_pdcae():
    setting = solvers.SPDCAe(metrics.Identity(), solvers.Backtracking(LOGISTIC_L, shrink=1.0), solvers.Restart(200))
    f, gradient, x0 = PROBLEMS["logistic"]
    expected = list(textbook.spdcae(f, gradient, 1e-3, x0, 220, L=LOGISTIC_L, grow=None, shrink=1, metric=identity))
    for solver in setting, solvers.PDCAe(LOGISTIC_L):
        np.testing.assert_allclose(states("logistic", solver, 220).point.x[1:], expected, atol=1e-9)


@pytest.mark.numerical
def test_adca_equals_its_transcription_and_estimates_its_own_step():
    s = states("logistic", solvers.paper("ADCA", "logistic"), 400)
    assert s.L[0] == pytest.approx(LOGISTIC_L, rel=1e-7)

    def F(x):
        return logistic(x) + textbook.penalty_value("l1-l2", x, 1e-3)

    xs, theta, declined = [s.point.x[0]], 1.0, 0
    for k in range(400):
        new_theta = (1 + np.sqrt(1 + 4 * theta**2)) / 2 if k else 1.0
        z, theta = xs[-1] + (theta - 1) / new_theta * (xs[-1] - xs[max(k - 1, 0)]), new_theta
        if F(z) > max(map(F, xs[-4:])):
            z, declined = xs[-1], declined + 1
        v = z - (logistic_gradient(z) - 1e-3 * z / np.linalg.norm(z)) / s.L[0]
        xs.append(np.sign(v) * np.maximum(abs(v) - 1e-3 / s.L[0], 0))
        if declined == 2:  # later, the comparison is one of rounding errors
            break
    assert declined
    np.testing.assert_allclose(s.point.x[: len(xs)], xs, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [solvers.SFISTA(), solvers.SFBEM(metrics.AdaGrad(bound=10)), solvers.FISTA()],
    ids=["SFISTA", "SFBEM", "FISTA"],
)
def test_sfista_meets_its_rate_at_every_step(solver):
    best = solve(losses.Logistic(X, y), penalties.L1(1e-3), tol=1e-12)
    s = states("logistic", solver, 100, penalties.L1(1e-3))
    D, t, k = s.metric.diagonal[1:], 1 / s.L[1:], np.arange(1, 101)
    growth = np.cumprod(np.append(1, np.maximum(np.max(D[1:] / D[:-1], axis=1), 1)))
    energy = growth * np.sum(D[0] * (best.x - s.point.x[0]) ** 2) / 2
    gap = s.objective[1:] - float(best.objective)
    assert np.all(gap <= energy / (t * s.theta[1:] ** 2) + 1e-13)
    assert np.all(gap <= 4 * energy / (np.minimum.accumulate(t) * (k + 1) ** 2) + 1e-13)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("solver", [solvers.PDCA(), solvers.PDCAe(), solvers.ADCA()], ids=["pDCA", "pDCAe", "ADCA"])
def test_fixed_steps_refuse_kl_unless_given_a_step(solver):
    with pytest.raises(ValueError, match="no usable Lipschitz constant"):
        solve(losses.KullbackLeibler(A, counts), constraint=constraints.NonNegative(), solver=solver)
    s = states("poisson", type(solver)(L=1.0), 30)
    assert s.point.x.min() >= 0 and s.objective[-1] < s.objective[0]

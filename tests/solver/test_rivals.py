"""GIST, the boosted and the inertial DC algorithm: their iterates, their descent, and all that they share."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdca import constraints, losses, penalties, solve, solve_path, solvers
from jaxdca.solver.rivals.gist import whole_prox
from jaxdca.solver.task import Task
from tests import textbook
from tests.catalogue import CONSTRAINTS, FACTOR, PENALTIES
from tests.solver.test_theory import LOGISTIC_L, PROBLEMS, logistic, logistic_gradient, states

RIVALS = [solvers.GIST(), solvers.BoostedDCA(), solvers.InertialDCA()]
A, b = textbook.regression(n=40, p=6)


def objectives(experiment, s):
    return np.array([PROBLEMS[experiment][0](x) + textbook.penalty_value("l1-l2", x, 1e-3) for x in s.point.x])


def squares(vectors):
    return np.sum(vectors**2, axis=-1)


def plain_step(x, L, push=0.0):
    v = x - (logistic_gradient(x) - 1e-3 * x / np.linalg.norm(x) - push) / L
    return np.sign(v) * np.maximum(abs(v) - 1e-3 / L, 0)


def F(x):
    return logistic(x) + textbook.penalty_value("l1-l2", x, 1e-3)


@pytest.mark.numerical
def test_gist_equals_its_transcription():
    s = states("logistic", solvers.GIST(), 25)
    xs, t = [s.point.x[0]], s.L[0]
    for _ in range(25):
        x, gradient = xs[-1], logistic_gradient(xs[-1])
        while True:
            soft = np.sign(v := x - gradient / t) * np.maximum(abs(v) - 1e-3 / t, 0)
            new = soft * (1 + 1e-3 / t / np.linalg.norm(soft))
            if F(new) <= max(map(F, xs[-5:])) - 1e-5 * t * squares(new - x) / 2:
                break
            t *= 2
        t = (new - x) @ (logistic_gradient(new) - gradient) / squares(new - x)
        xs.append(new)
    np.testing.assert_allclose(s.point.x, xs, atol=1e-7)


@pytest.mark.numerical
def test_the_inertial_algorithm_equals_its_transcription():
    s = states("logistic", solvers.InertialDCA(LOGISTIC_L, inertia=0.4), 50)
    xs = [s.point.x[0]] * 2
    for _ in range(50):
        xs.append(plain_step(xs[-1], LOGISTIC_L, 0.4 * LOGISTIC_L * (xs[-1] - xs[-2])))
    np.testing.assert_allclose(s.point.x, xs[1:], atol=1e-10)


@pytest.mark.numerical
def test_a_boost_goes_along_the_step_as_far_as_its_test_allows():
    s = states("logistic", solvers.BoostedDCA(LOGISTIC_L), 30)
    assert s.theta.max() > 1
    for k in range(1, 30):
        y, d, boost = s.point.x[k], s.point.x[k] - s.previous.x[k], s.theta[k + 1]
        np.testing.assert_allclose(s.point.x[k + 1], plain_step(y + boost * d, LOGISTIC_L), atol=1e-10)
        passes = [F(y + t * d) <= F(y) - (1e-4 * t**2 - 0.25 / k) * LOGISTIC_L * d @ d for t in (boost, 2 * boost)]
        assert passes[0] and (boost == max(2 * s.theta[k], 1) or not passes[1])


@pytest.mark.parametrize("experiment", PROBLEMS)
@pytest.mark.slow
def test_each_descends_as_its_theory_says(experiment):
    s = states(experiment, solvers.GIST(), 60)
    values, moves = objectives(experiment, s), squares(np.diff(s.point.x, axis=0))
    ceilings = np.array([values[max(k - 4, 0) : k + 1].max() for k in range(60)])
    assert np.all(values[1:] <= ceilings - 1e-5 * s.L[1:] * moves / 2 + 1e-12 * abs(ceilings))

    s = states(experiment, solvers.BoostedDCA(), 60)
    values, gains = objectives(experiment, s), s.L * squares(s.point.x - s.previous.x)
    slack = 0.25 * gains[:-1] / np.maximum(np.arange(60), 1)
    assert np.all(values[1:] <= values[:-1] + slack - gains[1:] / 2 + 1e-12 * abs(values[1:]))

    s = states(experiment, solvers.InertialDCA(), 60)
    energy = objectives(experiment, s) + s.L / 4 * squares(s.point.x - s.previous.x)
    assert np.all(np.diff(energy) < 0)


def textbook_iterations(X, y, lam, boosted):
    """Of the proximal DC algorithm on least squares with l1-l2, until its steps are short."""
    L, x, s = np.linalg.norm(X, 2) ** 2 / len(X), np.zeros(X.shape[1]), 0

    def value(x):
        return np.mean((X @ x - y) ** 2) / 2 + textbook.penalty_value("l1-l2", x, lam)

    for k in itertools.count(1):
        v = x - (X.T @ (X @ x - y) / len(X) - lam * x / (np.linalg.norm(x) or 1)) / L
        d = np.sign(v) * np.maximum(abs(v) - lam / L, 0) - x
        if L * abs(d).max() < 1e-6:
            break
        x, s = x + d, max(2 * s, 1) * boosted
        while s and value(x + s * d) > value(x) - (1e-4 * s**2 - 0.25 / k) * L * d @ d:
            s = s / 2 * (s > 1e-3)
        x = x + s * d
    return k


@pytest.mark.slow
def test_both_beat_the_plain_algorithm():
    X, y = textbook.regression(n=40, p=30)
    loss, penalty = losses.Squared(X, y), penalties.L1MinusL2(0.02)
    plain, boosted, inertial = (solve(loss, penalty, solver=s, tol=1e-6) for s in (solvers.PDCA(), *RIVALS[1:]))
    gain = textbook_iterations(X, y, 0.02, False) / textbook_iterations(X, y, 0.02, True)
    assert gain > 2.5 and plain.n_iter / boosted.n_iter == pytest.approx(gain, rel=0.1)
    assert plain.converged and inertial.n_iter < 0.6 * plain.n_iter


WITH_A_PROX = [
    (name, constraint)
    for name in ("MCP", "SCAD", "CappedL1", "LogSum", "TopK", "L1MinusL2", "GroupMCP", "GroupSCAD")
    for constraint in ("None", "NonNegative", "Box")
    if constraint != "Box" or name[:3] not in ("L1M", "Gro")
]


@pytest.mark.first_is_quick
@pytest.mark.parametrize(("name", "constraint"), WITH_A_PROX)
def test_no_point_beats_the_whole_prox(name, constraint):
    """Against many random points, on every support, near the prox and far from it."""
    rng, box = np.random.default_rng(0), CONSTRAINTS[constraint]
    penalty = PENALTIES[name][0](0.5, l1_ratio=0.8, **{} if name == "L1MinusL2" else {"factor": FACTOR + 0.2})
    task = Task.of(losses.Squared(A, b), penalty, None, box, None, None, 1, False)
    masks = np.array(list(itertools.product([0, 1], repeat=6)) * 30)

    @jax.jit
    def margin(v, step, noise):
        problem = task.problem()[0]
        x = whole_prox(problem, v, jnp.full(6, step))
        others = jnp.concatenate(
            [masks * v[None] * abs(noise), x[None] + noise * 1e-3, x[None] + noise * masks, masks * v[None]]
        )
        cost = jax.vmap(lambda x: jnp.subtract(*problem.g_and_h(x)) + jnp.sum((x - v) ** 2) / step / 2)
        return cost(jax.vmap(problem.project)(others)).min() - cost(x[None])[0], x - problem.project(x)

    for step, size in itertools.product([0.3, 2.0, 3.3, 12.0], [0.1, 0.5, 1.0, 2.0, 5.0]):
        gap, outside = margin(size * rng.standard_normal(6), step, rng.standard_normal(masks.shape))
        assert gap >= -1e-12 and not outside.any()


class Halved(penalties.MCP):
    def h(self, x):
        return super().h(x) / 2


@pytest.mark.parametrize(
    ("penalty", "constraint", "reason"),
    [
        (penalties.TotalVariationMCP(0.1), None, "TotalVariationMCP"),
        (PENALTIES["Custom"][0](0.1), None, "Custom"),
        (Halved(0.1), None, "Halved"),
        (penalties.MCP(0.1), constraints.Simplex(), "MCP on a Simplex"),
        (penalties.L1MinusL2(0.1, factor=FACTOR), None, "L1MinusL2 with factors"),
        (penalties.L1MinusL2(0.1), constraints.Box(0, 1), "any constraint but NonNegative"),
    ],
)
def test_gist_says_why_it_refuses(penalty, constraint, reason):
    with pytest.raises(ValueError, match=f"prox of the whole penalty.*{reason}.*SPDCAe"):
        solve(losses.Squared(A, b), penalty, constraint=constraint, solver=solvers.GIST())


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (solvers.GIST, {"memory": 0}),
        (solvers.GIST, {"sigma": 1}),
        (solvers.BoostedDCA, {"slack": 0.5}),
        (solvers.BoostedDCA, {"L": 0}),
        (solvers.InertialDCA, {"inertia": 0.5}),
    ],
)
def test_settings_outside_the_theory_are_refused(kind, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        kind(**options)


@pytest.mark.slow
@pytest.mark.parametrize("solver", RIVALS, ids=repr)
def test_they_share_the_certificate_the_lanes_and_the_derivatives(solver):
    lams = np.array([0.3, 0.1, 0.02])

    def path(lams):
        return solve_path(losses.Squared(A, b), penalties.SCAD(), lams, solver=solver, tol=1e-11)

    found, tangent = jax.jvp(path, (lams,), (np.ones(3),))
    assert found.converged.all()
    for lam, x in zip(lams, np.asarray(found.x), strict=True):
        assert textbook.violation("scad", x, A.T @ (A @ x - b) / len(b), lam) < 1e-10
    np.testing.assert_allclose(tangent.x, (path(lams + 1e-5).x - path(lams - 1e-5).x) / 2e-5, atol=1e-4)


@pytest.mark.first_is_quick
@pytest.mark.x32
@pytest.mark.parametrize("solver", RIVALS, ids=repr)
def test_a_plain_function_on_a_pytree_in_single_precision(solver):
    def f(x):
        return jnp.mean((A @ x["w"] + x["bias"] - b) ** 2) / 2

    found = solve(f, penalties.MCP(0.1, skip="bias"), {"w": jnp.zeros(6), "bias": 0.0}, solver=solver)
    w, rest = np.asarray(found.x["w"], float), A @ found.x["w"] + found.x["bias"] - b
    assert found.converged and abs(rest.mean()) < 1e-4
    assert textbook.violation("mcp", w, A.T @ rest / len(b), 0.1) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "name"),
    [
        *itertools.product(RIVALS[:1], ["TopK", "GroupMCP", "TotalVariation"]),
        (RIVALS[1], "CappedL1"),
        (RIVALS[2], "Custom"),
    ],
    ids=str,
)
def test_other_penalties_end_where_the_default_solver_sees_a_critical_point(solver, name):
    found = solve(losses.Squared(A, b), PENALTIES[name][0](0.1), solver=solver)
    again = solve(losses.Squared(A, b), PENALTIES[name][0](0.1), found.x, tol=1e-6)
    assert found.converged and float(again.objective) == pytest.approx(float(found.objective), rel=1e-9)

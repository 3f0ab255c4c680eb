"""What every penalty must do, alone and with every constraint."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxdca import constraints, penalties
from jaxdca.problem.losses.loss import Loss
from jaxdca.problem.problem import Problem
from jaxdca.tracing.arrays import cast
from jaxdca.tracing.layout import Layout
from tests.catalogue import CONSTRAINTS, FACTOR, GROUPS, ON_MATRICES, PENALTIES, is_exact

LAM = 0.4
RNG = np.random.default_rng(0)
POINTS = RNG.standard_normal((6, 6)) * np.array([0.1, 0.5, 1, 1, 2, 4])[:, None]
STEPS = np.exp(RNG.uniform(-1.5, 1.5, (6, 6)))
KINKS = np.array([[0.0] * 6, [1, 0, 0, 0, 0, 0], [1, -1, 1, 1, 0, 0]])


def bound(penalty, constraint=None):
    layout = Layout.of(POINTS[0])
    return Problem.of(Loss(), *cast((penalty.trace(layout, POINTS[0]), constraint), np.dtype(float)), layout)


def test_the_catalogue_is_complete():
    swept = {"Analysis", "SparseGroupLasso", "Ball", "Linear", "Projection"}  # by `bench.sweep_multipliers`
    assert {name.split()[0] for name in PENALTIES | ON_MATRICES} == set(penalties.__all__) - {"L1Minus"} - swept
    assert set(CONSTRAINTS) - {"None"} == set(constraints.__all__) - swept


@pytest.mark.first_is_quick
@pytest.mark.parametrize("name", PENALTIES)
def test_value_and_subgradient(name):
    make, textbook = PENALTIES[name]
    penalty, points = bound(make(LAM)).penalty, np.vstack([POINTS, KINKS])

    def parts(x, gradient):
        return make(LAM)(x), penalty.g(x), penalty.h(x), penalty.subgradient(x, gradient)

    gradients = np.random.default_rng(1).standard_normal(points.shape)
    value, g, h, subgradient = map(np.asarray, jax.jit(jax.vmap(parts))(points, gradients))
    np.testing.assert_allclose(value, [textbook(x, LAM) for x in points], atol=1e-12)
    np.testing.assert_allclose(value, g - h, atol=1e-12)
    for x, hx, s in zip(points, h, subgradient, strict=True):
        assert np.all(h >= hx + (points - x) @ s - 1e-12)


def brute_force_prox(name, v, step, constraint, level, ridge):
    """A general constrained solver on the smooth epigraph form: x, then one bound for each norm."""
    if name.startswith("Group"):
        weights = level * np.sqrt(np.bincount(GROUPS))
        rules = [lambda z: z[6:] - np.sqrt(np.bincount(GROUPS, z[:6] ** 2) + 1e-14)]
    else:
        D = np.diff(np.eye(6), axis=0) if name.startswith("Total") else np.eye(6)
        weights = level * np.ones(len(D))
        rules = [lambda z: z[6:] - D @ z[:6], lambda z: z[6:] + D @ z[:6]]
    rules = [{"type": "ineq", "fun": rule} for rule in rules]
    if constraint == "Simplex":
        rules.append({"type": "eq", "fun": lambda z: z[:6].sum() - 1})
    box = {"None": (None, None), "Box": (-0.3, 0.6)}.get(constraint, (0, None))
    result = scipy.optimize.minimize(
        lambda z: np.sum((z[:6] - v) ** 2 / step + ridge * z[:6] ** 2) / 2 + weights @ z[6:],
        np.full(6 + len(weights), 1 / 6),
        method="SLSQP",
        jac="3-point",
        bounds=[box] * 6 + [(0, None)] * len(weights),
        constraints=rules,
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    return result.x[:6]


@pytest.mark.first_is_quick
@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("name", PENALTIES)
def test_prox_under_a_random_metric(name, constraint):
    options = {} if name == "Custom" else {"l1_ratio": 0.75}
    penalty = PENALTIES[name][0](LAM, **options)
    problem, share = bound(penalty, CONSTRAINTS[constraint]), options.get("l1_ratio", 1)
    assert problem.needs_multipliers != is_exact(name, constraint)
    if problem.needs_multipliers:
        return

    @jax.jit
    @jax.vmap
    def prox(v, step):
        return problem.prox(v, step, problem.penalty.first_dual(v), 1e-13)[0]

    for v, step, x in zip(POINTS, STEPS, prox(POINTS, STEPS), strict=True):
        expected = brute_force_prox(name, v, step, constraint, share * LAM, (1 - share) * LAM)
        np.testing.assert_allclose(x, expected, atol=2e-5)


@pytest.mark.parametrize("name", ["L1", "L1MinusL2", "MCP", "SCAD", "CappedL1", "LogSum", "TopK"])
def test_factors_multiply_lam(name):
    make, textbook = PENALTIES[name]
    for x in POINTS:
        ridge = 0.25 * LAM * np.sum(FACTOR * x**2) / 2
        assert make(LAM, factor=FACTOR, l1_ratio=0.75)(x) == pytest.approx(textbook(x, 0.75 * LAM * FACTOR) + ridge)


def test_group_prox_with_steps_of_very_different_sizes():
    v, step = jnp.array([3.0, -2.0, 1.0]), jnp.array([1e-6, 1.0, 1e6])
    x = penalties.GroupLasso(0.5, [0, 0, 0], weights=[1.0]).prox(v, step)
    np.testing.assert_allclose((v - x) / step, 0.5 * x / np.linalg.norm(x), rtol=1e-8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: penalties.MCP(1.0, gamma=1.0), "gamma must be finite and greater than 1"),
        (lambda: penalties.SCAD(1.0, gamma=2.0), "gamma must be finite and greater than 2"),
        (lambda: penalties.L1(-1.0), "lam must be non-negative"),
        (lambda: penalties.L1([1.0, 2.0]), "lam must be a single number"),
        (lambda: penalties.L1(factor=[1, -1]), r"factor\[1\] is -1"),
        (lambda: penalties.L1(l1_ratio=2), "l1_ratio"),
        (lambda: penalties.TopK(1.0, 1.5), "whole number"),
        (lambda: penalties.GroupLasso(1.0)([1.0]), "groups is required"),
        (lambda: penalties.GroupLasso(1.0, [0, 0], factor=[1, 2]), "same for every entry of a group"),
        (lambda: penalties.Custom(g=jnp.sum), "together"),
        (lambda: constraints.Box(1, 0), "upper - lower"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()

"""The penalties on matrices: what every penalty must do, and the spectral ones' derivatives where an SVD has none."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxdca import Status, fit_path, losses, penalties, solve, solve_path, solvers
from jaxdca.optax import spdcae
from jaxdca.tracing.arrays import cast
from jaxdca.tracing.layout import Layout
from tests.catalogue import ON_MATRICES, SHAPE

NUCLEAR = penalties.Spectral(penalties.L1(0.5))


def random(*shape, kind=float):
    rng = np.random.default_rng(sum(shape))
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if kind is complex else 0)


def with_values(values, shape=(5, 4), kind=float):
    left, _, right = np.linalg.svd(random(*shape, kind=kind), full_matrices=False)
    return left * np.array(values) @ right


def distance(target):
    return lambda x: jnp.sum(jnp.real((x - target) * jnp.conj(x - target))) / 2


@pytest.mark.first_is_quick
@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("name", ON_MATRICES)
def test_value_and_subgradient(name, kind):
    (make, textbook), scales = ON_MATRICES[name], np.array([0.1, 0.5, 1, 2])[:, None, None]
    kinks = [with_values(values, SHAPE, kind) for values in ([0, 0, 0], [1, 0, 0], [1, 1, 1])]
    points, layout = np.concatenate([scales * random(4, *SHAPE, kind=kind), kinks]), Layout.of(kinks[0])
    penalty = cast(make(0.4), np.dtype(float)).bind(layout)

    def parts(x, gradient):
        flat = layout.flatten(x)
        return flat, make(0.4)(x), penalty.g(flat), penalty.h(flat), penalty.subgradient(flat, layout.flatten(gradient))

    flat, value, g, h, subgradient = map(np.asarray, jax.jit(jax.vmap(parts))(points, random(7, *SHAPE, kind=kind)))
    np.testing.assert_allclose([value, g - h], [[textbook(x, 0.4) for x in points]] * 2, atol=1e-12)
    for x, hx, s in zip(flat, h, subgradient, strict=True):
        assert np.all(h >= hx + (flat - x) @ s - 1e-12)


A, B = random(9, 4), random(9, 4) @ with_values([3, 1.5, 0.1], SHAPE) + 0.3 * random(9, 3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Spectral", "TotalVariation"])
def test_a_vmap_of_solutions_and_derivatives_in_both_precisions_that_lowers_for_cuda(kind):
    """Each penalty has a leaf of its own, on which the problem is strongly convex. One program serves all."""
    names, t, h = [name for name in ON_MATRICES if name.startswith(kind)], np.array([0.9, 0.1, 0.8]), 1e-5
    lanes = t + h * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])  # the points of central differences

    def fit(x, t):
        return ((A.astype(x.dtype) @ x - B.astype(x.dtype) - t[1] * A[:, :3].astype(x.dtype)) ** 2).sum() / 2

    def compiled(mode, tol):
        def f(t):
            tree, start = [ON_MATRICES[name][0](t[0], l1_ratio=t[2]) for name in names], jnp.zeros(SHAPE, t.dtype)
            sol = solve(lambda x: sum(fit(leaf, t) for leaf in x), tree, [start] * len(names), tol=tol)
            found = jnp.append(jnp.stack(sol.x), sol.objective)
            return found, (found, sol.converged)

        return jax.jit(jax.vmap(mode(f, has_aux=True)))

    def objective(name, x):
        return fit(x, t) + ON_MATRICES[name][1](x, t[0] * t[2]) + t[0] * (1 - t[2]) * np.sum(x**2) / 2

    jacobians, (found, converged) = jax.device_get(compiled(jax.jacrev, 1e-12)(lanes))
    expected, solutions = (found[1:4] - found[4:]).T / (2 * h), found[0, :-1].reshape(-1, *SHAPE)
    assert converged.all() and np.all(abs(expected[:-1]).reshape(len(names), -1, 3).max(axis=1) > 1e-3)
    np.testing.assert_allclose(jacobians[0], expected, rtol=1e-4, atol=1e-5)
    assert sum(map(objective, names, solutions)) == pytest.approx(found[0, -1])
    for name, x in zip(names, solutions, strict=True):
        assert all(objective(name, x) < objective(name, x + 1e-4 * way) for way in random(200, *SHAPE))

    program, few = compiled(jax.jacfwd, 1e-5), lanes[:2].astype(np.float32)
    narrow, (found32, converged) = program(few)
    assert converged.all() and narrow.dtype == found32.dtype == np.float32
    np.testing.assert_allclose(found32, found[:2], rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(narrow[0], expected, rtol=0.02, atol=0.01)

    text = jax.export.export(program, platforms=["cuda"])(few).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert ("cusolver" in text) == (kind == "Spectral") and "callback" not in text and "lapack" not in text
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def log_sum(s):
    return np.where(s > 0.5, (s - 1 + np.sqrt(np.maximum((s + 1) ** 2 - 2, 0))) / 2, 0)


def l1_minus_l2(s):
    soft = np.maximum(s - 0.5, 0)
    return soft * (1 + 0.5 / np.linalg.norm(soft))


# What denoising at lambda 0.5 does to the singular values, in closed form.
SHRINK = {
    "L1": lambda s: np.maximum(s - 0.5, 0),
    "MCP": lambda s: np.minimum(1.5 * np.maximum(s - 0.5, 0), s),
    "LogSum": log_sum,
    "L1MinusL2": l1_minus_l2,
    "TopK": lambda s: np.append(s[:2], np.maximum(s[2:] - 0.5, 0)),
}


def denoised(name, target):
    left, values, right = np.linalg.svd(target, full_matrices=False)
    return left * SHRINK[name](values) @ right


CASES = [("L1", (5, 4), float), ("MCP", (4, 6), complex), ("L1MinusL2", (4, 4), complex)]
CASES += [("LogSum", (4, 5), float), ("TopK", (5, 4), float)]


@pytest.mark.first_is_quick
@pytest.mark.numerical
@pytest.mark.parametrize(("name", "shape", "kind"), CASES)
def test_derivatives_at_repeated_and_zero_singular_values(name, shape, kind):
    way = random(1, *shape, kind=kind)[0]

    @jax.jit
    def moved(target):
        def solution(target):
            return solve(distance(target), ON_MATRICES[f"Spectral {name}"][0](0.5), 0 * target, tol=1e-13).x

        return jax.jvp(solution, (target,), (way,))

    for values in [1.2, 1.2, 0, 0], [3, 1.2, 0.2, 0.2], [1.2, 1.2 + 1e-11, 0.7, 0], [0, 0, 0, 0]:
        if not any(values) and name in ("TopK", "L1MinusL2"):
            continue  # which directions go free is then a kink
        x, change = moved(target := with_values(values, shape, kind))
        np.testing.assert_allclose(x, denoised(name, target), atol=1e-10)
        expected = (denoised(name, target + 1e-6 * way) - denoised(name, target - 1e-6 * way)) / 2e-6
        np.testing.assert_allclose(change, expected, atol=2e-5)


@pytest.mark.slow
def test_second_derivatives_are_right_or_nan():
    way, weights = random(1, 5, 4)[0], random(2, 5, 4)[0]

    def score(t, target):
        penalty = penalties.Spectral(penalties.LogSum(0.5 + t))
        return jnp.sum(weights * solve(distance(target + t * way), penalty, jnp.zeros((5, 4)), tol=1e-13).x)

    compiled = jax.jit(jax.value_and_grad(jax.grad(score)))

    def both(*arguments):
        return np.array(compiled(*arguments))

    target = with_values([3, 1.2, 0.3, 0.1])
    assert both(0.0, target)[1] == pytest.approx((both(1e-5, target)[0] - both(-1e-5, target)[0]) / 2e-5, rel=1e-5)
    first, second = both(0.0, with_values([1.2, 1.2, 0.3, 0.1]))
    assert np.isfinite(first) and np.isnan(second)


@pytest.mark.slow
def test_a_path_frees_the_largest_values_and_a_bad_lane_stays_alone():
    target, lams = with_values([3, 2, 1, 0.5]), np.array([10, np.nan, 0.7])
    path = solve_path(distance(target), penalties.Spectral(penalties.TopK(k=2)), lams, np.zeros((5, 4)))
    assert path.status.tolist() == [Status.CONVERGED, Status.NOT_FINITE, Status.CONVERGED]
    np.testing.assert_allclose(path.x[::2], [with_values([3, 2, 0, 0]), with_values([3, 2, 0.3, 0])], atol=1e-7)


def test_an_iteration_takes_one_decomposition():
    from jaxdca.solver.optimiser import _begin
    from jaxdca.solver.task import Task

    task = Task.of(distance(B), penalties.Spectral(penalties.MCP(0.5)), 0 * B, None, None, None, 1, False)
    problem, state = task.problem()[0], jax.eval_shape(_begin, task).inner
    traced = jax.make_jaxpr(lambda state: task.solver.resolve(problem).iterate(problem, state, True))(state)
    assert (
        jax.jit(jax.extend.core.jaxpr_as_fun(traced)).lower(*jax.tree.leaves(state)).compile().as_text().count("gesdd")
        == 1
    )


@pytest.mark.slow
@pytest.mark.parametrize("solver", [solvers.BoostedDCA(), solvers.ADCA(), "optax"], ids=lambda s: type(s).__name__)
def test_methods_that_move_x_themselves_do_not_keep_old_factors(solver):
    target, penalty = with_values([3, 1.2, 0.7, 0.2]), penalties.Spectral(penalties.MCP(0.5))
    if solver == "optax":
        optimiser, x = spdcae(penalty), jnp.zeros((5, 4))
        state = optimiser.update(None, optimiser.init(x), x, value_fn=distance(target))[1]
        x = jnp.asarray(denoised("MCP", target))
        updates, state = optimiser.update(None, state, x, value_fn=distance(target))
        assert state.residual < 1e-10
        x = optax.apply_updates(x, updates)
    else:
        x = solve(losses.Squared(lambda x: x * 20**0.5, target * 20**0.5), penalty, solver=solver).x
    np.testing.assert_allclose(x, denoised("MCP", target), atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: penalties.Spectral(penalties.TotalVariation()), "takes an entrywise penalty"),
        (lambda: penalties.Spectral(penalties.L1(factor=[1, 2])), "takes no factor"),
        (lambda: NUCLEAR(np.ones(3)), r"needs one matrix.*\[\(3,\)\]"),
        (lambda: NUCLEAR([np.eye(2), np.eye(2)]), "a penalty of its own"),
        (lambda: fit_path(A, B, penalty=NUCLEAR), "give Spectral to solve_path"),
        (lambda: penalties.TotalVariation(axes=()), "one or more whole numbers"),
        (lambda: penalties.TotalVariation(axes=2)(B), "x, which has 2"),
        (lambda: penalties.TotalVariation(axes=(1, -1))(B), "distinct axes"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()

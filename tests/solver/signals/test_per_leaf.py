"""A pytree of penalties. On a loss that is a sum over the leaves, each must end as it would alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdca import Status, constraints, penalties, solve, solve_path

RNG = np.random.default_rng(0)
TARGET = {
    "a": RNG.normal(size=5),
    "layer": {"bias": RNG.normal(size=2), "w": RNG.normal(size=3)},
    "z": RNG.normal(size=6),
}
START = jax.tree.map(np.zeros_like, TARGET)


def loss(x, target=TARGET):
    return sum(jnp.sum((a - b) ** 2) for a, b in zip(jax.tree.leaves(x), jax.tree.leaves(target), strict=True)) / 2


def soft(v, cut):
    return np.sign(v) * np.maximum(abs(v) - cut, 0)


@pytest.mark.slow
def test_subtrees_skips_factors_bounds_and_a_path():
    factor = np.array([0, np.inf, 1, 2, 1])
    tree = {"a": penalties.L1(0.1, factor=factor), "layer": penalties.L1(0.5, skip="bias"), "z": None}
    path = solve_path(loss, tree, [1.0, 2.0], START, constraint=constraints.Box(-1, 0.6))
    assert path.converged.all()
    for i, lam in enumerate([1, 2]):
        layer = {"bias": TARGET["layer"]["bias"], "w": soft(TARGET["layer"]["w"], 0.5 * lam)}
        expected = {"a": soft(TARGET["a"], 0.1 * lam * factor), "layer": layer, "z": TARGET["z"]}
        for found, leaf in zip(jax.tree.leaves(path.x), jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(found[i], np.clip(leaf, -1, 0.6), atol=1e-7)


@pytest.mark.numerical
@pytest.mark.slow
def test_unlike_penalties_and_the_derivative_in_each_strength():
    def tree(t):
        shrink = penalties.Custom(
            lambda x: jnp.sum(x["w"] ** 2), lambda v, step: {"w": v["w"] / (1 + 2 * step["w"])}, lam=t[1], skip="bias"
        )
        return {"a": penalties.L1MinusL2(t[0]), "layer": shrink, "z": penalties.TotalVariationMCP(t[2], gamma=8)}

    def together(t):
        sol = solve(loss, tree(t), START, tol=1e-12)
        return (x := jnp.concatenate(jax.tree.leaves(sol.x))), (x, sol.status)

    def apart(t):
        sols = [
            solve(lambda x, key=key: loss(x, TARGET[key]), part, START[key], tol=1e-12) for key, part in tree(t).items()
        ]
        return np.concatenate(jax.tree.leaves([sol.x for sol in sols]))

    t = np.array([0.11, 0.3, 0.2])
    expected = np.transpose([(apart(t + h) - apart(t - h)) / 2e-5 for h in 1e-5 * np.eye(3)])
    jacobian = jax.jit(jax.jacrev(together, has_aux=True))
    np.testing.assert_allclose(jacobian(t)[0], expected, atol=1e-5)
    np.testing.assert_allclose(jacobian(t)[1][0], apart(t), atol=1e-9)
    assert jacobian(t * [1, -1, 1])[1][1] == Status.NOT_FINITE


@pytest.mark.parametrize(
    ("tree", "constraint", "message"),
    [
        ({"a": penalties.L1()}, None, "shaped like x0"),
        ({"a": 0.1, "layer": None, "z": penalties.L1()}, None, "penalty must be an object"),
        (dict.fromkeys(TARGET), None, "penalty must be an object"),
    ],
)
def test_misuse_is_named(tree, constraint, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(loss, tree, START, constraint=constraint)

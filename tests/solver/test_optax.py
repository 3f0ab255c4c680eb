import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxdca import constraints, penalties, solve
from jaxdca.optax import spdcae
from tests.textbook import regression

A, b = regression()


def loss(params, target=b):
    return jnp.mean((A @ params["w"] + params["bias"] - target) ** 2) / 2


@pytest.mark.slow
@pytest.mark.numerical
def test_updates_follow_solve_step_by_step_inside_a_chain():
    penalty, box = penalties.MCP(0.1, skip="bias"), constraints.Box(-0.3, 5)
    optimiser = optax.chain(spdcae(penalty, constraint=box), optax.identity())
    start = {"w": jnp.zeros(12), "bias": jnp.zeros(())}

    def step(carry, _):
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params)
        updates, state = optimiser.update(grads, state, params, value=value, grad=grads, value_fn=loss, target=2 * b)
        return (optax.apply_updates(params, updates), state), state[0].objective

    (params, state), objectives = jax.lax.scan(step, (start, optimiser.init(start)), length=200)
    sol = solve(lambda x: loss(x, 2 * b), penalty, start, constraint=box, history=True, max_iter=200)
    np.testing.assert_allclose(objectives[:15], sol.history.objective[:15], rtol=1e-10)
    np.testing.assert_allclose(params["w"], sol.x["w"], atol=1e-6)
    assert state[0].residual < 1e-8 and np.array_equal(params["w"] == 0, sol.x["w"] == 0)
    with pytest.raises(TypeError, match="value_fn"):
        optimiser.update(None, state, params)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("penalty", [penalties.MCP(0.1, skip="bias"), penalties.TotalVariation(0.1, skip="bias")])
def test_the_state_is_stored_and_mapped_as_optaxs_own_are(penalty):
    serialization = pytest.importorskip("flax.serialization")
    optimiser, params = optax.chain(spdcae(penalty), optax.identity()), {"w": jnp.zeros(12), "bias": jnp.zeros(())}
    state = optimiser.init(params)
    for _ in range(3):
        updates, state = optimiser.update(None, state, params, value_fn=loss)
        params = optax.apply_updates(params, updates)
    restored = serialization.from_bytes(optimiser.init(params), serialization.to_bytes(state))
    resumed, expected = (optimiser.update(None, each, params, value_fn=loss)[0]["w"] for each in (restored, state))
    assert np.array_equal(resumed, expected) and expected.any()
    tags = {"w": "w", "bias": "bias"}
    mapped = optax.tree_utils.tree_map_params(
        optimiser, lambda _, tag: tag, state, tags, transform_non_params=lambda _: "other"
    )
    assert mapped[0].per_parameter["previous"] == tags and mapped[0].residual == "other"

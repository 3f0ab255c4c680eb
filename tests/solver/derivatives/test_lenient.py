import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bench import gradients
from jaxdca import losses, penalties, solve, solve_path
from tests.textbook import regression

A, b = regression(n=40, p=6)


@pytest.mark.slow
def test_it_is_close_to_the_exact_one_and_finite_where_that_is_not():
    @jax.jit
    @jax.jacrev
    def jacobian(lam, A, max_iter):
        sol = solve(losses.Squared(A, b), penalties.L1(lam), max_iter=max_iter, derivatives="lenient")
        return jnp.append(sol.x, sol.objective)

    x = np.asarray(solve(losses.Squared(A, b), penalties.L1(0.1)).x)
    S = x != 0
    expected = -np.linalg.solve(A[:, S].T @ A[:, S] / 40, np.sign(x[S]))
    np.testing.assert_allclose(jacobian(0.1, A, 1000)[:-1][S], expected, rtol=2e-3)
    early = jacobian(0.1, A, 4)[:-1][S]
    assert early @ expected > 0.9 * np.linalg.norm(early) * np.linalg.norm(expected)
    assert np.isfinite(jacobian(0.1, A, 0)).all()
    twins = jacobian(0.1, A[:, [0, 0, 1, 2, 3, 4]], 1000)
    assert twins[0] < 0 and twins[0] == pytest.approx(float(twins[1]), rel=1e-3)


@pytest.mark.slow
@pytest.mark.x32
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_an_unfinished_nonconvex_path_with_more_columns_than_rows(mode):
    X, y = regression(n=10, p=40)

    def path(y, derivatives):
        options = {"max_iter": 5, "fit_intercept": True, "derivatives": derivatives}
        return solve_path(losses.Squared(X, y), penalties.MCP(), [0.1, 0.01, 0.001], **options).x

    assert np.isnan(mode(path)(y, "strict")).any()
    assert 0 < np.max(abs(mode(path)(y, "lenient"))) < 1e3


@pytest.mark.slow
@pytest.mark.x32
@pytest.mark.parametrize("name", ["l1", "MCP"])
def test_a_sparse_layer_trains_on_fifty_iterations(name):
    values = gradients.train_layer(gradients._implicit, name, seeds=1)[0][0]
    assert np.isfinite(values).all() and values[-20:].mean() < values[0] / 10


def test_an_unknown_kind_is_refused():
    with pytest.raises(ValueError, match="unknown derivatives 'loose'; choose from strict, lenient"):
        solve(losses.Squared(A, b), derivatives="loose")

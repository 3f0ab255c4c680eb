"""What users hand in may change afterwards, carry rules of its own, or come from another library."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxdca import constraints, fit_path, losses, operators, penalties, solve, solve_path, solvers
from jaxdca.optax import spdcae
from jaxdca.tracing.arrays import aligned_zeros
from jaxdca.tracing.products import PRECISION_SLOWS_CPU
from tests.textbook import regression

A, b = regression()


def with_jvp(centre):
    f = jax.custom_jvp(lambda x: (x - 1) ** 2 / 2)
    f.defjvp(lambda primals, tangents: (f(*primals), (primals[0] - centre) * tangents[0]))
    return f


def with_jvps(centre):
    f = jax.custom_jvp(lambda x: (x - 1) ** 2 / 2)
    f.defjvps(lambda tangent, _, x: (x - centre) * tangent)
    return f


def with_vjp(centre):
    f = jax.custom_vjp(lambda x: (x - 1) ** 2 / 2)
    f.defvjp(lambda x: (f(x), x), lambda x, cotangent: ((x - centre) * cotangent,))
    return f


@pytest.mark.first_is_quick
@pytest.mark.colab
@pytest.mark.parametrize(
    ("make", "form"), [(with_jvp, float), (with_jvps, lambda c: np.full(3, c)), (with_vjp, lambda c: jnp.full(3, c))]
)
def test_a_corrected_rule_is_used_and_an_unchanged_one_compiles_nothing(make, form, compiles_nothing):
    def solved(centre):
        return solve(lambda x: jnp.sum(make(centre)(x)), x0=np.zeros(3))

    wrong, right, again = form(0.8), form(1.0), form(1.0)
    np.testing.assert_allclose(solved(wrong).x, 0.8, atol=1e-6)
    np.testing.assert_allclose(solved(right).x, 1, atol=1e-6)
    with compiles_nothing():
        solved(again)


@pytest.mark.slow
def test_a_corrected_rule_in_a_row_loss_and_in_h():
    for centre in 0.8, 1.0:
        f = jax.jit(with_jvp(centre))
        assert solve(losses.Rowwise(np.ones((2, 1)), np.zeros(2), lambda u, b, f=f: f(u))).x == pytest.approx(centre)
        penalty = penalties.Custom(h=lambda x, f=f: f(x).sum())
        assert solve(lambda x: jnp.sum(x**2), penalty, np.zeros(1)).x == pytest.approx(-centre)


def test_arrays_that_are_refilled_change_nothing():
    def buffer(values):
        array = aligned_zeros(np.shape(values))  # which JAX would share instead of copying
        array[...] = values
        return array

    M, target, weights, factor, bound = arrays = [*map(buffer, (A, b, 1 + (b > 1), np.ones(12), np.full(12, 0.3)))]
    S = scipy.sparse.csr_array(A)
    made = [
        losses.Squared(M, target, sample_weight=weights, offset=weights),
        losses.Huber(S, target),
        losses.KullbackLeibler(operators.Linear(lambda x: M**2 @ x + jnp.asarray(M) @ x, 12), weights, weights),
        penalties.MCP(0.1, factor=factor),
        lambda x, box=constraints.Box(upper=bound): box.project(x).sum(),  # noqa: B008
    ]
    before = [float(each(np.full(12, 2.0))) for each in made]
    for array in *arrays, S.data:
        array *= 3
    np.testing.assert_array_equal([each(np.full(12, 2.0)) for each in made], before)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, solvers.paper("SPDCAe1", "logistic")], ids=["default", "AdaGrad"])
def test_a_prox_that_needs_one_step_size(solver):
    rng = np.random.default_rng(0)
    M, Y = rng.standard_normal((30, 6)) * np.geomspace(0.3, 3, 6), rng.standard_normal((30, 5))

    def shrink(V, step, xp=jnp):
        U, s, Vt = xp.linalg.svd(V, full_matrices=False)
        return U * xp.maximum(s - step, 0)[None] @ Vt

    nuclear = penalties.Custom(lambda W: jnp.linalg.norm(W, "nuc"), lambda V, step: shrink(V, step.mean()), lam=6.0)
    sol = solve(lambda W: jnp.sum((M @ W - Y) ** 2) / 2, nuclear, np.zeros((6, 5)), solver=solver)
    W, step = np.zeros((6, 5)), 1 / np.linalg.norm(M, 2) ** 2
    for _ in range(5000):
        W = shrink(W - step * M.T @ (M @ W - Y), 6 * step, np)
    assert sol.converged and 0 < np.linalg.matrix_rank(W, 1e-9) < 5
    np.testing.assert_allclose(sol.x, W, atol=1e-6)


@pytest.mark.slow
def test_such_a_prox_in_fit_path():
    def shrink(v, step):
        return v * jnp.maximum(1 - step.mean() / jnp.linalg.norm(v), 0)

    options = {"lams": [0.3], "standardize": False, "tol": 1e-9}
    expected = fit_path(A, b, penalty=penalties.GroupLasso(groups=[0] * 12, weights=[1]), **options)
    np.testing.assert_allclose(
        fit_path(A, b, penalty=penalties.Custom(jnp.linalg.norm, shrink), **options).coef, expected.coef, atol=1e-7
    )


@pytest.mark.first_is_quick
@pytest.mark.x32
@pytest.mark.parametrize("kind", ["function", "operator", "penalty", "rule", "optax"])
def test_users_products_get_the_highest_precision(kind):
    M, target = jnp.asarray(A), jnp.asarray(b)

    def plain(x):
        return jnp.sum((M @ x - target) ** 2) + jnp.sum(jnp.convolve(x, x[:3]) ** 2) * 1e-9

    ruled = jax.custom_vjp(plain)
    ruled.defvjp(lambda x: (plain(x), x), lambda x, c: (2 * c * M.T @ (M @ x - target),))

    def total(lam):
        penalty, start = penalties.L1(lam), jnp.zeros(12)
        if kind == "optax":
            return spdcae(penalty).update(None, spdcae(penalty).init(start), start, value_fn=ruled)[0].sum()
        loss = {"rule": ruled, "operator": losses.Squared(operators.Linear(jax.jit(lambda x: M @ x), 12), target)}
        penalty = penalties.Custom(h=lambda x: (M @ x)[0] ** 2, lam=lam) if kind == "penalty" else penalty
        return solve(loss.get(kind, plain), penalty, start).x.sum()

    function = jax.jit(jax.value_and_grad(total) if kind in ("function", "operator", "penalty") else total)
    text = jax.export.export(function, platforms=["cuda"])(0.1).mlir_module()
    products = [
        line for line in text.splitlines() if "stablehlo.dot_general" in line or "stablehlo.convolution" in line
    ]
    assert products and all(line.count("HIGHEST") == 2 for line in products)


@pytest.mark.skipif(not PRECISION_SLOWS_CPU, reason="earlier versions of JAX are as fast with the precision as without")
def test_products_on_a_cpu_ask_for_no_precision():
    def lowered(loss):
        gradient = jax.jit(jax.grad(lambda lam: solve(loss, penalties.L1(lam), jnp.zeros(12)).x.sum()))
        return jax.export.export(gradient, platforms=["cpu"])(0.1).mlir_module()

    for loss in losses.Squared(A, b), lambda x: jnp.sum((jax.jit(jnp.matmul)(A, x) - b) ** 2):
        products = [line for line in lowered(loss).splitlines() if "dot_general" in line and f"{len(A)}x12" in line]
        assert products and not any("HIGHEST" in line for line in products)


@pytest.mark.first_is_quick
@pytest.mark.x32
@pytest.mark.parametrize(
    ("dtype", "form"), [(jnp.bfloat16, jnp.asarray), (jnp.bfloat16, np.asarray), (np.float16, np.asarray)]
)
def test_half_precision_data_is_solved_in_float32(dtype, form):
    M, target = form(A.astype(dtype)), form(b.astype(dtype))
    for kind in losses.Squared, lambda M, b, **kw: losses.Rowwise(M, b, lambda u, b: (u - b) ** 2 / 2, **kw):
        sol = solve(kind(M, target, sample_weight=abs(target)), penalties.L1(dtype(0.125)))
        wide = np.asarray(M, np.float32), np.asarray(target, np.float32)
        expected = solve(losses.Squared(*wide, sample_weight=abs(wide[1])), penalties.L1(0.125))
        assert sol.converged and sol.x.dtype == np.float32
        np.testing.assert_allclose(sol.x, expected.x, atol=1e-4)
    assert solve_path(losses.Squared(M, target), penalties.L1(), form(np.ones(1, dtype))).converged.all()


@pytest.mark.slow
def test_the_leaf_of_a_model_that_is_no_variable_is_named():
    eqx = pytest.importorskip("equinox")
    model = {"layers": [eqx.nn.Linear(2, 1, key=jax.random.key(0)), {"rngs": {"key": jax.random.key(1)}}]}
    with pytest.raises(ValueError, match=r"x0.*layers.*rngs.*key.* is a random key.*flax.nnx.split"):
        solve(lambda model: model(jnp.ones(2)).sum(), x0=model)
    mlp = eqx.nn.MLP(12, "scalar", 1, 0, key=jax.random.key(0))
    with pytest.raises(ValueError, match=r"x0.activation is a function.*equinox.partition"):
        solve(lambda mlp: mlp(A[0]) ** 2, x0=mlp)
    params, rest = eqx.partition(mlp, eqx.is_inexact_array)
    assert solve(lambda x: jnp.mean((jax.vmap(eqx.combine(x, rest))(A) - b) ** 2), x0=params).converged


def test_whole_numbers_among_the_variables():
    def loss(x):
        return jnp.sum((x["w"] - 1) ** 2) + (x["n"] - 0.5) ** 2

    with pytest.warns(UserWarning, match=r"x0\['n'\] holds int64, but is solved for as floats"):
        solve(loss, x0={"w": np.zeros(2), "n": np.array(3)})
    assert solve(loss, x0={"w": np.zeros(2), "n": 3}).x["n"] == pytest.approx(0.5)


@pytest.mark.parametrize("function", [lambda x: A @ x, lambda x: x[::2], lambda x: x.reshape(3, 4).sum(0)])
def test_a_function_that_changes_the_shape_asks_for_x0(function):
    with pytest.raises(ValueError, match="x0 is required"):
        solve(losses.Squared(function, b))

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

from jaxdca import Status, constraints, losses, penalties, solve, solve_path
from tests.catalogue import PENALTIES
from tests.textbook import regression

A, b = regression(n=40, p=6)
NONNEGATIVE = constraints.NonNegative()


def outputs(sol):
    return jnp.append(sol.x.ravel(), sol.objective)


def differences(f, theta, h=1e-5):
    return np.stack([(f(theta + h * e) - f(theta - h * e)) / (2 * h) for e in np.eye(len(theta))], axis=-1)


def check_first_order(f, theta):
    """Both modes against central differences, from one compiled program."""
    theta = np.array(theta, float)

    @jax.jit
    def everything(theta):
        value, forward = jax.linearize(f, theta)
        backward = jax.vmap(jax.linear_transpose(forward, theta))(jnp.eye(len(value)))[0]
        return value, jax.vmap(forward, out_axes=1)(jnp.eye(len(theta))), backward

    expected = differences(lambda theta: everything(theta)[0], theta)
    assert np.all(abs(expected).max(axis=0) > 1e-3), "a parameter has no effect, so it is not tested"
    for jacobian in everything(theta)[1:]:
        np.testing.assert_allclose(jacobian, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.first_is_quick
@pytest.mark.numerical
@pytest.mark.parametrize("name", PENALTIES)
def test_every_penalty(name):
    def f(t):
        options = {} if name == "Custom" else {"l1_ratio": t[2]}
        return outputs(solve(losses.Squared(A, b + t[1] * A[:, 1]), PENALTIES[name][0](t[0], **options), tol=1e-12))

    check_first_order(f, [0.15, 0.1] + [0.8] * (name != "Custom"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logistic", "poisson", "huber", "multinomial", "kl", "rowwise"])
def test_every_loss_in_its_matrix_weights_offset_and_targets(name):
    X, y = regression(n=40, p=6, loss={"kl": "poisson", "rowwise": "squared"}.get(name, name))
    rng = np.random.default_rng(1)
    y = {"multinomial": lambda: np.eye(3)[y], "logistic": lambda: 0.8 * y, "kl": lambda: y + 1}.get(name, lambda: y)()
    dX, dw, du, dy = rng.random(X.shape), rng.random(40), rng.random(y.shape), rng.random(y.shape)

    def f(t):
        M, target = (abs(X) if name == "kl" else X) + t[0] * dX, y + t[3] * dy
        options = {"sample_weight": 1 + t[1] * dw, "offset": t[2] * du}
        loss = {
            "logistic": lambda: losses.Logistic(M, target, **options),
            "poisson": lambda: losses.Poisson(M, target, **options),
            "huber": lambda: losses.Huber(M, target, 1 + t[0], **options),
            "multinomial": lambda: losses.Multinomial(M, target, **options),
            "kl": lambda: losses.KullbackLeibler(M, target, **options),
            "rowwise": lambda: losses.Rowwise(M, target, lambda u, b: jnp.hypot(t[0] + 1, u - b), **options),
        }[name]()
        return outputs(solve(loss, penalties.L1(0.03), constraint=NONNEGATIVE if name == "kl" else None, tol=1e-12))

    check_first_order(f, [0.1] * 4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["binomial", "gamma", "tweedie", "negative-binomial", "outputs", "cox"])
def test_the_further_families_in_their_data_and_parameters(name):
    X, y = regression(n=40, p=6, loss=name)
    rng = np.random.default_rng(1)
    dX, dw, dy = rng.random(X.shape), rng.random(40), rng.random(y.shape)
    du, late = rng.random(y.shape if name == "outputs" else 40), np.floor(y.T[0] * rng.random(40))

    def f(t):
        M, target, options = X + t[0] * dX, 0.8 * y + t[-1] * dy, {"sample_weight": 1 + t[1] * dw, "offset": t[2] * du}
        loss = {
            "binomial": lambda: losses.Binomial(M, target, **options),
            "gamma": lambda: losses.Gamma(M, target, **options),
            "tweedie": lambda: losses.Tweedie(M, target, 1.2 + t[3], **options),
            "negative-binomial": lambda: losses.NegativeBinomial(M, target, 0.4 + t[3], **options),
            "outputs": lambda: losses.Squared(M, target, **options),
            "cox": lambda: losses.Cox(M, np.column_stack([late, y]), strata=np.arange(40) % 2, **options),
        }[name]()
        return outputs(solve(loss, penalties.L1(0.03), tol=1e-12))

    check_first_order(f, [0.1] * {"cox": 3, "tweedie": 5, "negative-binomial": 5}.get(name, 4))


@pytest.mark.slow
def test_bounds_gamma_and_factors():
    def f(t):
        penalty = penalties.MCP(0.1, t[2], factor=1 + t[3] * np.arange(6))
        return outputs(solve(losses.Squared(A, b), penalty, constraint=constraints.Box(t[0], t[1]), tol=1e-12))

    check_first_order(f, [-0.2, 0.4, 5.0, 0.1])


@pytest.mark.numerical
@pytest.mark.slow
def test_the_simplex():
    def f(t):
        loss = losses.Squared(A, b * t[1])
        return outputs(solve(loss, penalties.LogSum(0.3, t[0]), constraint=constraints.Simplex(), tol=1e-12))

    check_first_order(f, [0.7, 0.8])


@pytest.mark.slow
def test_sparse_values_along_a_warm_started_path():
    S = sparse.BCOO.fromdense(A * (abs(A) > 0.4))

    def f(t):
        loss = losses.Squared(sparse.BCOO((S.data + t[0] * S.data**2, S.indices), shape=S.shape), b)
        return outputs(solve_path(loss, penalties.L1(), t[1] * np.array([1, 3, 2]), batch_size=2, tol=1e-12))

    check_first_order(f, [0.1, 0.05])


@pytest.mark.numerical
@pytest.mark.slow
def test_an_image_behind_a_matrix_free_operator():
    image = np.kron([[1.0, 0], [3, 2]], np.ones((3, 3))) + np.random.default_rng(0).normal(size=(6, 6)) / 3

    def f(t):
        loss = losses.Squared(lambda x: x + t[0] * jnp.roll(x, 1, 0), image)
        return outputs(solve(loss, penalties.TotalVariation(t[1]), constraint=constraints.Box(0.3, 10), tol=1e-12))

    check_first_order(f, [0.2, 0.005])


@pytest.mark.slow
@pytest.mark.numerical
def test_values_that_f_and_h_close_over():
    def f(t):
        penalty = penalties.Custom(h=lambda x: t[1] * jnp.linalg.norm(x))
        return outputs(solve(lambda x: jnp.mean((A @ x - t[0] * b) ** 2), penalty, np.ones(6), tol=1e-12))

    check_first_order(f, [1.0, 0.2])


def test_the_lasso_in_closed_form_and_no_derivative_in_the_start():
    def x(lam, x0):
        return solve(losses.Squared(A, b), penalties.L1(lam), x0).x

    sign = np.sign(x(0.25, np.zeros(6)))
    S, expected = sign != 0, np.zeros(6)
    expected[S] = -np.linalg.solve(A[:, S].T @ A[:, S] / 40, sign[S])
    in_lam, in_start = jax.jacrev(x, (0, 1))(0.25, np.zeros(6))
    assert 0 < S.sum() < 6 and not in_start.any()
    np.testing.assert_allclose(in_lam, expected, atol=1e-7)


def curved(name):
    def value(t):
        sol = solve(losses.Logistic(A * t[1], b > 1), PENALTIES[name][0](t[0], l1_ratio=0.3), tol=1e-12)
        return jnp.sum(sol.x**3) + sol.objective

    return value


@pytest.mark.parametrize("name", ["GroupMCP", "TotalVariation"])
@pytest.mark.slow
def test_second_order_through_an_iterative_prox(name):
    both = jax.jit(lambda t, v: jax.jvp(jax.grad(curved(name)), (t,), (v,)))
    theta = np.array([0.2, 0.5])
    expected = differences(lambda t: both(t, t)[0], theta)
    np.testing.assert_allclose([both(theta, v)[1] for v in np.eye(2)], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.numerical
@pytest.mark.slow
def test_second_order_and_compositions():
    value, thetas = curved("MCP"), np.array([[0.2, 0.5], [0.15, 0.6]])
    gradient = jax.jit(jax.value_and_grad(lambda ts: jax.jit(jax.vmap(value))(ts).sum()))
    hessians = jax.jit(jax.vmap(jax.hessian(value)))(thetas)
    flat = differences(lambda t: gradient(t.reshape(2, 2))[0], thetas.ravel())
    np.testing.assert_allclose(gradient(thetas)[1].ravel(), flat, rtol=1e-5, atol=1e-7)
    expected = differences(lambda t: gradient(t.reshape(2, 2))[1].ravel(), thetas.ravel())
    np.testing.assert_allclose(hessians, [expected[:2, :2], expected[2:, 2:]], rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(jax.jit(jax.jacrev(jax.jacfwd(value)))(thetas[0]), hessians[0], rtol=1e-6)


@pytest.mark.slow
def test_an_indefinite_system():
    """At a saddle of f - h, reached by starting on it, the solution is `c / (curvature of f - h)`."""
    bend = np.array([1.0, -2.0])

    def x(c):
        penalty = penalties.Custom(h=lambda x: 1.5 * x[1] ** 2)
        return solve(lambda x: jnp.sum(x**2) / 2 - c @ x, penalty, c / bend).x

    np.testing.assert_allclose(jax.jacrev(x)(np.ones(2)), np.diag(1 / bend), atol=1e-10)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("name", ["L1", "GroupMCP", "Custom"])
def test_the_jacobian_is_zero_above_lambda_max(name):
    jacobian = jax.jacrev(lambda b: solve(losses.Squared(A, b), PENALTIES[name][0](100.0)).x)(b)
    assert np.all(jacobian == 0)


@pytest.mark.slow
def test_l1_minus_l2_has_finite_derivatives_at_zero():
    assert np.isfinite(jax.hessian(penalties.L1MinusL2(1.0))(np.zeros(3))).all()
    assert np.isfinite(jax.grad(lambda b: solve(losses.Squared(A, b), penalties.L1MinusL2(9.0)).x.sum())(0 * b)).all()


@pytest.mark.first_is_quick
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_an_unconverged_solve_gives_nan(mode):
    @jax.jit
    @mode
    def jacobian(lam, max_iter):
        return outputs(solve(losses.Squared(A, b), penalties.L1(lam), max_iter=max_iter))

    assert np.isfinite(jacobian(0.1, 1000)).all()
    assert np.isnan(np.asarray(jacobian(0.1, 2))[[0, -1]]).all()


@pytest.mark.slow
def test_a_masked_lane_does_not_spoil_the_gradient():
    def total(lam, limits):
        sols = jax.vmap(lambda n: solve(losses.Squared(A, b), penalties.L1(lam), max_iter=n))(limits)
        return jnp.sum(jnp.where(sols.converged, sols.x.sum(1) + sols.objective, 0))

    gradient = jax.jit(jax.grad(total))
    assert gradient(0.1, np.array([2, 1000])) == pytest.approx(gradient(0.1, np.array([1000, 1000])) / 2)


def test_a_kink_is_flagged():
    lam_max = np.max(abs(A.T @ b)) / 40
    sols = solve_path(losses.Squared(A, b), penalties.L1(), lam_max * np.array([1.01, 1, 0.99]))
    assert sols.at_kink.tolist() == [False, True, False]


def test_no_square_matrix_and_no_memory_per_iteration():
    def gradient(max_iter):
        def value(target):
            return solve(
                lambda x: jnp.sum((x - target) ** 2), penalties.MCP(0.1), np.zeros(5000), max_iter=max_iter
            ).x.sum()

        return jax.jit(jax.grad(value)).lower(np.ones(5000)).as_text()

    text = gradient(123_457)
    assert "5000xf64" in text and "5000x5000" not in text and "123457x" not in text


@pytest.mark.numerical
@pytest.mark.x32
def test_float32_gradients():
    gradient = jax.grad(lambda lam: solve(losses.Squared(A, b), penalties.L1(lam)).x[0])(0.1)
    sign = np.sign(solve(losses.Squared(A, b), penalties.L1(0.1)).x)
    S = sign != 0
    assert gradient == pytest.approx(-np.linalg.solve(A[:, S].T @ A[:, S] / 40, sign[S])[0], rel=1e-3)


@pytest.mark.slow
@pytest.mark.x32
def test_a_solve_that_stalls_near_its_tolerance_has_its_gradient():
    def first(lam, tol):
        sol = solve(losses.Squared(A, b), penalties.L1(lam), tol=tol)
        return sol.x[0] + sol.objective, sol.status

    (stalled, status), (converged, _) = (jax.grad(first, has_aux=True)(0.1, tol) for tol in (1e-9, 1e-5))
    assert status == Status.STALLED and float(stalled) == pytest.approx(float(converged), rel=1e-3)

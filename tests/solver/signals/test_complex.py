"""A complex problem is its real form of twice the size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

from jaxdca import constraints, fit_path, losses, operators, penalties, solve, solve_path
from tests.catalogue import ENTRYWISE, GROUPS, PENALTIES

RNG = np.random.default_rng(0)
A, NOISE = (RNG.standard_normal((20, n)) + 1j * RNG.standard_normal((20, n)) for n in (6, 1))
b = A @ np.array([2, 1j, 0, 0.5 - 0.5j, 0, 0]) + 0.3 * NOISE[:, 0]
PAIRS = np.tile(np.arange(6), 2)


def real_form(penalty, A=A):
    """The mean is over twice as many rows, which the root of 2 undoes."""
    doubled = np.block([[A.real, -A.imag], [A.imag, A.real]]), np.append(b.real, b.imag)
    sol = solve(losses.Squared(*(2**0.5 * part for part in doubled)), penalty, tol=1e-11)
    return sol.x[:6] + 1j * sol.x[6:], sol.objective


FORMS = {
    "dense": lambda: losses.Squared(A, b),
    "function": lambda: lambda x: jnp.mean(abs(A @ x - b) ** 2) / 2,
    "Linear": lambda: losses.Squared(operators.Linear(lambda x: A @ x, 6), b),
    "scipy": lambda: losses.Squared(scipy.sparse.csr_array(A), b),
    "BCOO": lambda: losses.Squared(sparse.BCOO.fromdense(A), b + 1j, offset=np.full(20, 1j)),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_loss(form):
    sol = solve(FORMS[form](), penalties.MCP(0.4), np.zeros(6, complex) if form == "function" else None)
    x, objective = real_form(penalties.GroupMCP(0.4, PAIRS, np.ones(6)))
    assert sol.converged and sol.objective == pytest.approx(objective) and np.count_nonzero(sol.x) == 3
    np.testing.assert_allclose(sol.x, x, atol=1e-7)


@pytest.mark.slow
def test_groups_factors_and_a_real_matrix():
    factor = np.array([1, 0, 1, 2, 2, 1.0])
    sol = solve(losses.Squared(A.real, b), penalties.GroupLasso(0.2, GROUPS, factor=factor, l1_ratio=0.7), tol=1e-11)
    twin = penalties.GroupLasso(0.2, np.tile(GROUPS, 2), np.sqrt([3, 1, 2]), factor=np.tile(factor, 2), l1_ratio=0.7)
    np.testing.assert_allclose(sol.x, real_form(twin, A.real)[0], atol=1e-8)


@pytest.mark.parametrize("name", ENTRYWISE)
def test_an_entrywise_penalty_is_that_of_the_moduli(name):
    make, textbook = PENALTIES[name]
    assert make(0.5)(A[0]) == pytest.approx(textbook(abs(A[0]), 0.5))


@pytest.mark.numerical
@pytest.mark.slow
@pytest.mark.parametrize("name", ["L1", "L1MinusL2"])
def test_denoising_keeps_the_phases_and_has_the_gradient_of_jaxs_convention(name):
    target = np.array([3, 1.1, 0.8, 0.2, 0.1, 0]) * np.exp(1j * np.arange(6))

    def solution(target):
        return solve(losses.Squared(6**0.5 * np.eye(6), 6**0.5 * target), PENALTIES[name][0](0.5), tol=1e-12).x

    def expected(target):
        return float(np.sum(A[0] * solution(abs(target)) * np.exp(1j * np.angle(target))).real)

    value, gradient = jax.jit(jax.value_and_grad(lambda target: jnp.sum(A[0] * solution(target)).real))(target)
    assert value == pytest.approx(expected(target))
    for way in A[1:3]:
        slope = (expected(target + 1e-6 * way) - expected(target - 1e-6 * way)) / 2e-6
        assert np.sum(gradient * way).real == pytest.approx(slope, rel=1e-5)


@pytest.mark.slow
def test_the_gradient_in_a_complex_matrix_along_a_path_in_single_precision():
    @jax.jit
    @jax.value_and_grad
    def score(A):
        return jnp.sum(
            abs(solve_path(losses.Squared(A, b.astype(np.complex64)), penalties.L1(), [0.5, 0.2]).x - 1) ** 2
        )

    (below, _), (_, gradient), (above, _) = (score((A + t * A[::-1]).astype(np.complex64)) for t in (-0.01, 0, 0.01))
    assert gradient.dtype == np.complex64
    assert np.sum(gradient * A[::-1]).real == pytest.approx(float(above - below) / 0.02, 0.01)


@pytest.mark.slow
def test_real_and_complex_leaves_under_one_penalty():
    target = {"real": np.array([0.3, -2.0]), "z": np.array([3j, 0.2 + 0.2j, 1 - 1j])}

    def loss(x):
        return (
            sum(jnp.sum(jnp.real(d * jnp.conj(d))) for d in jax.tree.leaves(jax.tree.map(jnp.subtract, x, target))) / 2
        )

    x = solve(loss, penalties.TopK(0.5, 2), jax.tree.map(np.zeros_like, target)).x
    assert x["real"].dtype == float
    np.testing.assert_allclose(np.append(x["real"], x["z"]), [0, -2, 3j, 0, (1 - 1j) * (1 - 0.5 / 2**0.5)], atol=1e-7)


@pytest.mark.colab
@pytest.mark.parametrize(
    ("function", "dtype", "takes"),
    [
        (jnp.fft.fft, None, complex),
        (jnp.fft.fft, float, float),
        (jnp.fft.rfft, None, float),
        (jnp.cumsum, None, complex),
        (lambda x: jnp.conj(x[::2]) * 1j + x[1::2].real, None, complex),
        (lambda x: jnp.append(x.real, 2 * x.imag), complex, complex),
    ],
)
def test_the_adjoint_is_the_true_one(function, dtype, takes):
    operator, x = operators.Linear(function, 6, dtype), A[0] if takes is complex else A[0].real
    np.testing.assert_allclose(image := operator.apply(x), function(x), atol=1e-12)
    r = b[: len(image)] if np.iscomplexobj(image) else b[: len(image)].real
    assert operator.adjoint(r).dtype == takes and np.vdot(x, operator.adjoint(r)).real == pytest.approx(
        np.vdot(image, r).real
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(losses.Squared(A, b), constraint=constraints.NonNegative()), "no order"),
        (lambda: constraints.Box(0, 1j), "upper must hold real numbers"),
        (lambda: losses.Huber(A.real, b), "b must hold real numbers.*losses.Squared"),
        (lambda: losses.Poisson(A, abs(b)), "A is complex, but Poisson"),
        (lambda: solve(losses.Huber(jnp.fft.fft, b.real), x0=b.real), "A is complex, but Huber"),
        (lambda: solve(losses.Huber(A.real, b.real), x0=A[0]), "x is complex, but Huber"),
        (lambda: losses.Squared(A, b, sample_weight=b), "sample_weight must hold real"),
        (lambda: fit_path(A, b.real), "X must hold real numbers.*only solve and solve_path"),
        (lambda: fit_path(A.real, b), "y must hold real numbers.*only solve and solve_path"),
        (lambda: solve(lambda x: jnp.sum(x**2), x0=A[0]), "must return a real number"),
        (lambda: solve(losses.Squared(A, b), PENALTIES["Custom"][0](0.1)), "Custom takes no complex"),
        (lambda: solve(losses.Squared(operators.Linear(jnp.fft.rfft, 6), b[:4]), x0=A[0]), "takes real numbers"),
        (lambda: penalties.L1(1j), "lam must hold real"),
    ],
)
def test_where_complex_numbers_have_no_meaning_the_error_says_so(call, message):
    with pytest.raises(ValueError, match=message):
        call()

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from jax.experimental import sparse

from jaxdca import losses, operators
from jaxdca.problem.operators.matrices import as_operator
from tests.textbook import regression, row_loss

LOSSES = {
    "squared": losses.Squared,
    "logistic": losses.Logistic,
    "poisson": losses.Poisson,
    "huber": losses.Huber,
    "multinomial": losses.Multinomial,
}


@pytest.mark.parametrize("name", LOSSES)
def test_value_gradient_and_curvature_with_weights_and_offsets(name):
    A, b = regression(loss=name)
    rng, shape = np.random.default_rng(1), (3,) if name == "multinomial" else ()
    w, offset, x = rng.integers(0, 3, 60), rng.normal(size=(60, *shape)), rng.normal(size=(12, *shape)) / 5
    loss = LOSSES[name](A, b, sample_weight=w, offset=offset)

    @jax.jit
    def parts(x):
        z = loss.image(x)
        hessian = jax.hessian(loss)(x).reshape(x.size, x.size)
        return loss(x), loss.pullback(loss.evaluate(x, z)[1]), loss.hessian_diagonal(x, z), jnp.diag(hessian)

    value, gradient, diagonal, expected_diagonal = parts(x)
    rows, slope = row_loss(name, A @ x + offset, b)
    np.testing.assert_allclose(value, w @ rows / w.sum())
    np.testing.assert_allclose(gradient, (A.T * w) @ slope / w.sum())
    np.testing.assert_allclose(diagonal.ravel(), expected_diagonal)


def test_kullback_leibler_is_a_sum_and_takes_zero_counts():
    A, b, x = np.array([[1.0, 2], [0, 0], [3, 0], [1, 1]]), np.array([2.0, 0, 0, 30]), np.array([1.0, 0.5])
    loss = losses.KullbackLeibler(A, b)
    assert loss(x) == pytest.approx(scipy.special.kl_div(b, A @ x + 1e-10).sum())
    np.testing.assert_allclose(jax.grad(loss)(x), A.T @ (1 - b / (A @ x + 1e-10)))


def test_logistic_labels():
    A, b = regression(loss="logistic")
    values = [losses.Logistic(A, labels)(np.ones(12)) for labels in (b, 2 * b - 1, b > 0, b.astype(int), b[:, None])]
    np.testing.assert_allclose(values, values[0])
    for misread in b + 1, np.arange(60) % 3 - 1:
        with pytest.raises(ValueError, match="-1 and 1"):
            losses.Logistic(A, misread)
        assert np.isnan(jax.jit(lambda b: losses.Logistic(A, b)(np.ones(12)))(misread))


def test_logistic_keeps_its_digits_in_the_tails():
    assert losses.Logistic(np.ones((1, 1)), [1])(np.array([50.0])) == pytest.approx(np.exp(-50), rel=1e-12, abs=0)
    assert losses.Logistic(np.ones((1, 1)), [0])(np.array([1e4])) == 1e4


FORMS = {
    "csr": scipy.sparse.csr_matrix,
    "csc": scipy.sparse.csc_array,
    "repeated entries": lambda A: scipy.sparse.coo_array(
        (np.tile(A[A != 0] / 2, 2), np.tile(np.nonzero(A), 2)), shape=A.shape
    ),
    "padded bcoo": lambda A: sparse.BCOO.fromdense(A, nse=A.size),
    "bcsr": sparse.BCSR.fromdense,
    "list": lambda A: A.tolist(),
}


@pytest.mark.first_is_quick
@pytest.mark.parametrize("density", [0.0, 0.05, 0.7])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_matrix_multiplies_like_numpy(form, density):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(23, 17)) * (rng.random((23, 17)) < density)
    x, r = rng.normal(size=(2, 3, 17)), rng.normal(size=23)
    products = jax.jit(lambda op: (jax.vmap(jax.vmap(op.apply))(x), op.adjoint(r), op.gram_diagonal(r)))
    forward, backward, diagonal = products(as_operator(FORMS[form](A)))
    np.testing.assert_allclose(forward, x @ A.T, atol=1e-13)
    np.testing.assert_allclose(backward, r @ A, atol=1e-13)
    if form != "repeated entries":  # there it is only a metric, and off by a constant
        np.testing.assert_allclose(diagonal, r @ A**2, atol=1e-13)


def test_a_traced_sparse_matrix():
    A, b = regression()
    A[A < 0.5] = 0
    value = jax.jit(lambda A: losses.Squared(A, b)(np.ones(12)))(sparse.BCOO.fromdense(A))
    assert value == pytest.approx(np.mean((A.sum(1) - b) ** 2) / 2)


def test_the_adjoint_of_a_matrix_free_operator():
    kernel, x, r = np.random.default_rng(0).normal(size=(3, 8, 8))
    blur = operators.Linear(lambda x: jnp.fft.irfft2(jnp.fft.rfft2(x) * jnp.fft.rfft2(kernel)), (8, 8))
    assert np.sum(blur.apply(x) * r) == pytest.approx(np.sum(x * blur.adjoint(r)))
    with pytest.raises(ValueError, match="linear"):
        operators.Linear(jnp.sin, (3,))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda A, b: losses.Squared(A, b[:-1]), r"b has shape \(59,\)"),
        (lambda A, b: losses.Squared(A[0], b), "A must be a matrix"),
        (lambda A, b: losses.Huber(A * 1j, b), "real numbers"),
        (lambda A, b: losses.Squared(A, b, sample_weight=-np.ones(60)), "sample_weight must be non-negative"),
        (lambda A, b: losses.Poisson(A, -abs(b)), "b must be non-negative"),
        (lambda A, b: losses.Huber(A, b, 0), "delta must be positive"),
        (lambda A, b: losses.Multinomial(A, abs(b)), "a label from 0"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make(*regression())

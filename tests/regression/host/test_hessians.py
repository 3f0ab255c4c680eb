"""Both forms of a working set's Hessian against autodiff, and paths that go from one to the other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxdca import fit_path, penalties
from jaxdca.regression.host.hessians.base import Anchor
from jaxdca.regression.host.hessians.gram import Gram
from jaxdca.regression.host.hessians.products import Products
from jaxdca.regression.placement import open_route
from jaxdca.regression.table.options import Options
from jaxdca.solver.newton import settings
from jaxdca.tracing.process import double_precision
from tests.textbook import assert_certified, regression


def table(loss, sparse, n=90, p=70):
    X, y = regression(0, n, p, loss)
    X = X * (np.random.default_rng(1).random(X.shape) < 0.3)
    return X, (scipy.sparse.csr_array(X) if sparse else X), y


@pytest.mark.first_is_quick
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("loss, fit_intercept", [("poisson", True), ("logistic", False), ("multinomial", True)])
@double_precision()
def test_every_form_is_the_hessian_with_the_intercepts_eliminated(loss, fit_intercept, sparse, monkeypatch):
    monkeypatch.setattr(settings, "LARGEST_SET", 7)
    (X, given, y), rng = table(loss, sparse), np.random.default_rng(2)
    w = rng.integers(0, 3, len(y)) / 1.0
    with open_route(given, y, Options(loss=loss, fit_intercept=fit_intercept, sample_weight=w)) as route:
        model, C = route._model(w), route.inputs.data.response.n_outputs
    coef, intercept = rng.standard_normal(70 * C) / 20, rng.standard_normal(C) * fit_intercept
    Z = (X - model.columns.centre) * model.columns.gain

    def curved_part(both):
        u = Z @ both[:-C].reshape(-1, C) + both[None, -C:]
        return (
            w
            @ {"poisson": jnp.exp, "logistic": jax.nn.softplus}.get(loss, lambda u: jax.nn.logsumexp(u, 1))(u).ravel()
            / w.sum()
        )

    H = np.asarray(jax.jit(jax.hessian(curved_part))(np.r_[coef, intercept]))
    H = H[:-C, :-C] - fit_intercept * H[:-C, -C:] @ np.linalg.pinv(H[-C:, -C:], 1e-10) @ H[-C:, :-C]
    anchor = Anchor.of(model, model.evaluate(coef[None], intercept[None])[0], fit_intercept, 0)
    first, second = rng.random((2, len(coef))) < 0.4
    for form in Gram(model, 32, 1000), Products(model):
        form.rebuild(anchor, first, precise=True)
        form.extend(second, np.flatnonzero(second & ~first))
        assert set(form.variables) >= set(np.flatnonzero(second))
        expected, slots = H[np.ix_(form.variables, form.variables)], np.arange(m := len(form.variables))
        v = rng.standard_normal(m)
        np.testing.assert_allclose(form.diagonal, np.diag(expected), atol=1e-12)
        np.testing.assert_allclose(form.block(slots[::2], slots), expected[::2], atol=1e-12)
        np.testing.assert_allclose(form.times(v[None])[0], expected @ v, atol=1e-12)
        product = jax.jit(lambda hessian, v: hessian.times(v))(form.operand(), np.pad(v, (0, form.capacity - m)))
        np.testing.assert_allclose(product, np.pad(expected @ v, (0, form.capacity - m)), atol=1e-12)


CASES = {
    "dense elastic net": (False, "squared", {"penalty": "l1", "l1_ratio": 0.1, "bounds": (-0.2, 0.3)}),
    "sparse MCP": (True, "squared", {"penalty": "mcp"}),
    "sparse l1-l2": (True, "logistic", {"penalty": "l1-l2", "l1_ratio": 0.1, "sample_weight": np.arange(90) % 3}),
    "sparse classes": (True, "multinomial", {"penalty": "l1", "l1_ratio": 0.5}),
}


@pytest.fixture
def cramped(monkeypatch):
    """Gram matrices end at 32 variables, as does the first program of products. It lists the slots of those."""
    for name, value in {"LARGEST_SET": 32, "LARGEST_GRAM": 0, "COLUMN_WORK": 0}.items():
        monkeypatch.setattr(settings, name, value)
    seen, operand = [], Products.operand
    monkeypatch.setattr(Products, "operand", lambda form: seen.append(form.capacity) or operand(form))
    return seen


@pytest.mark.first_is_quick
@pytest.mark.parametrize("case", [pytest.param(c, marks=[pytest.mark.colab] * ("MCP" in c)) for c in CASES])
def test_a_path_that_outgrows_its_gram_matrix_is_certified(case, cramped):
    sparse, loss, options = CASES[case]
    X, given, y = table(loss, sparse, p=100)
    path = fit_path(given, y, loss=loss, n_lams=12, lam_ratio=0.02, **options)
    assert max(cramped) > 32 and path.n_nonzero.max() > 32
    assert_certified(path, X, y, loss=loss, **options)


@pytest.mark.slow
def test_groups_and_tight_tolerances_get_the_same_answer_from_either_form(request):
    _, X, y = table("squared", True, p=100)
    options = {"penalty": penalties.GroupLasso(groups=np.arange(100) // 4), "n_lams": 6, "lam_ratio": 0.1, "tol": 1e-12}
    expected, seen = fit_path(X, y, **options), request.getfixturevalue("cramped")
    np.testing.assert_allclose(fit_path(X, y, **options).coef, expected.coef, atol=1e-9)
    assert seen


@double_precision()
def test_a_nearly_separated_class_does_not_make_the_hessian_indefinite():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((200, 4)), np.arange(200) % 5
    X[:, 0] = 1 + 1e-7 * rng.standard_normal(200)
    X[y == 0, 0] = -1
    with open_route(X, y, Options(loss="multinomial", standardize=False)) as route:
        model = route._model(np.ones(200))
    coef = np.zeros((4, 5))
    coef[0, 0], coef[1:, 1:] = -25, rng.standard_normal((3, 4))
    (fit,) = model.evaluate(coef.reshape(1, -1), np.array([[-15.0, 0, 0, 0, 0]]))
    anchor, hessian = Anchor.of(model, fit, True, 1e-16), Gram(model, 20, 20)
    hessian.rebuild(anchor, np.ones(20, bool), True)
    assert anchor.curvatures[0] < 1e-8
    assert np.linalg.eigvalsh(hessian.matrix[:20, :20])[0] > -1e-14

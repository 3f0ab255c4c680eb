"""A Hessian that is built a block at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxdca import losses
from jaxdca.problem.operators import blocks
from jaxdca.problem.operators.standardized import Standardized
from tests.textbook import regression


@pytest.mark.parametrize(
    ("loss", "form"),
    [
        ("logistic", "sparse"),
        pytest.param("multinomial", "dense", marks=pytest.mark.slow),
        pytest.param("cox", "sparse", marks=pytest.mark.slow),
    ],
)
def test_a_hessian_in_blocks_is_that_of_autodiff(loss, form, monkeypatch):
    monkeypatch.setattr(blocks, "DENSE_AT_ONCE", 500 if loss == "cox" else 80)
    rng = np.random.default_rng(0)
    A, b = regression(n=53, p=8, loss=loss)
    A = scipy.sparse.csr_array(A * (A > 0)) if form == "sparse" else A
    kind = {"logistic": losses.Logistic, "multinomial": losses.Multinomial, "cox": losses.Cox}[loss]
    f = kind(A, b, sample_weight=rng.random(53))
    f = f.replace(A=Standardized(f.A, jnp.asarray(rng.random(8)), jnp.asarray(rng.random(8)), True))
    x = jnp.asarray(rng.standard_normal((9, *f.outputs)))
    entries = jnp.array([8, 0, 5, 2, 7])

    @jax.jit
    def both(x):
        whole = jax.hessian(lambda x: f.evaluate(x, f.image(x))[0])(x).reshape(x.size, x.size)
        return f.hessian_block(f.image(x), entries, x.dtype), whole[entries][:, entries]

    assert loss == "cox" or blocks.block_height(53, 5) == 14  # The last of four blocks overlaps.
    np.testing.assert_allclose(*both(x), atol=1e-12)

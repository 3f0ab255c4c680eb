"""Properties of random problems. `tests/test_engines.py` checks their certificates."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import jaxdca
from bench.sweep import FAMILIES, SHAPES, Case
from jaxdca import losses, penalties
from tests import textbook

seeds = st.integers(10**6, 10**7)


@pytest.mark.slow
@given(st.sampled_from(FAMILIES), seeds)
def test_permuting_rescaling_and_sparsity_map_a_convex_path(loss, seed):
    X, y, w, rng = Case(loss, "l1", SHAPES[0], np.float64, False, seed).draw()
    rows, columns, sizes = rng.permutation(40), rng.permutation(8), 10 ** rng.uniform(-4, 4, 8)
    options = {"penalty": "l1", "l1_ratio": 0.8, "n_lams": 4, "lam_ratio": 0.1, "tol": 1e-10} | textbook.needs(loss)
    options["loss"] = loss.replace("outputs", "squared")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain = jaxdca.fit_path(X, y, sample_weight=w, **options)
        moved = scipy.sparse.csr_array((X * sizes)[rows][:, columns])
        mapped = jaxdca.fit_path(moved, y[rows], sample_weight=w[rows], **options)
    expected = plain.predict(X)[rows]
    np.testing.assert_allclose(mapped.predict(moved), expected, atol=1e-5 * abs(expected).max())


@pytest.mark.slow
@given(seeds)
def test_batched_equals_solo(seed):
    X, y, w, _ = Case("squared", "mcp", SHAPES[0], np.float64, False, seed).draw()
    loss, lams = losses.Squared(X, y, sample_weight=w), np.max(abs(X.T @ y)) / 40 * np.array([0.02, 0.5, 0.1])
    batch = jaxdca.solve_path(loss, penalties.L1(l1_ratio=0.9), lams)
    solo = [jaxdca.solve(loss, penalties.L1(lam, l1_ratio=0.9)) for lam in lams]
    np.testing.assert_allclose(batch.objective, [sol.objective for sol in solo], rtol=1e-8)
    assert batch.status.tolist() == [sol.status for sol in solo]

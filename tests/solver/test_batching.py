"""However a user's `vmap` is carried out, each lane gets the iterates that it would get alone."""

import jax
import numpy as np
import pytest

from jaxdca import Status, losses, penalties, solve, solvers
from jaxdca.solver import batching
from tests.textbook import regression

A, b = regression(n=40, p=10)


def code(signal):
    solver = solvers.SPDCAe(step=solvers.Backtracking(adaptive=False))  # the other rule makes ties that rounding breaks
    return solve(
        losses.Squared(A, signal), penalties.L1MinusL2(0.1), solver=solver, tol=1e-6, max_iter=200, history=True
    )


@pytest.mark.first_is_quick
@pytest.mark.numerical
@pytest.mark.parametrize(
    ("joins_loops", "count"), [(True, 5), (False, 5), (False, 75)], ids=["in turn", "flat", "pool"]
)
def test_each_lane_matches_its_own_solve(joins_loops, count, monkeypatch):
    monkeypatch.setattr(batching, "JOINS_LOOPS", joins_loops)
    monkeypatch.setattr(batching, "SHIFT", 5)
    jax.clear_caches()
    signals = b + np.random.default_rng(0).standard_normal((count, 40))
    signals[2, 0] = np.nan
    together, alone = jax.vmap(code)(signals), jax.lax.map(code, signals)
    assert together.status[2] == Status.NOT_FINITE and together.converged.sum() == count - 1
    assert together.n_iter.max() > 2 * batching.SHIFT and len(set(together.n_trials.tolist())) > 2
    for ours, reference in zip(jax.tree.leaves(together), jax.tree.leaves(alone), strict=True):
        np.testing.assert_allclose(ours, reference, rtol=1e-7, atol=1e-10)


@pytest.mark.slow
def test_nested_and_empty_vmaps():
    signals = b + np.random.default_rng(0).standard_normal((2, 3, 40))
    np.testing.assert_allclose(jax.vmap(jax.vmap(code))(signals).x[1, 2], code(signals[1, 2]).x, atol=1e-10)
    assert jax.vmap(code)(signals[0, :0]).x.shape == (0, 10)

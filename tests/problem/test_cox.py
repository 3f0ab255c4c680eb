"""The partial likelihood against a sum over every risk set."""

import jax
import numpy as np
import pytest
import scipy.sparse

from jaxdca import losses, penalties, shard_rows, solve, solve_path
from jaxdca.problem.losses.exponentials import Exponentials, by_doubling, covering, running
from tests.textbook import mean_loss, regression, violation


def survival(n, p, late, seed=0):
    X, y = regression(seed, n, p, "cox")
    rng = np.random.default_rng(seed)
    y = np.column_stack([np.floor(y[:, 0] * rng.random(n)), y]) if late else y
    return X, y, rng.integers(0, 4, n) / 2, rng.integers(0, 3, n)


@pytest.mark.first_is_quick
@pytest.mark.parametrize(("ties", "late"), [("efron", False), ("breslow", False), ("efron", True)])
def test_value_and_gradient_for_predictors_of_any_size(ties, late):
    X, y, w, strata = survival(90, 4, late)
    loss = losses.Cox(X, y, sample_weight=w, strata=np.array(list("cab"))[strata], ties=ties, offset=X[:, 3] ** 2)
    both = jax.jit(jax.value_and_grad(loss))
    for x in np.outer([0, 1, 30, 1e4], [1, -0.5, 0.3, 0.2]):
        value, slope = mean_loss("cox", X @ x + X[:, 3] ** 2, y, w, strata, ties)
        found = both(x)
        np.testing.assert_allclose(found[0], value, rtol=1e-12)
        np.testing.assert_allclose(found[1], X.T @ slope, atol=1e-10)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("n", [1, 49, 300])
def test_sums_over_ranges_lose_no_small_term_beside_a_large_one(n):
    rng = np.random.default_rng(n)
    u, restarts, (first, last) = (
        300 * rng.standard_normal(n),
        rng.random(n) < 0.02,
        np.sort(rng.integers(0, n, (2, n)), 0),
    )
    last[::2], places = np.minimum(first + rng.integers(0, 20, n), n - 1)[::2], np.arange(n)[:, None]

    @jax.jit
    def logs(u):
        terms = Exponentials.of(np.ones(n), u)
        found = covering(terms, np.int32(first), np.int32(last)), running(terms, restarts | (places[:, 0] == 0))
        return [scale + jax.numpy.log(share) for scale, share in found]

    runs = np.cumsum(restarts)
    masks = (first <= places) & (places <= last), (places >= places.T) & (runs[:, None] == runs[None])
    for found, mask in zip(logs(u), masks, strict=True):
        np.testing.assert_allclose(found, np.logaddexp.reduce(np.where(mask, u, -np.inf), axis=1), rtol=1e-12)


@pytest.mark.parametrize("reverse", [False, True])
def test_the_recurrence_for_accelerators_solves_its_bidiagonal_system(reverse):
    factors, terms = np.random.default_rng(0).random((2, 13))
    factors[-reverse] = 0
    x = by_doubling(jax.numpy.add, jax.numpy.multiply, reverse, factors, terms)
    np.testing.assert_allclose(x - factors * np.roll(x, -1 if reverse else 1), terms)


@pytest.mark.slow
def test_traced_times_and_strata_are_sorted_in_the_program_and_a_bad_lane_fails_alone():
    (X, y, _, strata), (_, other, _, _) = survival(50, 4, True), survival(50, 4, True, seed=1)
    ys = np.stack([y, other, y * [1, 1, 2], y[:, [1, 0, 2]]])
    sols = jax.jit(jax.vmap(lambda y, s: solve(losses.Cox(X, y, strata=s), penalties.MCP(0.05)), (0, None)))(ys, strata)
    assert sols.converged.tolist() == [True, True, False, False]
    for x, y in zip(np.asarray(sols.x)[:2], ys, strict=False):
        assert violation("mcp", x, X.T @ mean_loss("cox", X @ x, y, np.ones(50), strata)[1], 0.05) < 1e-8


@pytest.mark.slow
def test_a_path_on_working_sets_with_columns_far_from_zero():
    X, y, w, strata = survival(200, 400, False)
    X[:, :5] += 100
    loss, lams = (
        losses.Cox(scipy.sparse.csr_array(X), y, sample_weight=w, strata=strata),
        np.array([0.3, 0.2, 0.15, 0.1]),
    )
    lowered = jax.jit(solve_path).lower(loss, penalties.L1(), lams)
    assert "working_set" in lowered.as_text(debug_info=True)
    sols = lowered.compile()(loss, penalties.L1(), lams)
    assert sols.converged.all() and sols.n_iter.max() < 500
    for x, lam in zip(np.asarray(sols.x), lams, strict=True):
        assert violation("l1", x, X.T @ mean_loss("cox", X @ x, y, w, strata)[1], lam) < 1e-8


@pytest.mark.cpu
def test_rows_that_are_shared_among_devices_keep_their_risk_sets():
    X, y, _, strata = survival(30, 3, False)
    loss = shard_rows(losses.Cox(X, y, strata=strata), jax.make_mesh((4,), ("rows",)))
    expected = mean_loss("cox", X.sum(axis=1), y, np.ones(30), strata)[0]
    np.testing.assert_allclose(jax.jit(lambda loss: loss(np.ones(3)))(loss), expected)


@pytest.mark.x32
def test_times_are_compared_in_double_precision():
    X, y = np.eye(3, dtype=np.float32), np.array([[1e9, 1], [1e9 + 1, 1], [1e9 + 2, 1]])
    assert jax.jit(losses.Cox(X, y, ties="breslow"))(np.zeros(3)) == pytest.approx(np.log(6) / 3)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([[1, 1], [2, 2]], {}, "give `status == 2`"),
        ([[1, 0], [2, 0]], {}, "no events"),
        ([[0, 1, 1], [2, 2, 0]], {}, "row 1 of b has the stop 2, at or before its start"),
        ([[1, 1], [np.nan, 0]], {}, r"b\[1, 0\] is NaN"),
        ([1, 2], {}, r"\(time, event\)"),
        ([[1, 1], [2, 0]], {"ties": "exact"}, "efron, breslow"),
        ([[1, 1], [2, 0]], {"strata": [1, 2, 3]}, "strata has shape"),
    ],
)
def test_bad_input_says_what_to_do(y, options, message):
    with pytest.raises(ValueError, match=message):
        losses.Cox(np.eye(2), y, **options)


def test_traced_times_without_strata():
    X, y = regression(n=20, p=3, loss="cox")
    value = jax.jit(lambda y: losses.Cox(X, y)(np.ones(3)))(y)
    assert float(value) == pytest.approx(mean_loss("cox", X.sum(axis=1), y, np.ones(20))[0])

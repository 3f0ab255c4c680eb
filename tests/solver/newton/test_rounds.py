"""Working sets alone reach certificates, on problems that are just large enough to get them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxdca import constraints, losses, penalties, solve, solve_path
from jaxdca.regression.table.response import LOSSES
from jaxdca.regression.table.terms import PENALTIES
from tests.catalogue import soft
from tests.textbook import penalty_value, regression, row_loss, violation

pytestmark = pytest.mark.usefixtures("no_takeover")
X, y = regression(n=100, p=700)
FORMS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array}


def gradient_of(x, X=X, y=y, loss="squared", weights=None):
    weights = np.ones(len(y)) if weights is None else weights
    return (X.T * weights) @ row_loss(loss, X @ np.asarray(x, float), y)[1] / weights.sum()


TOP = np.max(abs(gradient_of(np.zeros(700))))
KINDS = [
    ("squared", "l1", "dense", (100, 700), 4),
    ("logistic", "mcp", "sparse", (600, 150), 1),
    ("multinomial", "l1", "sparse", (150, 200), None),
    ("squared", "l1-l2", "dense", (700, 100), 4),
    ("poisson", "scad", "dense", (200, 400), 3),
    ("huber", "log-sum", "dense", (200, 400), None),
    ("multinomial", "capped-l1", "dense", (400, 60), 4),
]


@pytest.mark.slow
@pytest.mark.numerical
@pytest.mark.parametrize(("loss", "penalty", "form", "shape", "batch_size"), KINDS)
def test_paths_pass_the_textbook(loss, penalty, form, shape, batch_size):
    (X, y), rng = regression(1, *shape, loss), np.random.default_rng(0)
    X, weights = X * (rng.random(shape) < 0.5), rng.integers(0, 3, len(y)).astype(float)
    top = np.max(abs(gradient_of(np.zeros((shape[1], 3)[: 1 + (loss == "multinomial")]), X, y, loss, weights)))
    lams = rng.permutation(top * np.geomspace(1.1, 0.3, 10))
    given = LOSSES[loss](FORMS[form](X), y, sample_weight=weights)
    path = solve_path(given, PENALTIES[penalty](), lams, batch_size=batch_size)
    assert path.converged.all() and np.count_nonzero(path.x[np.argmin(lams)]) > 2
    for lam, x, objective in zip(lams, np.asarray(path.x), path.objective, strict=True):
        assert violation(penalty, x, gradient_of(x, X, y, loss, weights), lam) <= 1e-8 * top
        value = np.average(row_loss(loss, X @ x, y)[0], weights=weights)
        assert objective == pytest.approx(value + penalty_value(penalty, x, lam), rel=1e-12)


@pytest.mark.slow
def test_the_default_batches_of_a_convex_path_come_back_in_the_order_given():
    lams = np.random.default_rng(0).permutation(TOP * np.geomspace(1, 0.2, 23))
    path = solve_path(losses.Squared(X, y), penalties.L1(), lams)
    assert path.converged.all()
    assert (
        max(violation("l1", x, gradient_of(x), lam) for x, lam in zip(np.asarray(path.x), lams, strict=True))
        <= 1e-8 * TOP
    )


@pytest.mark.slow
def test_bounds_factors_and_a_start():
    factor, lower, upper = np.ones(700), np.full(700, -0.1), np.full(700, 0.3)
    factor[:2], factor[5:9], lower[20], upper[21] = np.inf, 0, 0.05, -0.02
    x0 = np.where(np.arange(700) % 50 == 0, 1.0, 0)
    sol = solve(losses.Squared(X, y), penalties.L1(0.1, factor=factor), x0, constraint=constraints.Box(lower, upper))
    x, lower[:2], upper[:2], factor[:2] = np.asarray(sol.x), 0, 0, 0
    assert (
        sol.converged
        and np.all((lower <= x) & (x <= upper))
        and (x == upper)[2:].any()
        and (x == lower)[2:].any()
        and x[5:9].all()
    )
    assert violation("l1", x, gradient_of(x), 0.1 * factor, lower, upper) <= 1e-8 * 2 * TOP


@pytest.mark.slow
@pytest.mark.x32
def test_float32():
    sol = solve(losses.Squared(X, y), penalties.SCAD(0.1 * TOP))
    x = np.asarray(sol.x, float)
    assert sol.converged and sol.x.dtype == np.float32
    assert violation("scad", x, gradient_of(x), 0.1 * TOP) <= 1.1e-5 * TOP


@pytest.mark.slow
def test_groups_that_a_bucket_cuts_through():
    groups = np.random.default_rng(0).permutation(np.arange(700) // 7)
    sol = solve(losses.Squared(X, y), penalties.GroupLasso(0.15, groups))
    x, gradient, level = np.asarray(sol.x), gradient_of(sol.x), 0.15 * np.sqrt(7)
    assert sol.converged and 64 < np.count_nonzero(x) < 170
    for members in groups == np.arange(100)[:, None]:
        if size := np.linalg.norm(x[members]):
            np.testing.assert_allclose(gradient[members], -level * x[members] / size, atol=1e-8 * TOP)
        else:
            assert np.linalg.norm(gradient[members]) <= level + 1e-7


class Tilted(penalties.L1):
    """Its `h` minds the order of the entries, though it inherits `working_sets`."""

    tilt: np.ndarray = 0.0
    convex = False

    def h(self, x):
        return jnp.sum(self.tilt * x)


TILT = np.random.default_rng(1).uniform(-0.05, 0.05, 700)
OWN = {
    "subclass": Tilted(0.2, TILT),
    "custom": penalties.Custom(lambda x: abs(x).sum(), soft, lambda x: TILT @ x / 0.2, lam=0.2, separable=True),
}


@pytest.mark.first_is_quick
@pytest.mark.parametrize("kind", list(OWN))
def test_a_users_penalty_sees_the_whole_vector(kind):
    sol = solve(losses.Squared(X, y), OWN[kind])
    assert sol.converged and violation("l1", np.asarray(sol.x), gradient_of(sol.x) - TILT, 0.2) <= 1e-8 * TOP


@pytest.mark.slow
def test_top_k_frees_entries_however_large_lambda_is():
    sol = solve(losses.Squared(X, y), penalties.TopK(10 * TOP, 3))
    used = np.flatnonzero(sol.x)
    assert sol.converged and len(used) == 3
    np.testing.assert_allclose(sol.x[used], np.linalg.lstsq(X[:, used], y)[0], atol=1e-7)


@pytest.mark.first_is_quick
@pytest.mark.numerical
@pytest.mark.parametrize("over", ["lam", "b", "weights", "matrix"])
def test_under_a_users_vmap(over):
    rng = np.random.default_rng(0)
    usual = {"lam": 0.2, "b": y, "weights": np.ones(100), "matrix": X}
    lanes = np.array([usual[over] * rng.uniform(0.7, 1.3, np.shape(usual[over])) for _ in range(3)])

    def one(value):
        lam, b, weights, matrix = (usual | {over: value}).values()
        return solve(losses.Squared(matrix, b, sample_weight=weights), penalties.L1(lam))

    sols = jax.vmap(one)(lanes)
    assert sols.converged.all()
    for x, value in zip(np.asarray(sols.x), lanes, strict=True):
        lam, b, weights, matrix = (usual | {over: value}).values()
        assert violation("l1", x, gradient_of(x, matrix, b, weights=weights), lam) <= 2e-8 * TOP


@pytest.mark.slow
def test_paths_under_a_vmap_keep_sets_of_their_own():
    targets, lams = np.stack([y, X[:, 600:650].sum(axis=1) / 10, np.nan * y]), np.array([0.4, 0.2, 0.1, 0.05])
    paths = jax.vmap(lambda b: solve_path(losses.Squared(X, b), penalties.L1(), lams, batch_size=2))(targets)
    assert paths.converged.tolist() == [[True] * 4] * 2 + [[False] * 4]
    for b, path in zip(targets[:2], np.asarray(paths.x), strict=False):
        assert max(violation("l1", x, gradient_of(x, y=b), lam) for x, lam in zip(path, lams, strict=True)) <= 1e-7


@pytest.mark.slow
def test_classes_that_are_nearly_sure():
    """On separable data the Hessian is tiny beside its terms."""
    X, y = regression(2, 80, 820, "multinomial")
    top = np.max(abs(gradient_of(np.zeros((820, 3)), X, y, "multinomial")))
    path = solve_path(losses.Multinomial(X, y), penalties.SCAD(), top * np.array([0.3, 0.2, 0.1, 0.05]), batch_size=2)
    assert path.converged.all() and row_loss("multinomial", X @ np.asarray(path.x[-1]), y)[0].max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "form", "dtype"),
    [("logistic", "dense", np.float64), pytest.param("squared", "sparse", np.float32, marks=pytest.mark.slow)],
)
def test_tracing_promotes_no_dtype(kind, form, dtype):
    A, b = regression(0, 100, 700, kind)
    loss, lams = LOSSES[kind](FORMS[form](A.astype(dtype)), b.astype(dtype)), np.array([0.3, 0.2, 0.1], dtype)
    penalty = penalties.L1() if form == "dense" else penalties.L1MinusL2()

    def everything(lams):
        lanes = jax.vmap(lambda lam: solve(loss, penalty.replace(lam=lam)).x)(lams)
        return lanes.sum() + solve_path(loss, penalty, lams, batch_size=2, constraint=constraints.NonNegative()).x.sum()

    with jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(jax.grad(everything), lams).dtype == dtype

"""When `solve` uses working sets, and what happens where they end."""

import jax
import numpy as np
import pytest
import scipy.sparse
from jax import export

from jaxdca import Status, constraints, losses, penalties, shard_rows, solve, solve_path, solvers
from jaxdca.solver.task import Task
from jaxdca.tracing.process import double_precision
from tests.textbook import regression, violation

X, y = regression(n=100, p=700)
TOP = np.max(abs(X.T @ y)) / 100
with double_precision():
    LOSS = losses.Squared(X, y)


def plan_of(loss=LOSS, penalty=penalties.L1(), constraint=None, solver=None, history=False, n_lams=1):  # noqa: B008
    return Task.of(loss, penalty, np.zeros(loss.A.in_shape), constraint, solver, None, 10, history).job(n_lams).plan


def test_which_problems_get_working_sets():
    assert plan_of() and plan_of(constraint=constraints.NonNegative())
    assert plan_of(penalty=penalties.GroupMCP(1.0, np.arange(700) // 2))
    for without in (
        {"solver": solvers.SPDCAe()},
        {"history": True},
        {"penalty": None},
        {"penalty": penalties.TotalVariation()},
        {"constraint": constraints.Simplex()},
        {"loss": losses.Squared(X[:, :50], y)},
        {"loss": losses.KullbackLeibler(abs(X), abs(y))},
    ):
        assert plan_of(**without) is None


def test_the_columns_of_a_sparse_set_stay_within_a_multiple_of_the_matrix():
    A = scipy.sparse.diags_array([1.0] * 20, offsets=range(0, -20_000, -1000), shape=(20_000, 5000))
    assert 0 < plan_of(losses.Squared(A, np.ones(20_000)), n_lams=100).slots * 20_000 <= 2 * 32 * A.nnz


@pytest.mark.numerical
@pytest.mark.slow
def test_a_support_that_outgrows_the_largest_set_is_still_certified():
    lams = np.array([20.0, 10.0, 0.5, 0.2, 0.1, np.nan])
    path = solve_path(LOSS, penalties.L1(l1_ratio=0.03), lams, batch_size=2)
    counts, slots = np.count_nonzero(path.x, axis=1), plan_of(n_lams=6).slots
    assert 0 < counts[1] < slots < counts[2] and path.status.tolist() == [0] * 5 + [Status.NOT_FINITE]
    for lam, x in zip(lams[:5], np.asarray(path.x), strict=False):
        assert violation("l1", x, X.T @ (X @ x - y) / 100 + 0.97 * lam * x, 0.03 * lam) <= 1e-8 * TOP


@pytest.mark.parametrize("max_iter", [0, 1, 7, 30])
def test_the_limit_counts_every_product(max_iter):
    sol = solve(LOSS, penalties.L1(0.02), max_iter=max_iter)
    x = np.asarray(sol.x)
    assert sol.status == Status.MAX_ITER and sol.n_iter == max_iter <= sol.n_trials
    assert sol.objective == pytest.approx(np.mean((X @ x - y) ** 2) / 2 + 0.02 * abs(x).sum())
    assert sol.residual >= violation("l1", x, X.T @ (X @ x - y) / 100, 0.02) / TOP * (1 - 1e-9)


def test_trouble_gets_the_statuses_of_the_whole_matrix():
    assert solve(LOSS, penalties.L1(0.2), tol=0).status == Status.STALLED
    spoilt = X.copy()
    spoilt[3, 650] = np.nan
    assert solve(losses.Squared(spoilt, y), penalties.L1(0.2)).status == Status.NOT_FINITE


@pytest.mark.parametrize("scale", [1e-30, 1e25])
def test_scales_that_a_float32_hessian_cannot_hold(scale):
    sol = solve(losses.Squared(scale * X, y), penalties.L1(0.2 * scale))
    x = scale * np.asarray(sol.x)
    assert sol.converged and violation("l1", x, X.T @ (X @ x - y) / 100, 0.2) <= 1e-8 * TOP


def test_new_values_compile_nothing(compiles_nothing):
    solve(losses.Squared(X, y), penalties.L1(0.2))
    with compiles_nothing():
        sol = solve(losses.Squared(2 * X, -y), penalties.L1(0.05), tol=1e-5, max_iter=5000)
    assert sol.converged


def closed_form(lam, signs):
    S = X[:, signs != 0]
    return jax.numpy.linalg.solve(S.T @ S, S.T @ y - 100 * lam * signs[signs != 0])


@pytest.mark.slow
@pytest.mark.numerical
def test_derivatives_to_second_order_match_the_closed_form():
    signs = np.sign(solve(LOSS, penalties.L1(0.2)).x)

    def ours(lam):
        return (solve(LOSS, penalties.L1(lam), tol=1e-11).x ** 3).sum()

    def both(f):
        return jax.jvp(jax.grad(f), (0.2,), (1.0,))

    np.testing.assert_allclose(
        both(ours), both(lambda lam: (closed_form(lam, np.asarray(signs)) ** 3).sum()), rtol=1e-7
    )


@pytest.mark.parametrize(
    ("loss", "form", "lams"),
    [
        ("multinomial", np.asarray, [0.12, 0.09]),
        ("squared", scipy.sparse.csr_array, [20.0, 0.3]),  # too many to copy out
    ],
)
@pytest.mark.slow
def test_forward_derivatives_match_differences(loss, form, lams):
    A, b = regression(n=100, p=700, loss=loss)
    kind = losses.Multinomial if loss == "multinomial" else losses.Squared
    direction, penalty = (
        np.random.default_rng(0).uniform(-1, 1, 100),
        penalties.L1(l1_ratio=0.9 if kind is losses.Multinomial else 0.03),
    )

    @jax.jit
    def path(t):
        return solve_path(kind(form(A), b, sample_weight=1 + t * direction), penalty, lams, tol=1e-12).x

    jvp = jax.jit(lambda t: jax.jvp(path, (t,), (1.0,)))
    change = (jvp(1e-6)[0] - jvp(-1e-6)[0]) / 2e-6
    assert abs(change).max() > 0.01
    np.testing.assert_allclose(jvp(0.0)[1], change, atol=1e-5)


@pytest.mark.cpu
@pytest.mark.parametrize("how", ["rows", "sparse rows", "lambdas"])
@pytest.mark.slow
def test_both_shardings(how):
    mesh = jax.make_mesh((4,), ("devices",), devices=jax.devices("cpu"))
    loss, lams = losses.Squared(scipy.sparse.csr_array(X), y) if "sparse" in how else LOSS, np.geomspace(0.5, 0.1, 8)
    loss, options = (loss, {"mesh": mesh}) if how == "lambdas" else (shard_rows(loss, mesh), {})
    assert plan_of(loss)

    def total(scale, loss):
        x = solve_path(loss, penalties.L1(), scale * lams, tol=1e-10, **options).x
        return (x**2).sum(), x

    slope, path = jax.jit(jax.grad(total, has_aux=True))(1.0, loss)
    signs = np.sign(np.asarray(path))
    expected = jax.grad(lambda t: sum((closed_form(t * lam, s) ** 2).sum() for lam, s in zip(lams, signs, strict=True)))
    assert float(slope) == pytest.approx(float(expected(1.0)), rel=1e-7)
    for lam, x in zip(lams, np.asarray(path), strict=True):
        assert violation("l1", x, X.T @ (X @ x - y) / 100, lam) <= 1e-10 * TOP


@pytest.mark.slow
@pytest.mark.x32
def test_a_program_for_a_gpu_has_no_callback_and_none_of_the_cpus_forms():
    def lowered(platform):
        def path(A, b, lams):
            return solve_path(losses.Logistic(A, b), penalties.MCP(), lams).x

        shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(4000, 2000), (4000,), (32,)])
        return export.export(jax.jit(path), platforms=[platform])(*shapes).mlir_module()

    cuda, cpu = lowered("cuda"), lowered("cpu")
    assert "callback" not in cuda and "top_k" in cuda and "xf64>" not in cuda
    assert "tensor<8000000xf32>" in cpu and "tensor<8000000xf32>" not in cuda  # the transposed copy, being laid out

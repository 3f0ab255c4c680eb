import json

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from jax.experimental import sparse

from bench import data, referee
from jaxdca import SeparationWarning, fit_path, losses, penalties, solve
from jaxdca.regression.table.response import LOSSES
from jaxdca.regression.table.terms import PENALTIES
from jaxdca.tracing.process import double_precision
from tests.catalogue import soft
from tests.textbook import assert_certified, check_path, needs, regression

X, y = regression()
SMOOTH = [name for name, kind in LOSSES.items() if kind.is_smooth]
GRID = {"n_lams": 12, "lam_ratio": 0.05}


def loss_penalty_pairs():
    """Yield the pairs to test. The quick ones are all those of the first loss, and the first of each other loss.

    Each pair compiles a program, so the later losses, which differ only in their formula, get every third penalty.
    """
    for i, loss in enumerate(SMOOTH):
        names = [name for j, name in enumerate(PENALTIES) if i < 5 or (i + j) % 3 == 0]
        for name in names:
            yield pytest.param(loss, name, marks=[] if i == 0 or name == names[0] else [pytest.mark.slow])


@pytest.mark.filterwarnings("ignore::jaxdca.SeparationWarning")
@pytest.mark.parametrize(("loss", "penalty"), list(loss_penalty_pairs()))
def test_every_loss_and_penalty_is_certified_dense_and_sparse(loss, penalty):
    X, y = regression(n=120, p=9, loss=loss)
    X[abs(X) < 0.4], options = 0, {"loss": loss, "penalty": penalty, **needs(loss)}
    for matrix in X, scipy.sparse.csr_array(X):
        assert_certified(fit_path(matrix, y, **options, **GRID), X, y, **options)


@pytest.mark.first_is_quick
@pytest.mark.parametrize("route", ["host", "device"])
@pytest.mark.parametrize("loss", ["squared", "poisson", "multinomial"])
def test_all_options_together(loss, route):
    X, y = regression(n=120, p=9, loss=loss)
    rng = np.random.default_rng(1)
    options = {
        "loss": loss,
        "penalty": "mcp",
        "l1_ratio": 0.7,
        "sample_weight": rng.integers(0, 4, 120),
        "offset": rng.normal(size=(120, 3) if loss == "multinomial" else 120) / 3,
        "penalty_factor": [1, 1, np.inf, 0, 1, 1, 1, 1, 1],
        "bounds": (-0.1, np.linspace(0.2, 1, 9)),
    }
    path = fit_path(X, y, route=route, **GRID, **options)
    assert_certified(path, X, y, **options)
    assert not path.coef[:, 2].any() and path.coef[0, 3].any() and path.coef.min() == -0.1
    assert not np.delete(path.coef[0], 3, axis=0).round(6).any() and np.delete(path.coef[1], 3, axis=0).any()


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("shape", [(60, 12), (15, 40)])
def test_intercept_and_standardisation(shape, standardize, fit_intercept):
    X, y = regression(0, *shape)
    options = {"penalty": "l1", "standardize": standardize, "fit_intercept": fit_intercept}
    path = fit_path(X + 1, y, **GRID, **options)
    assert_certified(path, X + 1, y, **options)
    assert path.n_nonzero[0] == 0 < path.n_nonzero[1] and path.intercept.any() == fit_intercept
    np.testing.assert_allclose(path.predict(X), X @ path.coef.T + path.intercept)


@pytest.mark.parametrize(
    "name",
    [
        "biochemists-offset",
        "heart-weights-factors",
        pytest.param("prostate-mcp", marks=pytest.mark.colab),
        "prostate-scad-factors",
    ],
)
def test_fits_by_glmnet_and_ncvreg_are_matched(name):
    reference = json.loads(data.locate(f"reference/{name}.json").read_text())
    penalty = PENALTIES[reference["penalty"]](**({"gamma": reference["gamma"]} if reference["gamma"] else {}))
    options = {"loss": reference["loss"], "lams": reference["lams"], **reference["options"]}
    path = fit_path(*data.load(reference["data"]), penalty=penalty, tol=1e-10, **options)
    allowed = 1e-5 * np.max(np.abs(reference["coef"]))
    np.testing.assert_allclose(path.coef, reference["coef"], rtol=0, atol=allowed)
    np.testing.assert_allclose(path.intercept, reference["intercept"], rtol=0, atol=allowed)


@pytest.mark.slow
@pytest.mark.first_is_quick
@pytest.mark.parametrize("name", data.WORKLOADS)
def test_the_benchmark_paths_pass_the_referee(name):
    work = data.workload(name)
    for penalty in ["l1", "mcp"][: 1 + (work.loss == "squared")]:
        path = fit_path(work.X, work.y, loss=work.loss, penalty=penalty, lams=work.lams, standardize=False)
        violation, objective = referee.judge(work, penalty, path.coef, path.intercept)
        assert violation.max() <= 1e-6
        assert np.all(violation <= path.residual + 1e-12)
        np.testing.assert_allclose(path.objective, objective, rtol=1e-10)


def test_logistic_mcp_on_real_data_is_certified_and_reports_separation():
    work = data.workload("CINA")
    with pytest.warns(SeparationWarning):
        path = fit_path(work.X, work.y, loss="logistic", lams=work.lams)
    assert referee.judge(work, "mcp", path.coef, path.intercept)[0].max() <= 1e-6


@pytest.mark.parametrize("penalty", ["l1", "mcp"])
def test_unscaled_cpusmall(penalty):
    X, y = data.load("cpusmall")
    assert_certified(fit_path(X, y, penalty=penalty, standardize=False), X, y, penalty=penalty, standardize=False)
    small = fit_path(X, y, penalty=penalty, standardize=False, lams=[0.0])
    np.testing.assert_allclose(small.coef[0], np.linalg.lstsq(X - X.mean(0), y)[0], rtol=1e-2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::skglm", "ignore:::numba")
def test_the_group_lasso_matches_skglm():
    X, y = data.load("bardet.npz")
    skglm = pytest.importorskip("skglm")
    path = fit_path(
        X, y, penalty=penalties.GroupLasso(groups=np.arange(100) // 5), standardize=False, tol=1e-10, **GRID
    )
    for i in 3, 11:
        peer = skglm.GroupLasso(5, path.lams[i], np.full(20, np.sqrt(5)), tol=1e-12, max_iter=1000).fit(X, y)
        np.testing.assert_allclose(path.coef[i], peer.coef_, atol=1e-6)
    assert path.n_nonzero[0] == 0 and not np.any(path.n_nonzero % 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "penalty",
    [
        penalties.GroupMCP(groups=np.arange(12) % 4, weights=[1, 2, 0, 1], gamma=30),
        penalties.TopK(k=2),
        penalties.TotalVariation(),
        penalties.Custom(lambda x: abs(x).sum(), soft),
    ],
    ids=lambda penalty: type(penalty).__name__,
)
def test_penalty_objects_give_points_that_solve_certifies(penalty):
    path = fit_path(X, y, penalty=penalty, standardize=False, tol=1e-9, **GRID)
    loss = X - X.mean(0), y - y.mean()
    with double_precision():
        sol = solve(losses.Squared(*loss), penalty.replace(lam=path.lams[7]), path.coef[7])
        assert sol.converged and path.converged.all()
        np.testing.assert_allclose(sol.x, path.coef[7], atol=1e-6)
        assert float(sol.objective) == pytest.approx(path.objective[7])


@pytest.mark.colab
def test_a_loss_of_ones_own():
    X, y = regression(loss="poisson")
    own, known = (
        fit_path(X, y, loss=loss, penalty="l1", tol=1e-9, **GRID)
        for loss in (lambda u, y: jnp.exp(u) - y * u, "poisson")
    )
    np.testing.assert_allclose(own.lams, known.lams)
    np.testing.assert_allclose(own.coef, known.coef, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("form", forms := [np.asarray, scipy.sparse.csr_array, jnp.asarray, sparse.BCOO.fromdense])
def test_the_device_route_gives_the_same_lasso(form):
    X, y = regression(n=120, p=9, loss="logistic")
    X = np.maximum(X, 0).astype(np.float32)
    options = {"loss": "logistic", "penalty": "l1"}
    host, device = (
        fit_path(X.astype(float), y, **options, **GRID),
        fit_path(form(X), y, route="device", **options, **GRID),
    )
    assert device.coef.dtype == np.float32
    assert_certified(device, X, y, 1e-4, **options)
    np.testing.assert_allclose(device.lams, host.lams, rtol=1e-5)
    np.testing.assert_allclose(device.coef, host.coef, atol=2e-3)


def test_the_device_route_never_fetches_a_jax_matrix(monkeypatch):
    matrix, fetched = jnp.asarray(X), []
    original = np.asarray
    monkeypatch.setattr(np, "asarray", lambda a, *args, **kw: fetched.append(np.shape(a)) or original(a, *args, **kw))
    assert fit_path(matrix, y, route="device", penalty="l1", **GRID).converged.all()
    assert fetched and X.shape not in fetched
    fit_path(matrix, y, route="host", penalty="l1", **GRID)
    assert X.shape in fetched


@pytest.mark.first_is_quick
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.colab
def test_new_lambdas_and_new_data_compile_nothing(loss, compiles_nothing):
    fit_path(*regression(0, 400, 300, loss), loss=loss, penalty="l1", n_lams=3, lam_ratio=0.9)
    with compiles_nothing():
        path = fit_path(*regression(1, 400, 300, loss), loss=loss, penalty="l1", tol=1e-5, l1_ratio=0.5)
    assert path.n_nonzero.max() > 144  # a bucket that the first call never reached


def test_information_criteria():
    path = fit_path(X, y, **GRID)
    k, fit = path.n_nonzero, 60 * np.log(np.mean((path.predict(X) - y[:, None]) ** 2, axis=0))
    np.testing.assert_allclose(path.aic(), fit + 2 * k)
    np.testing.assert_allclose(path.bic(), fit + np.log(60) * k)
    np.testing.assert_allclose(path.ebic(0.5), fit + np.log(60) * k + np.log(scipy.special.comb(12, k)))
    assert np.flatnonzero(path.coef[np.argmin(path.ebic())]).tolist() == [0, 1, 2]
    path = fit_path(X, y > 1, loss="logistic", penalty="l1", **GRID)
    likelihood = np.log(np.where((y > 1)[:, None], path.predict(X), 1 - path.predict(X))).sum(axis=0)
    np.testing.assert_allclose(path.aic(), 2 * path.n_nonzero - 2 * likelihood)


def test_the_residual_is_relative_to_lambda_max():
    path = fit_path(X, y, penalty="l1", tol=1e-2, **GRID)
    assert path.residual.max() > 1e-4
    np.testing.assert_allclose(path.residual, check_path(path, X, y, penalty="l1")[0] / path.lams[0], atol=1e-12)

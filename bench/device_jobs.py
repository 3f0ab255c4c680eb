"""The jobs of `bench.device`. Each has one solution, so the two routes must agree on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxdca
from jaxdca import losses, penalties

TOL = {"float32": 1e-4, "float64": 1e-7}
PLAIN: dict[str, Any] = {"penalty": "l1", "fit_intercept": False, "standardize": False, "route": "host"}


class Job(NamedTuple):
    """Two calls that give the same array: one on the default device, and one by the host route."""

    device: Callable[[], Any]
    host: Callable[[], Any]


def _table(shape: tuple[int, int], dtype: np.dtype, targets: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return Gaussian columns, and targets (targets, rows) that each depend on ten of them."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal(shape)
    Y = [X[:, rng.choice(shape[1], 10, replace=False)] @ rng.standard_normal(10) for _ in range(targets)]
    return X.astype(dtype), (Y + 2 * rng.standard_normal((targets, shape[0]))).astype(dtype)


def _grid(X: np.ndarray, y: np.ndarray, count: int, ratio: float) -> np.ndarray:
    return (np.max(abs(X.T @ y)) / len(y) * np.geomspace(1, ratio, count)).astype(X.dtype)


def _certified(result: Any, values: Any) -> Any:
    if not np.all(result.converged):
        raise ArithmeticError(f"not every fit converged: {result!r}")
    return values


def _on_both_routes(X: Any, y: np.ndarray, **options: Any) -> Job:
    def coef(route: Any) -> np.ndarray:
        path = jaxdca.fit_path(X, y, route=route, tol=TOL[X.dtype.name], **options)
        return _certified(path, path.coef)

    return Job(lambda: coef("device"), lambda: coef("host"))


def lasso_path(dtype: np.dtype, small: bool) -> Job:
    """100 lambdas on 4000 x 2000, by `solve_path`."""
    X, (y,) = _table((700, 100) if small else (4000, 2000), dtype)
    lams, tol, loss = _grid(X, y, 100, 0.01), TOL[dtype.name], losses.Squared(jnp.asarray(X), y)

    def device() -> Any:
        path = jaxdca.solve_path(loss, penalties.L1(), lams, tol=tol, batch_size=20)
        return _certified(path, path.x)

    return Job(device, lambda: jaxdca.fit_path(X, y, lams=lams, tol=tol, **PLAIN).coef)


def mcp_path(dtype: np.dtype, small: bool) -> Job:
    """50 lambdas on 10000 x 1000, by `fit_path`. With ten rows for each column, the objective is convex."""
    X, (y,) = _table((400, 20) if small else (10_000, 1000), dtype)
    return _on_both_routes(X, y, penalty="mcp", n_lams=50)


def folds(dtype: np.dtype, small: bool) -> Job:
    """Ten folds of a logistic lasso with 50 lambdas on 10000 x 500, by `cross_validate`."""
    X, (y,) = _table((400, 20) if small else (10_000, 500), dtype)
    options = {"loss": "logistic", "penalty": "l1", "cv": 10, "n_lams": 50, "lam_ratio": 0.01, "tol": TOL[dtype.name]}

    def scores(route: str) -> np.ndarray:
        cv = jaxdca.cross_validate(X, y > 0, route=route, **options)
        return _certified(cv.path, cv.scores)

    return Job(lambda: scores("device"), lambda: scores("host"))


def many_targets(dtype: np.dtype, small: bool) -> Job:
    """200 targets with 30 lambdas each on one 1000 x 200 matrix, by `vmap` of `solve_path`."""
    X, Y = _table((200, 20) if small else (1000, 200), dtype, 4 if small else 200)
    grids, tol, A = np.array([_grid(X, y, 30, 0.05) for y in Y]), TOL[dtype.name], jnp.asarray(X)

    def one(A: jax.Array, y: jax.Array, lams: jax.Array) -> jaxdca.Solution:
        return jaxdca.solve_path(losses.Squared(A, y), penalties.L1(), lams, tol=tol)

    batch = jax.jit(jax.vmap(one, (None, 0, 0)))

    def device() -> Any:
        paths = batch(A, Y, grids)
        return _certified(paths, paths.x)

    def host() -> Any:
        return [jaxdca.fit_path(X, y, lams=lams, tol=tol, **PLAIN).coef for y, lams in zip(Y, grids, strict=True)]

    return Job(device, host)


def sparse_path(dtype: np.dtype, small: bool) -> Job:
    """A logistic lasso with 50 lambdas on a sparse 50000 x 2000 matrix that is 1% full, by `fit_path`."""
    rng, shape = np.random.default_rng(0), (400, 20) if small else (50_000, 2000)
    X = scipy.sparse.random_array(shape, density=0.2 if small else 0.01, format="csr", dtype=dtype, random_state=rng)
    y = X[:, :20] @ np.resize([4.0, -4.0], 20) + rng.logistic(size=shape[0]) > 0
    return _on_both_routes(X, y, loss="logistic", penalty="l1", n_lams=50, lam_ratio=0.1)


def gradient(dtype: np.dtype, small: bool) -> Job:
    """The gradient in y of the sum of a lasso's coefficients on 4000 x 2000. The host has it in closed form."""
    X, (y,) = _table((700, 100) if small else (4000, 2000), dtype)
    lam, tol, A = _grid(X, y, 2, 0.2)[1], TOL[dtype.name], jnp.asarray(X)
    slope = jax.jit(jax.grad(lambda y, A: jaxdca.solve(losses.Squared(A, y), penalties.L1(lam), tol=tol).x.sum()))

    def host() -> np.ndarray:
        active = X[:, jaxdca.fit_path(X, y, lams=[lam], tol=tol, **PLAIN).coef[0] != 0].astype(float)
        return active @ np.linalg.solve(active.T @ active, np.ones(active.shape[1]))

    return Job(lambda: slope(y, A), host)


JOBS = {
    job.__name__.replace("_", "-"): job for job in (lasso_path, mcp_path, folds, many_targets, sparse_path, gradient)
}

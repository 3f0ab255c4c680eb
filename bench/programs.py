"""Standard problems with constraints, kinks or a penalty on W x, each stated for jaxdca and for CVXPY."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxdca
from jaxdca import constraints, losses, penalties


class Program(NamedTuple):
    """`ours` takes a dtype and returns a function that solves the problem. `x` is the variable of `theirs`."""

    ours: Callable[[type], Callable[[], jaxdca.Solution]]
    theirs: cvxpy.Problem
    x: cvxpy.Variable


def regression(rows: int, columns: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return columns whose neighbours are correlated 0.5, and targets with 20 effects and heavy-tailed noise."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, columns))
    for j in range(1, columns):
        X[:, j] = 0.5 * X[:, j - 1] + 0.75**0.5 * X[:, j]
    return X, X[:, rng.choice(columns, 20, replace=False)] @ rng.standard_normal(20) + rng.standard_t(3, rows)


def basis_pursuit(spikes: int = 30) -> Program:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((200, 1000))
    b = A[:, rng.choice(1000, spikes, replace=False)] @ rng.standard_normal(spikes)

    def ours(dtype: type) -> Callable[[], jaxdca.Solution]:
        equal = constraints.Linear(A.astype(dtype), b, b)
        return lambda: jaxdca.solve(None, penalties.L1(), np.zeros(1000, dtype), constraint=equal)

    x = cvxpy.Variable(1000)
    return Program(ours, cvxpy.Problem(cvxpy.Minimize(cvxpy.norm1(x)), [A @ x == b]), x)


def portfolio() -> Program:
    """The least variance plus a cost of leverage, for a budget and a mean return. Returns are in percent a day."""
    rng = np.random.default_rng(0)
    loadings = 0.5 * rng.standard_normal((5, 500)) + np.eye(5)[:, :1]
    returns = rng.standard_normal((1000, 5)) @ loadings + rng.standard_normal((1000, 500)) * rng.uniform(0.5, 2, 500)
    covariance = np.cov(returns.T)
    rows = np.vstack([np.ones(500), 0.05 * (1 + rng.standard_normal(500))])
    wanted = np.array([1, 0.1])

    def ours(dtype: type) -> Callable[[], jaxdca.Solution]:
        matrix = jnp.asarray(covariance, dtype)
        equal = constraints.Linear(rows, wanted, wanted)
        start = np.zeros(500, dtype)
        return lambda: jaxdca.solve(lambda x: x @ (matrix @ x) / 2, penalties.L1(0.01), start, constraint=equal)

    x = cvxpy.Variable(500)
    objective = cvxpy.quad_form(x, cvxpy.psd_wrap(covariance)) / 2 + 0.01 * cvxpy.norm1(x)
    return Program(ours, cvxpy.Problem(cvxpy.Minimize(objective), [rows @ x == wanted]), x)


def quantile_lasso(lam: float = 0.02) -> Program:
    X, y = regression(2000, 500)

    def ours(dtype: type) -> Callable[[], jaxdca.Solution]:
        loss = losses.Quantile(X.astype(dtype), y.astype(dtype))
        return lambda: jaxdca.solve(loss, penalties.L1(lam))

    # With the residuals as variables, X enters CVXPY's matrix once and not twice.
    x = cvxpy.Variable(500)
    above = cvxpy.Variable(2000, nonneg=True)
    below = cvxpy.Variable(2000, nonneg=True)
    objective = cvxpy.sum(above + below) / 4000 + lam * cvxpy.norm1(x)
    return Program(ours, cvxpy.Problem(cvxpy.Minimize(objective), [X @ x + above - below == y]), x)


def trend_filter(points: int = 500, lam: float = 50.0) -> Program:
    y = np.interp(np.linspace(0, 1, points), [0, 0.2, 0.45, 0.7, 1], [0, 2, -1, 1.5, 0])
    y += 0.3 * np.random.default_rng(0).standard_normal(points)
    D = scipy.sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (points - 2, points))

    def ours(dtype: type) -> Callable[[], jaxdca.Solution]:
        loss = losses.Squared(scipy.sparse.eye(points, dtype=dtype), y.astype(dtype))
        penalty = penalties.Analysis(D, penalties.L1(lam / points))
        return lambda: jaxdca.solve(loss, penalty)

    x = cvxpy.Variable(points)
    objective = (cvxpy.sum_squares(x - y) / 2 + lam * cvxpy.norm1(D @ x)) / points
    return Program(ours, cvxpy.Problem(cvxpy.Minimize(objective)), x)

"""The jobs that are counted. Unless it says otherwise, each is in float32 and has 100 lambdas."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxdca
from jaxdca import losses, penalties
from jaxdca.regression.device.stored import DeviceProgram

from .. import batch_data, data

Table = tuple[Any, np.ndarray]


class Job(NamedTuple):
    """A call that does all its work in `DeviceProgram`s, and tells whether every fit has converged."""

    run: Callable[[], bool]
    data_bytes: int


def dense(rows: int, columns: int, loss: str = "squared") -> Table:
    X, y = data.correlated(rows, columns, loss)
    return X.astype(np.float32), y


def sparse(rows: int, columns: int, per_row: int = 30, dtype: type = np.float32) -> Table:
    """Return a table with two classes, which depend on 50 of its columns."""
    rng = np.random.default_rng(0)
    places = rng.integers(columns, size=rows * per_row, dtype=np.int32)
    starts = np.arange(0, len(places) + 1, per_row, dtype=np.int32)
    X = scipy.sparse.csr_array((rng.standard_normal(len(places), dtype), places, starts), (rows, columns))
    X.sum_duplicates()
    return X, (X[:, :50] @ np.resize([2.0, -2.0], 50) + rng.logistic(size=rows) > 0).astype(float)


def _bytes(X: Any) -> int:
    return X.data.nbytes + X.indices.nbytes + X.indptr.nbytes if scipy.sparse.issparse(X) else X.nbytes


def _as_users_compile(function: Callable[..., Any]) -> DeviceProgram:
    """Return a program that a rehearsal will record, with the compiler's options of a plain `jax.jit`."""
    program = DeviceProgram(function)
    program.options = dict
    return program


def _loss(X: Any) -> str:
    return "logistic" if scipy.sparse.issparse(X) else "squared"


def path(table: Table, **options: Any) -> Job:
    fit = functools.partial(jaxdca.fit_path, *table, route="device", **{"loss": _loss(table[0]), **options})
    return Job(lambda: fit().converged.all(), _bytes(table[0]))


def folds(table: Table, **options: Any) -> Job:
    """Return `cross_validate` with ten folds, which fits the whole table too."""
    fit = functools.partial(jaxdca.cross_validate, *table, route="device", loss=_loss(table[0]), cv=10, **options)
    return Job(lambda: fit().path.converged.all(), _bytes(table[0]))


def targets(count: int, as_sparse: bool = False) -> Job:
    """Return `vmap` of `solve_path` on the voxels of `bench.batches`, which have 30 lambdas."""
    voxels = batch_data.voxels(count)
    X, Y, lams = (array.astype(np.float32) for array in (voxels.X, voxels.Y, voxels.grids))
    X = scipy.sparse.csr_array(X * (abs(X) > 1.5)) if as_sparse else X

    @_as_users_compile
    def paths(loss: losses.Squared, Y: jax.Array, lams: jax.Array) -> jaxdca.Solution:
        return jax.vmap(lambda y, lams: jaxdca.solve_path(loss.replace(b=y), penalties.L1(), lams, tol=1e-4))(Y, lams)

    return Job(lambda: paths(losses.Squared(X, Y[0]), Y, lams).converged.all(), _bytes(X) + Y.nbytes)


def gradient(table: Table) -> Job:
    """Return the derivative in lambda of one MCP solution, at a tenth of lambda_max."""
    X, y = table
    loss = (losses.Logistic if scipy.sparse.issparse(X) else losses.Squared)(X, y.astype(np.float32))
    lam = np.float32(0.1 * np.max(abs((y - y.mean()) @ X)) / len(y))

    @_as_users_compile
    def slope(lam: jax.Array, loss: Any) -> tuple[jax.Array, jax.Array]:
        def size(lam: jax.Array) -> tuple[jax.Array, jax.Array]:
            solution = jaxdca.solve(loss, penalties.MCP(lam))
            return jnp.sum(solution.x**2), solution.converged

        return jax.grad(size, has_aux=True)(lam)

    return Job(lambda: slope(lam, loss)[1], _bytes(X))


JOBS: dict[str, Callable[[], Job]] = {
    "lasso-path": lambda: path(dense(2000, 5000), penalty="l1"),
    "mcp-path": lambda: path(dense(2000, 5000), penalty="mcp"),
    "lasso-folds": lambda: folds(dense(10_000, 1000), penalty="l1"),
    "mcp-folds": lambda: folds(dense(10_000, 1000), penalty="mcp"),
    "100-targets": lambda: targets(100),
    "10000-targets": lambda: targets(10_000),
    "gradient": lambda: gradient(dense(2000, 5000)),
    "sparse-lasso-path": lambda: path(sparse(50_000, 2000), penalty="l1", lam_ratio=0.05),
    "sparse-mcp-path": lambda: path(sparse(50_000, 2000), penalty="mcp", lam_ratio=0.05),
    "sparse-lasso-folds": lambda: folds(sparse(50_000, 2000), penalty="l1", lam_ratio=0.05),
    "sparse-100-targets": lambda: targets(100, as_sparse=True),
    "sparse-gradient": lambda: gradient(sparse(50_000, 2000)),
    "large-sparse-mcp-path": lambda: path(sparse(1_000_000, 3000, dtype=float), n_lams=10, lam_ratio=0.65),
    "small-mcp-path": lambda: path(dense(500, 1000), penalty="mcp", n_lams=50, lam_ratio=0.05),
    "small-sparse-folds": lambda: folds(sparse(4000, 500, 10), penalty="l1", n_lams=20, lam_ratio=0.1),
}

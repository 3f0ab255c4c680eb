"""Finding out whether a path has run into separable data."""

import bisect

import numpy as np
import scipy.linalg
import scipy.sparse

from ...tracing.arrays import ceil_div
from ...tracing.types import Floats, HostMatrix
from ..route import RawPath
from ..table.columns import dense_columns
from ..table.inputs import Inputs
from ..table.matrix import on_host

_MOST_VARIABLES = 3000  # Beyond this, only saturation of every row is looked for.


def separation_begins(inputs: Inputs, raw: RawPath, coef: Floats, intercept: Floats) -> float | None:
    """Return the largest lambda from which on the fits are separated, if the last one is.

    `coef` and `intercept` are in the user's units, and in the order of `raw.descending`.
    """
    lams = raw.descending
    penalty = inputs.options.penalty
    bounded = not penalty.convex or lams[-1] == 0 or (penalty.factor is not None and not penalty.factor.all())

    def separated(i: int) -> bool:
        return is_separated(inputs, raw, coef[i], intercept[i])

    if not (bounded and separated(len(lams) - 1)):
        return None
    return float(lams[bisect.bisect_left(range(len(lams) - 1), True, key=separated)])


def is_separated(inputs: Inputs, raw: RawPath, coef: Floats, intercept: Floats) -> bool:
    """Return whether some direction that the penalty does not resist moves only rows that are fitted exactly.

    Along it the loss falls for ever, and has lost all its curvature by the time its gradient passes `tol`.
    """
    response = inputs.data.response
    weights = inputs.data.shares
    usual = response.loss.usual_curvature(np.average(response.b, 0, weights))
    if usual is None:
        return response.loss.couples_rows and _is_monotone(inputs, raw, coef[:, 0])
    used = np.flatnonzero(coef.any(axis=1))
    X = on_host(inputs.data.X)[:, used].astype(float)
    u = (X @ coef[used] + intercept).reshape(response.b.shape) + response.offset
    curvature = response.hessian_diagonal(u).reshape(len(u), -1)
    curvature = curvature / (usual * _flatness(inputs))
    if curvature[weights > 0].min() >= 1:
        return False

    # At a stationary point, the penalty is flat in a coefficient exactly where the loss is.
    slope = weights[:, None] * response.row_and_slope(u)[1].reshape(curvature.shape)
    gradient = (X.T @ slope - np.outer(raw.columns.centre[used], slope.sum(axis=0))) * raw.columns.gain[used, None]
    flat = (abs(gradient) <= 2 * inputs.options.tol * raw.null.scales.largest) & (coef[used] != 0)
    for c in np.flatnonzero(flat.any(axis=0)):
        if np.count_nonzero(flat[:, c]) > _MOST_VARIABLES:
            return bool(curvature[weights > 0, c].max() < 1)
        if _loses_rank(X[:, np.flatnonzero(flat[:, c])], weights, curvature[:, c], inputs.data.fit_intercept):
            return True
    return False


def _flatness(inputs: Inputs) -> float:
    """Return the share of its usual curvature below which the loss counts as flat."""
    return float(np.clip(100 * inputs.options.tol, 1e-4, 1e-2))


def _is_monotone(inputs: Inputs, raw: RawPath, coef: Floats) -> bool:
    """Return whether the partial likelihood is separated. Its usual curvature is that at the null model."""
    response = inputs.data.response
    used = np.flatnonzero(coef)
    X = on_host(inputs.data.X)[:, used].astype(float)
    coupled = response.coupled(inputs.data.weights)
    u = X @ coef[used] + response.offset
    gradient = coupled.totals_and_slopes(u[None])[1][0] @ X * raw.columns.gain[used]
    flat = np.flatnonzero(abs(gradient) <= 2 * inputs.options.tol * raw.null.scales.largest)[:_MOST_VARIABLES]
    if not len(flat):
        return False
    X = X[:, flat]
    centre = raw.columns.centre[used[flat]]
    parts = []
    for some in np.array_split(np.arange(len(flat)), ceil_div(len(flat), 64)):
        columns = (dense_columns(X, some) - centre[some]).T
        products = coupled.hessian_times(u, columns), coupled.hessian_times(response.offset, columns)
        parts.append([each @ X - np.outer(each.sum(axis=1), centre) for each in products])
    here, plain = np.concatenate(parts, axis=1)
    return not _is_definite(here / _flatness(inputs) - plain, plain, 1 / _flatness(inputs))


def _loses_rank(X: HostMatrix, weights: Floats, curvature: Floats, fit_intercept: bool) -> bool:
    """Return whether some combination of the columns has a mean curvature below 1."""
    if fit_intercept:
        ones = np.ones((len(weights), 1))
        X = scipy.sparse.hstack([X, ones], "csr") if scipy.sparse.issparse(X) else np.hstack([X - weights @ X, ones])

    def gram(w: Floats) -> np.ndarray:
        product = X.T @ (scipy.sparse.diags_array(w) @ X)
        return product.toarray() if scipy.sparse.issparse(product) else product

    return not _is_definite(gram(weights * (curvature - 1)), gram(weights), float(curvature.max()))


def _is_definite(excess: Floats, plain: Floats, size: float) -> bool:
    """Return whether `excess` is definite, given that it is a difference of terms up to `size` times `plain`."""
    root = np.sqrt(np.maximum(np.diag(plain), np.finfo(float).tiny))
    try:  # The small ridge lets exactly collinear columns pass.
        scipy.linalg.cholesky(excess / np.outer(root, root) + 1e-12 * size * np.eye(len(root)))
    except np.linalg.LinAlgError:
        return False
    return True

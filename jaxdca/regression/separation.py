"""Finding out whether a path has run into separable data."""

import bisect
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .families import mean_response
from .inputs import Inputs, on_host
from .route import Fitted

_MOST_VARIABLES = 3000  # beyond this, only saturation of every row is looked for


def separation_begins(inputs: Inputs, fitted: Fitted, coef: np.ndarray, intercept: np.ndarray) -> float | None:
    """The largest lambda from which on the fits are separated, if the last one is.

    `coef` and `intercept` are in the user's units, and in the order of `fitted.descending`.
    """
    lams, penalty = fitted.descending, inputs.penalty
    bounded = not penalty.convex or lams[-1] == 0 or (penalty.factor is not None and not penalty.factor.all())
    if inputs.response.name not in ("logistic", "multinomial", "poisson") or not bounded:
        return None

    def separated(i: int) -> bool:
        return _is_separated(inputs, fitted, coef[i], intercept[i])

    if not separated(len(lams) - 1):
        return None
    return float(lams[bisect.bisect_left(range(len(lams) - 1), True, key=separated)])


def _is_separated(inputs: Inputs, fitted: Fitted, coef: np.ndarray, intercept: np.ndarray) -> bool:
    """Whether some direction that the penalty does not resist moves only rows that are fitted exactly.

    Along it the loss falls for ever, and has lost all its curvature by the time its gradient passes `tol`.
    """
    response, weights = inputs.response, inputs.weights / inputs.weights.sum()
    used = np.flatnonzero(coef.any(axis=1))
    X = _columns(inputs.X, used)
    predictors = X @ coef[used] + intercept
    if response.loss.offset is not None:
        predictors += response.loss.offset.reshape(predictors.shape)
    mean, b = mean_response(response.name, predictors), response.loss.b.reshape(predictors.shape)
    curvature = mean if response.name == "poisson" else mean * (1 - mean)
    usual = np.minimum(weights @ b, 1 if response.name == "poisson" else 1 - weights @ b)
    curvature = curvature / (usual * np.clip(100 * inputs.tol, 1e-4, 1e-2))
    if curvature[weights > 0].min() >= 1:
        return False

    # At a stationary point, the penalty is flat in a coefficient exactly where the loss is.
    slope = weights[:, None] * (mean - b)
    gradient = (X.T @ slope - np.outer(fitted.columns.centre[used], slope.sum(axis=0))) * fitted.columns.gain[
        used, None
    ]
    flat = (abs(gradient) <= 2 * inputs.tol * fitted.null.yardstick.largest) & (coef[used] != 0)
    for c in np.flatnonzero(flat.any(axis=0)):
        if np.count_nonzero(flat[:, c]) > _MOST_VARIABLES:
            return bool(curvature[weights > 0, c].max() < 1)
        if _loses_rank(X[:, np.flatnonzero(flat[:, c])], weights, curvature[:, c], inputs.fit_intercept):
            return True
    return False


def _columns(X: Any, used: np.ndarray) -> Any:
    return on_host(X[:, used]).astype(float)


def _loses_rank(X: Any, weights: np.ndarray, curvature: np.ndarray, fit_intercept: bool) -> bool:
    """Whether some combination of the columns has a mean curvature below 1."""
    if fit_intercept:
        ones = np.ones((len(weights), 1))
        X = scipy.sparse.hstack([X, ones], "csr") if scipy.sparse.issparse(X) else np.hstack([X - weights @ X, ones])

    def gram(w: np.ndarray) -> np.ndarray:
        product = X.T @ (scipy.sparse.diags_array(w) @ X)
        return product.toarray() if scipy.sparse.issparse(product) else product

    plain, excess = gram(weights), gram(weights * (curvature - 1))
    root = np.sqrt(np.maximum(np.diag(plain), np.finfo(float).tiny))
    try:  # the small ridge lets exactly collinear columns pass
        scipy.linalg.cholesky(excess / np.outer(root, root) + 1e-12 * curvature.max() * np.eye(len(root)))
    except np.linalg.LinAlgError:
        return True
    return False

"""Checking the arguments of `fit_path` and `cross_validate`, before anything is compiled."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.sparse

from ..problem import checks, penalties
from ..problem.constraints import Box, NonNegative
from ..problem.groups import GroupLasso
from ..problem.matrices import is_jax_sparse
from ..problem.penalty import Penalty
from .families import Response, read_numbers, read_response

PENALTIES: dict[str, type[Penalty]] = {
    "l1": penalties.L1,
    "l1-l2": penalties.L1MinusL2,
    "mcp": penalties.MCP,
    "scad": penalties.SCAD,
    "capped-l1": penalties.CappedL1,
    "log-sum": penalties.LogSum,
}


@dataclass(frozen=True)
class Inputs:
    """A validated request. A *variable* is one coefficient: column `j` and output `c` give `j * C + c`."""

    X: Any  # NumPy, SciPy CSR, or JAX (dense or sparse)
    names: np.ndarray | None
    response: Response
    weights: np.ndarray  # as given, or ones
    penalty: Penalty  # on the variables, with NumPy leaves
    excluded: np.ndarray  # columns with an infinite factor
    box: Box | None  # per column, in the user's units
    fit_intercept: bool
    standardize: bool
    lams: np.ndarray | None
    n_lams: int
    lam_ratio: float | None
    tol: float
    max_iter: int
    route: str

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.X.dtype == np.float32 else np.float64)

    @property
    def n_variables(self) -> int:
        return self.X.shape[1] * self.response.n_outputs

    @property
    def path_length(self) -> int:
        return self.n_lams if self.lams is None else len(self.lams)


def read_inputs(
    X: Any,
    y: Any,
    *,
    loss: Any,
    penalty: Any,
    lams: Any,
    n_lams: int,
    lam_ratio: float | None,
    l1_ratio: float,
    fit_intercept: bool,
    standardize: bool,
    sample_weight: Any,
    offset: Any,
    penalty_factor: Any,
    bounds: Any,
    tol: float | None,
    max_iter: int,
    huber_delta: float,
    route: str,
) -> Inputs:
    names, X = column_names(X), read_matrix(X)
    (n, p), response = X.shape, read_response(y, X.shape[0], loss, offset, huber_delta)
    weights = read_weights(sample_weight, n)
    response.check_optimum(weights / weights.sum(), fit_intercept)

    if lams is not None:
        lams = np.atleast_1d(read_numbers(lams, "lams")).copy()
        if lams.ndim != 1 or not lams.size:
            raise ValueError(f"lams must be a 1-D array with at least one value, but has shape {lams.shape}")
        checks.require(lams, "lams", lambda lams: lams >= 0, "non-negative")
    n_lams = int(checks.as_count(n_lams, "n_lams"))
    checks.require(lam_ratio, "lam_ratio", lambda ratio: (ratio > 0) & (ratio <= 1), "above 0 and at most 1")
    tol = float(checks.as_scalar((1e-4 if X.dtype == np.float32 else 1e-6) if tol is None else tol, "tol"))
    checks.require(tol, "tol", lambda tol: tol >= 0, "non-negative")
    max_iter = int(checks.as_count(max_iter, "max_iter"))
    if route not in ("auto", "host", "device"):
        raise ValueError(f"unknown route {route!r}; choose from auto, host, device")
    length = n_lams if lams is None else len(lams)
    checks.require_memory(
        8.0 * (length + 40) * p * response.n_outputs,
        f"a path of {length} lambdas over {p:,} columns",
        "use fewer lambdas, or drop the empty columns",
    )

    penalty, excluded = _read_penalty(penalty, l1_ratio, penalty_factor, p, response.n_outputs)
    box = _read_bounds(bounds, excluded, penalty, standardize)
    return Inputs(
        X, names, response, weights, penalty, excluded, box, bool(fit_intercept), bool(standardize),
        lams, n_lams, lam_ratio, tol, max_iter, route,
    )  # fmt: skip


def column_names(X: Any) -> np.ndarray | None:
    """Those of a pandas or polars frame."""
    return np.array([str(name) for name in X.columns], dtype=object) if hasattr(X, "columns") else None


def read_matrix(X: Any) -> Any:
    """X as float32 or float64, copied only if need be. Its values are checked with its moments."""
    if scipy.sparse.issparse(X):
        checks.as_array(np.empty(0, X.dtype), "X")
        X = scipy.sparse.csr_array(X if X.dtype in (np.float32, np.float64) else X.astype(float))
        if not X.has_canonical_format:
            X = X.copy()
            X.sum_duplicates()
    elif not is_jax_sparse(X):
        try:
            X = checks.as_array(X, "X")
        except ValueError as error:
            raise ValueError(_first_bad_cell(X) or str(error)) from error
        X = X if X.dtype in (np.float32, np.float64) else X.astype(float)
    if X.ndim != 2:
        raise ValueError(f"X must be a 2-D table of rows by columns, but has shape {X.shape}")
    if 0 in X.shape:
        raise ValueError(f"X has no {'columns' if X.shape[0] else 'rows'}: its shape is {X.shape}")
    return X


def _first_bad_cell(X: Any) -> str | None:
    cells, names = np.asarray(X, dtype=object), column_names(X)
    for (i, j), cell in np.ndenumerate(cells) if cells.ndim == 2 else ():
        try:
            float(cell)
        except (TypeError, ValueError):
            column = j if names is None else repr(names[j])
            return f"X must hold real numbers, but row {i} of column {column} is {cell!r}"
    return None


def on_host(X: Any) -> Any:
    """A matrix from `read_matrix` as NumPy or SciPy."""
    if not is_jax_sparse(X):
        return np.asarray(X) if isinstance(X, jax.Array) else X
    X = X.to_bcoo() if hasattr(X, "to_bcoo") else X
    values, places = np.asarray(X.data), np.asarray(X.indices)
    real = np.all(places < np.array(X.shape), axis=1)
    return read_matrix(scipy.sparse.coo_array((values[real], tuple(places[real].T)), shape=X.shape))


def read_weights(sample_weight: Any, n: int) -> np.ndarray:
    weights = _per_item(1.0 if sample_weight is None else sample_weight, "sample_weight", n, "rows")
    checks.require(weights, "sample_weight", lambda w: (w >= 0) & np.isfinite(w), "finite and non-negative")
    if not weights.any():
        raise ValueError("sample_weight is zero for every row; at least one weight must be non-zero")
    return weights


def _per_item(values: Any, name: str, n: int, items: str) -> np.ndarray:
    array = np.asarray(checks.as_array(values, name), dtype=float)
    if array.shape not in ((), (n,), (n, 1)):
        raise ValueError(f"{name} has shape {array.shape}, but X has {n} {items}")
    return np.broadcast_to(array.ravel(), n).copy()


def _read_penalty(penalty: Any, l1_ratio: float, factor: Any, p: int, n_outputs: int) -> tuple[Penalty, np.ndarray]:
    if not isinstance(penalty, Penalty):
        if penalty not in list(PENALTIES):
            known = ", ".join(PENALTIES)
            raise ValueError(f"unknown penalty {penalty!r}; choose from {known}, or pass an object from penalties")
        penalty = PENALTIES[penalty]()
    if penalty.skip:
        raise ValueError("a penalty's skip is for pytrees; in fit_path, free a column with penalty_factor 0")
    if (factor is not None and penalty.factor is not None) or (l1_ratio != 1 and penalty.l1_ratio != 1):
        raise ValueError("give l1_ratio and the factors either to the penalty or to fit_path, not to both")
    l1_ratio = checks.as_scalar(penalty.l1_ratio if l1_ratio == 1 else l1_ratio, "l1_ratio")
    checks.require(l1_ratio, "l1_ratio", lambda share: (share >= 0) & (share <= 1), "between 0 and 1")

    factor, excluded = penalty.factor if factor is None else factor, np.zeros(p, bool)
    if factor is not None:
        factor = _per_item(factor, "penalty_factor", p, "columns")
        checks.require(factor, "penalty_factor", lambda factor: factor >= 0, "non-negative")
        if isinstance(penalty, GroupLasso):
            penalty.check_factor(factor)
        excluded = np.isinf(factor)
        factor = np.repeat(np.where(excluded, 1.0, factor), n_outputs)

    penalty = penalty.replace(lam=1.0, l1_ratio=l1_ratio, factor=None)
    if isinstance(penalty, GroupLasso):
        if penalty.groups.shape not in ((p,), (p, n_outputs)):
            raise ValueError(f"groups has shape {penalty.groups.shape}, but X has {p} columns")
        groups, weights = jax.tree.map(
            lambda values: np.repeat(np.asarray(values), p * n_outputs // values.size),
            (penalty.groups, penalty.weights),
        )
        penalty = penalty.replace(groups=groups, weights=weights)
    elif not isinstance(penalty, penalties.L1Minus) and factor is not None:
        raise ValueError(f"{type(penalty).__name__} takes no penalty_factor")
    return jax.tree.map(np.asarray, penalty.replace(factor=factor)), excluded


def _read_bounds(bounds: Any, excluded: np.ndarray, penalty: Penalty, standardize: bool) -> Box | None:
    if bounds is None:
        return None
    if isinstance(bounds, Box):
        bounds = bounds.lower, bounds.upper
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper), each None, a number, or one number per column")
    lower = _per_item(-np.inf if bounds[0] is None else bounds[0], "bounds[0]", len(excluded), "columns")
    upper = _per_item(np.inf if bounds[1] is None else bounds[1], "bounds[1]", len(excluded), "columns")
    try:
        box = Box(lower, upper)
    except ValueError as error:
        raise ValueError(f"bounds: {error}") from error
    if np.any(excluded & ((lower > 0) | (upper < 0))):
        raise ValueError("bounds rule out 0 for a column that an infinite penalty_factor excludes")
    if np.all(lower == 0) and np.all(upper == np.inf):
        box = NonNegative().replace(lower=lower, upper=upper, uniform=True)
    elif not standardize and np.all(lower == lower[0]) and np.all(upper == upper[0]):
        box = box.replace(uniform=True)
    penalty.check_constraint(box)
    return box

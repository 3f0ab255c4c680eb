"""Checking the arguments of `fit_path` and `cross_validate`, before anything is compiled."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.sparse

from ..problem import checks, penalties
from ..problem.alignment import by_name, in_column_order, in_row_order
from ..problem.constraints import Box, NonNegative
from ..problem.containers import categorical_columns, column_names, values_of
from ..problem.groups import GroupLasso
from ..problem.matrices import canonical, entries_of, is_jax_sparse
from ..problem.notices import warn
from ..problem.penalty import Penalty
from ..problem.process import double_precision, require_unforked
from .families import Response, read_numbers, read_response
from .options import Options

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

    X: Any  # NumPy, SciPy CSR, or dense JAX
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
    scale_y: bool
    device: Any  # where X was, if it came as an array of JAX

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.X.dtype == np.float32 else np.float64)

    @property
    def n_variables(self) -> int:
        return self.X.shape[1] * self.response.n_outputs

    @property
    def path_length(self) -> int:
        return self.n_lams if self.lams is None else len(self.lams)

    def ridge_gain(self, weights: np.ndarray) -> np.ndarray | None:
        """What `scale_y` multiplies the ridge term by, for one weighting of the rows: 1 over the deviation of y."""
        if not self.scale_y:
            return None
        loss, weights = self.response.loss, weights / weights.sum()
        rest = loss.b - (0 if loss.offset is None else loss.offset)
        rest = rest - self.response.first_intercept(weights) * self.fit_intercept
        return np.asarray(1 / (np.sqrt(weights @ rest**2) or 1.0))


def read_inputs(X: Any, y: Any, options: Options) -> Inputs:
    refuse_tracing(X, y, list(vars(options).values()))
    X, y, sample_weight, offset = in_row_order(X=X, y=y, sample_weight=options.sample_weight, offset=options.offset)
    names, device = column_names(X), device_of(X)
    coded, X = [] if names is None else categorical_columns(X, "X"), read_matrix(X)
    for column in coded[:1]:
        warn(
            f"column {column!r} of X is categorical, but its levels were taken as numbers; make an indicator of each "
            "level, or cast it to a number"
        )
    (n, p), response = X.shape, read_response(y, X.shape[0], options.loss, offset, options.huber_delta)
    refuse_tracing(response.loss)
    weights = read_weights(sample_weight, n)
    response.check_optimum(weights / weights.sum(), options.fit_intercept)
    if options.scale_y and response.name != "squared":
        raise ValueError(
            f"scale_y is for the squared loss. The {response.name} loss needs none to match glmnet; drop it"
        )

    lams, n_lams, lam_ratio, tol, route = options.lams, options.n_lams, options.lam_ratio, options.tol, options.route
    if lams is not None:
        lams = np.atleast_1d(read_numbers(lams, "lams")).copy()
        if lams.ndim != 1 or not lams.size:
            raise ValueError(f"lams must be a 1-D array with at least one value, but has shape {lams.shape}")
        checks.require(lams, "lams", lambda lams: lams >= 0, "non-negative")
    n_lams = int(checks.as_count(n_lams, "n_lams"))
    checks.require(lam_ratio, "lam_ratio", lambda ratio: (ratio > 0) & (ratio <= 1), "above 0 and at most 1")
    tol = float(checks.as_scalar((1e-4 if X.dtype == np.float32 else 1e-6) if tol is None else tol, "tol"))
    checks.require(tol, "tol", lambda tol: tol >= 0, "non-negative")
    max_iter = int(checks.as_count(options.max_iter, "max_iter"))
    if route not in ("auto", "host", "device"):
        raise ValueError(f"unknown route {route!r}; choose from auto, host, device")
    length = n_lams if lams is None else len(lams)
    checks.require_memory(
        8.0 * (length + 40) * p * response.n_outputs,
        f"a path of {length} lambdas over {p:,} columns",
        "use fewer lambdas, or drop the empty columns",
    )

    penalty, excluded = _read_penalty(options, names, p, response.n_outputs)
    box = _read_bounds(options.bounds, names, excluded, penalty, options.standardize)
    return Inputs(
        X, names, response, weights, penalty, excluded, box, bool(options.fit_intercept), bool(options.standardize),
        lams, n_lams, lam_ratio, tol, max_iter, route, bool(options.scale_y), device,
    )  # fmt: skip


def refuse_tracing(*arguments: Any) -> None:
    require_unforked()
    leaves = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, dict))  # keys need not be sortable
    if any(isinstance(leaf, jax.core.Tracer) for leaf in (*leaves, jax.device_put(False))):  # under jit, even that is
        raise TypeError(
            "fit_path, cross_validate and the estimators steer from the host, so they cannot run under jit, grad or "
            "vmap. Use solve_path, which can"
        )


def device_of(X: Any) -> Any:
    array = X.data if is_jax_sparse(X) else X
    return min(array.devices(), key=lambda device: device.id) if isinstance(array, jax.Array) else None


def read_matrix(X: Any) -> Any:
    """X as float32 or float64, copied only if need be. Its values are checked with its moments."""
    if is_jax_sparse(X) and X.ndim == 2:  # it is laid out on the host in any case
        values, rows, columns = map(np.asarray, entries_of(X))
        real = rows < X.shape[0]
        X = scipy.sparse.coo_array((_as_floats(values[real]), (rows[real], columns[real])), shape=X.shape)
    if scipy.sparse.issparse(X):
        X = canonical(X.astype(_as_floats(np.empty(0, X.dtype)).dtype, copy=False)) if X.ndim == 2 else X
    elif not is_jax_sparse(X):
        try:
            X = _as_floats(X)
        except ValueError as error:
            raise ValueError(_first_bad_cell(X) or str(error)) from error
    if X.ndim != 2:
        raise ValueError(f"X must be a 2-D table of rows by columns, but has shape {X.shape}")
    if 0 in X.shape:
        raise ValueError(f"X has no {'columns' if X.shape[0] else 'rows'}: its shape is {X.shape}")
    return X


def read_new_rows(X: Any, n_columns: int, fitted_names: np.ndarray | None) -> Any:
    """Rows to predict for, as NumPy or SciPy, checked against the columns of the fit."""
    names = column_names(X)
    with double_precision():
        X = on_host(read_matrix(X))
    if X.shape[1] != n_columns:
        raise ValueError(f"X has {X.shape[1]} columns, but the path was fitted on {n_columns}")
    if names is not None and fitted_names is not None and np.any(names != fitted_names):
        j = np.argmax(names != fitted_names)
        raise ValueError(f"column {j} of X is {names[j]!r}, but was {fitted_names[j]!r} in the fit")
    read_numbers(X.data if hasattr(X, "indptr") else X, "X.data" if hasattr(X, "indptr") else "X")
    return X


def _as_floats(values: Any) -> Any:
    """float32 if that is what they are, and otherwise float64."""
    values = values if isinstance(values, jax.Array) else values_of(values, "X")
    return checks.as_array(values, "X").astype(np.float32 if values.dtype == np.float32 else np.float64, copy=False)


def _first_bad_cell(X: Any) -> str | None:
    cells, names = np.asarray(X, dtype=object) if isinstance(X, list) else values_of(X, "X"), column_names(X)
    for (i, j), cell in np.ndenumerate(cells) if cells.ndim == 2 else ():
        try:
            float(cell)
        except (TypeError, ValueError):
            column = j if names is None else repr(names[j])
            return f"X must hold real numbers, but row {i} of column {column} is {cell!r}"
    return None


def on_host(X: Any) -> Any:
    """A matrix from `read_matrix` as NumPy or SciPy."""
    return np.asarray(X) if isinstance(X, jax.Array) else X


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


def as_penalty(penalty: Any) -> Penalty:
    if isinstance(penalty, Penalty):
        return penalty
    if penalty not in list(PENALTIES):
        known = ", ".join(PENALTIES)
        raise ValueError(f"unknown penalty {penalty!r}; choose from {known}, or pass an object from penalties")
    return PENALTIES[penalty]()


def _read_penalty(options: Options, names: np.ndarray | None, p: int, n_outputs: int) -> tuple[Penalty, np.ndarray]:
    penalty, l1_ratio, factor = (
        in_column_order(as_penalty(options.penalty), names),
        options.l1_ratio,
        options.penalty_factor,
    )
    if penalty.skip:
        raise ValueError("a penalty's skip is for pytrees; in fit_path, free a column with penalty_factor 0")
    if (factor is not None and penalty.factor is not None) or (l1_ratio != 1 and penalty.l1_ratio != 1):
        raise ValueError("give l1_ratio and the factors either to the penalty or to fit_path, not to both")
    l1_ratio = checks.as_scalar(penalty.l1_ratio if l1_ratio == 1 else l1_ratio, "l1_ratio")
    checks.require(l1_ratio, "l1_ratio", lambda share: (share >= 0) & (share <= 1), "between 0 and 1")

    factor, excluded = penalty.factor if factor is None else factor, np.zeros(p, bool)
    if factor is not None:
        factor = _per_item(by_name(factor, names, "penalty_factor"), "penalty_factor", p, "columns")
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


def _read_bounds(
    bounds: Any, names: np.ndarray | None, excluded: np.ndarray, penalty: Penalty, standardize: bool
) -> Box | None:
    if bounds is None:
        return None
    if isinstance(bounds, Box):
        bounds = in_column_order(bounds, names)
        bounds = bounds.lower, bounds.upper
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper), each None, a number, or one number per column")
    lower, upper = (
        _per_item(default if bound is None else by_name(bound, names, name), name, len(excluded), "columns")
        for bound, name, default in zip(bounds, ("bounds[0]", "bounds[1]"), (-np.inf, np.inf), strict=True)
    )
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

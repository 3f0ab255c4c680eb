"""Checking the arguments of `fit_path` and `cross_validate`, before anything is compiled."""

from dataclasses import dataclass
from typing import Any, get_args

import jax
import numpy as np

from ...problem.constraints import Box, NonNegative
from ...problem.penalties.entrywise import L1, MCP, SCAD, CappedL1, L1Minus, L1MinusL2, LogSum
from ...problem.penalties.groups import GroupLasso
from ...problem.penalties.penalty import Penalty
from ...tracing import checks
from ...tracing.alignment import by_name, in_column_order, in_row_order
from ...tracing.checks import read_numbers
from ...tracing.containers import categorical_columns, column_names
from ...tracing.forks import require_unforked
from ...tracing.notices import warn
from ...tracing.types import Array, Floats, Given, HostMatrix
from .matrix import device_of, read_matrix
from .names import RouteName, SearchName
from .options import Options
from .response import Response

PENALTIES: dict[str, type[Penalty]] = {
    "l1": L1,
    "l1-l2": L1MinusL2,
    "mcp": MCP,
    "scad": SCAD,
    "capped-l1": CappedL1,
    "log-sum": LogSum,
}


@dataclass(frozen=True)
class Inputs:
    """A validated request. A *variable* is one coefficient: column `j` and output `c` give `j * C + c`."""

    X: HostMatrix | Array
    names: np.ndarray | None
    response: Response
    weights: Floats  # as given, or ones
    penalty: Penalty  # on the variables, with NumPy leaves
    excluded: np.ndarray  # columns with an infinite factor
    box: Box | None  # per column, in the user's units
    fit_intercept: bool
    standardize: bool
    lams: Floats | None
    n_lams: int
    lam_ratio: float | None
    tol: float
    max_iter: int
    route: RouteName
    scale_y: bool
    search: SearchName
    device: jax.Device | None  # where X was, if it came as an array of JAX

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.X.dtype == np.float32 else np.float64)

    @property
    def n_variables(self) -> int:
        return self.X.shape[1] * self.response.n_outputs

    @property
    def path_length(self) -> int:
        return self.n_lams if self.lams is None else len(self.lams)

    def ridge_gain(self, weights: Floats) -> np.ndarray | None:
        """What `scale_y` multiplies the ridge term by, for one weighting of the rows: 1 over the deviation of y."""
        if not self.scale_y:
            return None
        rest = self.response.b - self.response.offset - self.response.null_intercept(weights)[0] * self.fit_intercept
        return np.asarray(1 / (np.sqrt(np.average(rest**2, weights=weights)) or 1.0))


def read_inputs(X: Given, y: Given, options: Options) -> Inputs:
    refuse_tracing(X, y, list(vars(options).values()))
    X, y, sample_weight, offset = in_row_order(X=X, y=y, sample_weight=options.sample_weight, offset=options.offset)
    names, device = column_names(X), device_of(X)
    coded, X = [] if names is None else categorical_columns(X, "X"), read_matrix(X)
    for column in coded[:1]:
        warn(
            f"column {column!r} of X is categorical, but its levels were taken as numbers; make an indicator of each "
            "level, or cast it to a number"
        )
    (n, p), response = X.shape, Response.read(y, X.shape[0], offset, options)
    refuse_tracing(response.loss)
    weights = read_weights(sample_weight, n)
    response.check_optimum(weights, options.fit_intercept)
    if options.scale_y and not response.loss.quadratic:
        raise ValueError(f"scale_y is for the squared loss. The {response.loss.family} loss matches glmnet without it")

    lams, lam_ratio, route = options.lams, options.lam_ratio, options.route
    lams = None if lams is None else np.array(checks.as_lams(np.atleast_1d(read_numbers(lams, "lams"))))
    n_lams = int(checks.as_count(options.n_lams, "n_lams"))
    max_iter = int(checks.as_count(options.max_iter, "max_iter"))
    checks.require(lam_ratio, "lam_ratio", lambda ratio: (ratio > 0) & (ratio <= 1), "above 0 and at most 1")
    tol = float(checks.as_tol((1e-4 if X.dtype == np.float32 else 1e-6) if options.tol is None else options.tol))
    for name, value, known in ("route", route, get_args(RouteName)), ("search", options.search, get_args(SearchName)):
        if not isinstance(value, str) or value not in known:
            raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(known)}")
    length = n_lams if lams is None else len(lams)
    what, remedy = f"a path of {length} lambdas over {p:,} columns", "use fewer lambdas, or drop the empty columns"
    checks.require_memory(8.0 * (length + 40) * p * response.n_outputs, what, remedy)

    penalty, excluded = _read_penalty(options, names, p, response.n_outputs)
    box = _read_bounds(options.bounds, names, excluded, penalty, options.standardize)
    return Inputs(
        X, names, response, weights, penalty, excluded, box, bool(options.fit_intercept), bool(options.standardize),
        lams, n_lams, lam_ratio, tol, max_iter, route, bool(options.scale_y), options.search, device,
    )  # fmt: skip


def refuse_tracing(*arguments: Any) -> None:
    require_unforked()
    leaves = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, dict))  # keys need not be sortable
    if any(isinstance(leaf, jax.core.Tracer) for leaf in (*leaves, jax.device_put(False))):  # under jit, even that is
        raise TypeError(
            "fit_path, cross_validate and the estimators steer from the host, so they cannot run under jit, grad or "
            "vmap. Use solve_path, which can"
        )


def read_weights(sample_weight: Given | None, n: int) -> np.ndarray:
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
    penalty = in_column_order(as_penalty(options.penalty), names)
    l1_ratio = options.l1_ratio
    factor = options.penalty_factor
    if penalty.skip:
        raise ValueError("a penalty's skip is for pytrees; in fit_path, free a column with penalty_factor 0")
    if (factor is not None and penalty.factor is not None) or (l1_ratio != 1 and penalty.l1_ratio != 1):
        raise ValueError("give l1_ratio and the factors either to the penalty or to fit_path, not to both")
    l1_ratio = float(checks.as_scalar(penalty.l1_ratio if l1_ratio == 1 else l1_ratio, "l1_ratio"))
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
    elif not isinstance(penalty, L1Minus) and factor is not None:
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

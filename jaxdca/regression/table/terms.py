"""The penalty and the bounds of a fit, laid out on the columns of X."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ...arguments import checks
from ...arguments.alignment import by_name, in_column_order, labels_of
from ...problem.constraints import Box, Constraint, NonNegative
from ...problem.penalties.entrywise import L1, MCP, SCAD, CappedL1, L1MinusL2, LogSum
from ...problem.penalties.groups import GroupLasso, GroupMCP, GroupSCAD
from ...problem.penalties.penalty import Penalty
from ...tracing.inheritance import overrides
from .categories import Encoding
from .options import Options

PENALTIES: dict[str, type[Penalty]] = {
    "l1": L1,
    "l1-l2": L1MinusL2,
    "mcp": MCP,
    "scad": SCAD,
    "capped-l1": CappedL1,
    "log-sum": LogSum,
}
ALIASES: dict[str, Callable[..., Penalty]] = {
    "lasso": L1,
    "ridge": functools.partial(L1, l1_ratio=0.0),
    "group-lasso": GroupLasso,
    "group-mcp": GroupMCP,
    "group-scad": GroupSCAD,
}


def completed(values: Any, default: float, names: np.ndarray | None, encoding: Encoding | None) -> Any:
    """Return a mapping with the `default` for each column that it leaves out, or with its own if it has one."""
    if not isinstance(values, Mapping) or names is None:
        return values
    factory = getattr(values, "default_factory", None)
    given = {str(key): value for key, value in values.items()}
    columns = names if encoding is None else encoding.columns[encoding.source]
    lacking = [column for name, column in zip(names, columns, strict=True) if name not in given and column not in given]
    return given | dict.fromkeys(lacking, default if factory is None else factory())


def per_item(values: Any, name: str, n: int, items: str) -> np.ndarray:
    array = np.asarray(checks.as_array(values, name), dtype=float)
    if array.shape not in ((), (n,), (n, 1)):
        raise ValueError(f"{name} has shape {array.shape}, but X has {n} {items}")
    return np.broadcast_to(array.ravel(), n).copy()


def as_penalty(penalty: Any) -> Penalty:
    if isinstance(penalty, Penalty):
        return penalty
    if isinstance(penalty, list | tuple | np.ndarray) or penalty == "auto":
        raise ValueError(
            f"penalty={penalty!r} is a choice among penalties, which takes held-out rows: use cross_validate or a CV "
            "estimator"
        )
    if penalty not in [*PENALTIES, *ALIASES]:
        known = ", ".join([*PENALTIES, *ALIASES])
        raise ValueError(f"unknown penalty {penalty!r}; choose from {known}, or pass an object from penalties")
    return (ALIASES | PENALTIES)[penalty]()


def read_penalty(
    options: Options, names: np.ndarray | None, encoding: Encoding | None, p: int, n_outputs: int
) -> tuple[Penalty, np.ndarray]:
    """Return the penalty on the variables, and the columns that it excludes."""
    penalty = as_penalty(options.penalty)
    l1_ratio = options.l1_ratio
    factor = completed(options.penalty_factor, 1.0, names, encoding)
    if encoding is not None:
        penalty = encoding.spread_fields(penalty, "factor", "groups", "weights")
        factor = encoding.spread(factor, "penalty_factor")
    penalty = penalty.in_column_order(names, "the columns of X")
    if np.size(l1_ratio) > 1:
        raise ValueError("l1_ratio must be a single number; cross_validate and the CV estimators choose among several")
    if penalty.skip:
        raise ValueError("a penalty's skip is for pytrees; in fit_path, free a column with penalty_factor 0")
    if (factor is not None and penalty.factor is not None) or (l1_ratio != 1 and penalty.l1_ratio != 1):
        raise ValueError("give l1_ratio and the factors either to the penalty or to fit_path, not to both")
    l1_ratio = float(checks.as_scalar(penalty.l1_ratio if l1_ratio == 1 else l1_ratio, "l1_ratio"))
    checks.require(l1_ratio, "l1_ratio", lambda share: (share >= 0) & (share <= 1), "between 0 and 1")

    factor = penalty.factor if factor is None else factor
    excluded = np.zeros(p, bool)
    if factor is not None:
        factor = per_item(by_name(factor, names, "penalty_factor"), "penalty_factor", p, "columns")
        checks.require(factor, "penalty_factor", lambda factor: factor >= 0, "non-negative")
        excluded = np.isinf(factor)
        factor = np.repeat(np.where(excluded, 1.0, factor), n_outputs)

    sources = None
    if names is not None:
        sources = (np.arange(p) if encoding is None else encoding.source).astype(np.int32)
    penalty = penalty.replace(lam=1.0, l1_ratio=l1_ratio, factor=factor).on_table(
        sources, p, n_outputs, options.grouped
    )
    if factor is not None:
        penalty.check_factor(np.where(np.repeat(excluded, n_outputs), np.inf, factor))
    return jax.tree.map(np.asarray, penalty), excluded


def read_bounds(
    options: Options, names: np.ndarray | None, encoding: Encoding | None, excluded: np.ndarray
) -> Box | None:
    bounds: Any = options.bounds
    if bounds is None:
        return None
    if isinstance(bounds, Constraint) and overrides(type(bounds), "project"):
        raise ValueError(f"fit_path would ignore the project method of {type(bounds).__name__}; use solve_path")
    if isinstance(bounds, Constraint) and bounds.box is not None:
        bounds = in_column_order(
            bounds if encoding is None else encoding.spread_fields(bounds, "lower", "upper"), names
        )
        bounds = bounds.lower, bounds.upper
    if isinstance(bounds, Mapping) and all(np.shape(pair) == (2,) for pair in bounds.values()):
        bounds = [
            {key: pair[side] for key, pair in bounds.items() if pair[side] is not None} or None for side in (0, 1)
        ]
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(
            "bounds must be a pair (lower, upper), each None, a number, or one number per column; or a mapping from "
            "columns to such pairs"
        )
    named = {str(key) for bound in bounds for key in labels_of(bound) or ()}
    bounds = [completed(bound, free, names, encoding) for bound, free in zip(bounds, (-np.inf, np.inf), strict=True)]
    bounds = bounds if encoding is None else [encoding.spread(bound, "bounds") for bound in bounds]
    lower, upper = (
        per_item(default if bound is None else by_name(bound, names, name), name, len(excluded), "columns")
        for bound, name, default in zip(bounds, ("bounds[0]", "bounds[1]"), (-np.inf, np.inf), strict=True)
    )
    if encoding is not None:  # An indicator of missing numbers is not in their units.
        is_free = np.isin(encoding.names, [name for name in encoding.gap_names if name not in named])
        lower[is_free] = -np.inf
        upper[is_free] = np.inf
    try:
        box = Box(lower, upper)
    except ValueError as error:
        raise ValueError(f"bounds: {error}") from error
    if np.any(excluded & ((lower > 0) | (upper < 0))):
        raise ValueError("bounds rule out 0 for a column that an infinite penalty_factor excludes")
    if np.all(lower == 0) and np.all(upper == np.inf):
        box = NonNegative().replace(lower=lower, upper=upper, uniform=True)
    elif not options.standardize and np.all(lower == lower[0]) and np.all(upper == upper[0]):
        box = box.replace(uniform=True)
    return box

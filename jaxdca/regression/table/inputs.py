"""Checking the arguments of `fit_path` and `cross_validate`, before anything is compiled."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, get_args

import jax
import numpy as np
import scipy.sparse

from ...arguments import checks
from ...arguments.alignment import in_row_order
from ...arguments.checks import read_numbers
from ...arguments.containers import column_names
from ...arguments.notices import warn
from ...problem.constraints import Box
from ...problem.operators.matrices import is_jax_sparse
from ...problem.penalties.penalty import Penalty
from ...problem.problem import needs_multipliers
from ...solver.certificate import SLOPE_SHARE
from ...tracing.forks import require_unforked
from ...tracing.process import cpu_device
from ...tracing.types import Array, ArrayInput, Floats, HostMatrix
from .categories import Encoding
from .matrix import device_of, read_matrix
from .names import RouteName, SearchName, WeightType
from .options import Options
from .preparation.prepared import Prepared, left_out
from .preparation.raw import as_array_of_cells
from .preparation.settings import read_preparation
from .preparation.targets import filled, without_target
from .response import Response
from .terms import read_bounds, read_penalty
from .weights import read_weight_types, read_weights


@dataclass(frozen=True)
class TrainingData:
    """The checked table, and how its columns are to be centred and scaled.

    A *variable* is one coefficient: column `j` and output `c` give `j * C + c`.

    Attributes:
        weights: As given, or ones.
        weight_types: What they are taken to mean. If that is a guess, the other meanings follow.
        device: Where X was, if it came as an array of JAX.
    """

    X: HostMatrix | Array
    names: np.ndarray | None
    encoding: Encoding | None
    device: jax.Device | None
    response: Response
    weights: Floats
    weight_types: tuple[WeightType, ...]
    fit_intercept: bool
    standardize: bool

    @property
    def shares(self) -> Floats:
        """The weights, scaled to add up to 1."""
        return self.weights / self.weights.sum()

    @property
    def centres(self) -> bool:
        """Whether a constant added to a column makes no difference, so that the columns can be centred."""
        return self.fit_intercept or self.response.loss.couples_rows

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32 if self.X.dtype == np.float32 else np.float64)

    @property
    def n_variables(self) -> int:
        return self.X.shape[1] * self.response.n_outputs

    @property
    def n_intercepts(self) -> int:
        """The number of intercepts that are fitted for each output."""
        return 1 if self.fit_intercept else 0

    def centre(self, mean: Floats) -> Floats:
        """Return what is taken off columns that have this mean."""
        return mean if self.centres else np.zeros_like(mean)

    def first_intercept(self, weights: Floats) -> Floats:
        """Return the intercepts of the model without columns, or a guess at them. They are 0 if none is fitted."""
        if not self.fit_intercept:
            return np.zeros(self.response.n_outputs)
        return self.response.null_intercept(weights)[0]


@dataclass(frozen=True, kw_only=True)
class CheckedOptions:
    """What is to be fitted to a table. The fields that are not described here are those of `fit_path`.

    Attributes:
        penalty: It is laid out on the variables, and has NumPy leaves.
        excluded: The columns with an infinite factor.
        box: The bounds of each column, in the user's units.
        slope_share: No violation may exceed this share of the penalty's slope. It is infinite if `tol` was given.
    """

    penalty: Penalty
    excluded: np.ndarray
    box: Box | None
    lams: Floats | None
    n_lams: int
    lam_ratio: float | None
    tol: float
    slope_share: float
    max_iter: int
    route: RouteName
    scale_y: bool
    search: SearchName
    relax: bool
    max_nonzero: int | None

    @property
    def path_length(self) -> int:
        return self.n_lams if self.lams is None else len(self.lams)

    @property
    def tol_was_given(self) -> bool:
        return self.slope_share == np.inf

    @property
    def allows_zero(self) -> bool:
        """Whether 0 is within the bounds of every column."""
        return self.box is None or bool(np.all((self.box.lower <= 0) & (self.box.upper >= 0)))

    @property
    def has_working_sets(self) -> bool:
        return self.penalty.working_sets and self.penalty.take(np.zeros(0, int)) is not None


@dataclass(frozen=True)
class Inputs:
    """A table with the options of one fit. Another fit to the same table gets other `Inputs`."""

    data: TrainingData
    options: CheckedOptions

    @property
    def needs_multipliers(self) -> bool:
        return needs_multipliers(self.data.response.loss, self.options.penalty, self.options.box)

    def with_data(self, **changes: Any) -> "Inputs":
        return Inputs(replace(self.data, **changes), self.options)

    def with_options(self, **changes: Any) -> "Inputs":
        return Inputs(self.data, replace(self.options, **changes))

    def with_penalty(self, options: Options) -> "Inputs":
        """Return the same table under the penalty of other options."""
        return self.with_options(**_read_terms(options, self.data))

    def ridge_gain(self, weights: Floats) -> np.ndarray | None:
        """Return what `scale_y` multiplies the ridge term by under these weights: 1 over the deviation of y."""
        if not self.options.scale_y:
            return None
        response = self.data.response
        rest = response.b - response.offset - self.data.first_intercept(weights)
        return np.asarray(1 / (np.sqrt(np.average(rest**2, 0, weights).mean()) or 1.0))


def read_inputs(X: ArrayInput, y: ArrayInput, options: Options) -> Inputs:
    refuse_tracing(X, y, list(vars(options).values()))
    X, y, *per_row = in_row_order(X=X, y=y, **options.per_row)
    options = replace(options, **dict(zip(options.per_row, per_row, strict=True)))
    device = device_of(X)
    X, y, options, encoding, names = _read_table(X, y, options)
    n, p = X.shape
    try:
        response = Response.read(y, n, options.offset, options)
    except ValueError as error:
        if options.prepare or not without_target(y).any():
            raise
        raise ValueError(f"{error}; prepare=True leaves out the rows without a target") from error
    fit_intercept = bool(options.fit_intercept) and not response.loss.couples_rows
    refuse_tracing(response.loss)
    weights = read_weights(options.sample_weight, n)
    weight_types = read_weight_types(options.weight_type, weights, response)
    response.check_optimum(weights, fit_intercept)
    if options.scale_y and not response.loss.quadratic:
        raise ValueError(f"scale_y is for the squared loss. The {response.loss.family} loss matches glmnet without it")

    lams = options.lams
    lam_ratio = options.lam_ratio
    route = options.route
    lams = None if lams is None else np.array(checks.as_lams(np.atleast_1d(read_numbers(lams, "lams"))))
    n_lams = int(checks.as_count(options.n_lams, "n_lams"))
    max_iter = int(checks.as_count(options.max_iter, "max_iter"))
    checks.require(lam_ratio, "lam_ratio", lambda ratio: (ratio > 0) & (ratio <= 1), "above 0 and at most 1")
    tol = float(checks.as_tol((1e-4 if X.dtype == np.float32 else 1e-6) if options.tol is None else options.tol))
    for name, value, known in ("route", route, get_args(RouteName)), ("search", options.search, get_args(SearchName)):
        if not isinstance(value, str) or value not in known:
            raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(known)}")
    length = n_lams if lams is None else len(lams)
    what = f"a path of {length} lambdas over {p:,} columns"
    remedy = "use fewer lambdas, or drop the empty columns"
    checks.require_memory(8.0 * (length + 40) * p * response.n_outputs, what, remedy)

    max_nonzero = options.max_nonzero
    if max_nonzero is not None:
        max_nonzero = int(checks.as_count(max_nonzero, "max_nonzero"))
    if not isinstance(options.relax, bool | np.bool_):
        raise ValueError(f"relax must be True or False, not {options.relax!r}")
    data = TrainingData(
        X, names, encoding, device, response, weights, weight_types, fit_intercept, bool(options.standardize)
    )
    checked = CheckedOptions(
        **_read_terms(options, data),
        lams=lams,
        n_lams=n_lams,
        lam_ratio=lam_ratio,
        tol=tol,
        slope_share=SLOPE_SHARE if options.tol is None else np.inf,
        max_iter=max_iter,
        route=route,
        scale_y=bool(options.scale_y),
        search=options.search,
        relax=bool(options.relax),
        max_nonzero=max_nonzero,
    )
    return Inputs(data, checked)


def _read_table(X: Any, y: Any, options: Options) -> tuple[Any, Any, Options, Encoding | None, np.ndarray | None]:
    """Return the matrix, y and the options as they are after any preparation, and the matrix's encoding and names."""
    how = read_preparation(options.prepare)
    n_left_out = 0
    if how is not None and how.missing_target == "drop":
        y, options, n_left_out = with_targets(y, options, how.missing)
    if how is None or scipy.sparse.issparse(X) or is_jax_sparse(X):
        encoding = Encoding.of(X)
        return read_matrix(X, encoding), y, options, encoding, column_names(X) if encoding is None else encoding.names
    X = X if column_names(X) is not None else as_array_of_cells(X)
    if not np.shape(X)[0]:
        raise ValueError(f"X has no rows: its shape is {np.shape(X)}")
    prepared, X = Prepared.learn(X, read_weights(options.sample_weight, np.shape(X)[0]) > 0, how, n_left_out)
    return read_matrix(X), y, options, prepared, prepared.names


def with_targets(y: Any, options: Options, marks: Collection[str], quietly: bool = False) -> tuple[Any, Options, int]:
    """Return y and the options with the weight 0 for rows without a target, and the number of those."""
    gaps = without_target(y, marks)
    if not gaps.any():
        return y, options, 0
    per_row = {name: filled(value, gaps) for name, value in options.per_row.items()}
    per_row["sample_weight"] = np.where(gaps, 0, read_weights(per_row["sample_weight"], len(gaps)))
    if not quietly:
        warn(left_out(int(gaps.sum())))
    return filled(y, gaps), replace(options, **per_row), int(gaps.sum())


def _read_terms(options: Options, data: TrainingData) -> dict[str, Any]:
    penalty, excluded = read_penalty(options, data.names, data.encoding, data.X.shape[1], data.response.n_outputs)
    box = read_bounds(options, data.names, data.encoding, excluded)
    return {"penalty": penalty, "excluded": excluded, "box": box}


def refuse_tracing(*arguments: Any) -> None:
    require_unforked()
    leaves = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, dict))  # Keys need not be sortable.
    constant = jax.device_put(False, cpu_device())  # Under jit, even that is traced.
    if any(isinstance(leaf, jax.core.Tracer) for leaf in (*leaves, constant)):
        raise TypeError(
            "fit_path, cross_validate and the estimators steer from the host, so they cannot run under jit, grad or "
            "vmap. Use solve_path, which can"
        )

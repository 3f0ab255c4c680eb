"""Checking the arguments of `fit_path` and `cross_validate`, before anything is compiled."""

from dataclasses import dataclass, replace
from typing import Any, get_args

import jax
import numpy as np

from ...arguments import checks
from ...arguments.alignment import in_row_order
from ...arguments.checks import read_numbers
from ...arguments.containers import column_names
from ...problem.constraints import Box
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
    X, y, sample_weight, offset, strata = in_row_order(X=X, y=y, **options.per_row)
    encoding = Encoding.of(X)
    device = device_of(X)
    names = column_names(X) if encoding is None else encoding.names
    X = read_matrix(X, encoding)
    n, p = X.shape
    response = Response.read(y, X.shape[0], offset, replace(options, strata=strata))
    fit_intercept = bool(options.fit_intercept) and not response.loss.couples_rows
    refuse_tracing(response.loss)
    weights = read_weights(sample_weight, n)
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

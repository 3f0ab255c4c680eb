"""`fit_path`: a table in, a certified regularisation path out."""

import warnings
from typing import Any

import jax
import numpy as np

from ..solver.result import Status
from .device import DeviceRoute
from .host import HostRoute
from .inputs import Inputs, read_inputs
from .path import Path
from .route import Fitted, Route, Tick
from .runtime import ConvergenceWarning, SeparationWarning, double_precision, progress_bar
from .separation import separation_begins


def fit_path(
    X: Any,
    y: Any,
    *,
    loss: Any = "squared",
    penalty: Any = "mcp",
    lams: Any = None,
    n_lams: int = 100,
    lam_ratio: float | None = None,
    l1_ratio: float = 1.0,
    fit_intercept: bool = True,
    standardize: bool = True,
    sample_weight: Any = None,
    offset: Any = None,
    penalty_factor: Any = None,
    bounds: Any = None,
    tol: float | None = None,
    max_iter: int = 10_000,
    progress: bool | None = None,
    huber_delta: float = 1.345,
    route: str = "auto",
) -> Path:
    """Fit a penalised regression for each of a grid of lambdas.

    It minimises the weighted mean loss plus `sum_j P(beta_j; l1_ratio lam factor_j)` plus
    `(1 - l1_ratio) lam sum_j factor_j beta_j^2 / 2`. The intercept is never penalised.

    Args:
        X: An array, a sparse matrix or a data frame. The work is in float64 unless X is float32.
        y: The targets, or class labels of any type. The larger of two labels is the positive class.
        loss: `"squared"`, `"logistic"`, `"poisson"`, `"huber"`, `"multinomial"`, or a smooth convex JAX
            function `(u, y) -> loss` of one row's linear predictor and target.
        penalty: `"l1"`, `"l1-l2"`, `"mcp"`, `"scad"`, `"capped-l1"`, `"log-sum"`, or an object from
            `penalties`, whose `lam` is ignored.
        lams: The lambdas, in any order. By default a geometric grid down from lambda_max, the smallest
            lambda at which the lasso has no penalised coefficient.
        n_lams: The length of that grid.
        lam_ratio: Its last lambda over its first; 0.01 by default.
        l1_ratio: The penalty's share of lambda. The rest goes to a ridge term.
        fit_intercept: Whether to fit an intercept.
        standardize: Penalise the coefficients of columns scaled to unit weighted variance. Results are in
            the units of X either way.
        sample_weight: One non-negative weight per row.
        offset: Added to each row's linear predictor.
        penalty_factor: Multiplies lambda column by column. 0 frees a column and infinity excludes it.
        bounds: `(lower, upper)` for the coefficients: each `None`, a number, or one number per column.
        tol: The residual to reach: by default 1e-6 in float64 and 1e-4 in float32.
        max_iter: The iteration limit for each lambda.
        progress: Whether to show a bar. By default one appears on long work in a terminal or notebook.
        huber_delta: Where the Huber loss turns linear, in the units of y.
        route: `"host"` uses working sets and is the fastest on a CPU; `"device"` keeps X on JAX's device
            and solves batches of lambdas. `"auto"` chooses by where X is, or would be put.

    Warns:
        ConvergenceWarning: If some lambdas were not certified.
        SeparationWarning: If the path runs into separable data.

    Examples:
        >>> import jaxdca
        >>> X, y = [[-1.0], [0.0], [1.0]], [-1.0, 0.0, 1.0]
        >>> path = jaxdca.fit_path(X, y, penalty="l1", lams=[1.0, 0.5], standardize=False)
        >>> path.coef.round(4).tolist()
        [[0.0], [0.25]]
    """
    path, troubles = fit_quietly(**locals())
    for trouble in troubles:
        warnings.warn(trouble, stacklevel=2)
    return path


def fit_quietly(X: Any, y: Any, *, progress: bool | None, **options: Any) -> tuple[Path, list[Warning]]:
    """`fit_path` with every keyword given. It returns its warnings, for the caller to issue."""
    with double_precision():
        inputs = read_inputs(X, y, **options)
        with progress_bar(progress, inputs.path_length) as tick:
            path, separation = fit_whole(choose_route(inputs), tick)
    return path, troubles_of(path.status, separation, inputs)


def choose_route(inputs: Inputs) -> Route:
    array = getattr(inputs.X, "data", None) if not isinstance(inputs.X, jax.Array) else inputs.X
    platform = next(iter(array.devices())).platform if isinstance(array, jax.Array) else jax.default_backend()
    has_working_sets = inputs.penalty.take(np.zeros(0, int)) is not None
    if inputs.route == "host" and not has_working_sets:
        raise ValueError(f"{type(inputs.penalty).__name__} cannot be cut down to a working set; use route='auto'")
    on_host = inputs.route == "host" or (inputs.route == "auto" and platform == "cpu" and has_working_sets)
    return HostRoute(inputs) if on_host else DeviceRoute(inputs)


def fit_whole(route: Route, tick: Tick) -> tuple[Path, float | None]:
    """The path on all rows, and the lambda at which separation begins, if it does."""
    inputs, response = route.inputs, route.inputs.response
    fitted = route.fit([inputs.weights], None, tick)[0]
    coef, intercept = in_user_units(fitted, inputs)
    separation = separation_begins(inputs, fitted, coef, intercept)
    out, shape = fitted.outcome, (len(fitted.lams), *response.loss.outputs)
    fields = [
        coef.reshape(shape[0], -1, *shape[1:]).astype(inputs.dtype, copy=False),
        intercept.reshape(shape).astype(inputs.dtype),
        *(out.objective, out.residual, out.n_iter, out.status, out.loss),
    ]
    if np.any(np.diff(fitted.order) < 0):
        fields = [field[np.argsort(fitted.order)] for field in fields]
    coef, intercept, objective, residual, n_iter, status, mean_loss = fields
    path = Path(
        fitted.lams, coef, intercept, objective, residual, n_iter, status, response.name, response.classes,
        inputs.names, _mean_loss=mean_loss, _n_samples=float(inputs.weights.sum()),
        _scale=fitted.columns.scale * fitted.columns.size,
    )  # fmt: skip
    return path, separation


def in_user_units(fitted: Fitted, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients (lambdas, columns, outputs) and intercepts. `fitted` is converted in place."""
    out = fitted.outcome
    coef = out.coef.reshape(len(fitted.lams), -1, inputs.response.n_outputs)
    fitted.columns.to_user(coef, out.intercept, inputs)
    return coef, out.intercept


def troubles_of(status: np.ndarray, separation: float | None, inputs: Inputs) -> list[Warning]:
    """One warning for each kind of trouble."""
    troubles: list[Warning] = []
    if len(failed := status[status != Status.CONVERGED]):
        reasons = "; ".join(Status(code).message for code in np.unique(failed))
        message = f"{len(failed)} of {status.size} fits did not converge to tol={inputs.tol:g}: {reasons}"
        troubles.append(ConvergenceWarning(message))
    if separation is not None:
        message = (
            f"separation: from lambda = {separation:.4g} down, the data is separable along coefficients that "
            "the penalty no longer shrinks. They have no finite optimum, so their size reflects tol. Use "
            "larger lambdas, or add a ridge term with l1_ratio below 1"
        )
        troubles.append(SeparationWarning(message))
    return troubles

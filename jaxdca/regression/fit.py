"""`fit_path`: a table in, a certified regularisation path out."""

from dataclasses import replace

import numpy as np

from ..arguments.notices import ConvergenceWarning, SeparationWarning, warn
from ..solver.loop.result import Status, explain
from ..tracing.types import ArrayInput, Floats
from .placement import open_route
from .results.baseline import Baseline
from .results.held import HeldFits
from .results.path import Path
from .results.pending import pending
from .route import Endings, RawPath, Route, Tick
from .runtime import progress_bar
from .search.separation import separation_begins
from .table.inputs import Inputs
from .table.names import RouteName, SearchName, TiesName, WeightType
from .table.options import Bounds, LossOption, Options, PenaltyOption, PerColumn
from .table.preparation.settings import Preparation
from .table.weights import sample_size


def fit_path(
    X: ArrayInput,
    y: ArrayInput,
    *,
    loss: LossOption = "squared",
    penalty: PenaltyOption = "mcp",
    lams: ArrayInput | None = None,
    n_lams: int = 100,
    lam_ratio: float | None = None,
    l1_ratio: float = 1.0,
    fit_intercept: bool = True,
    standardize: bool = True,
    sample_weight: ArrayInput | None = None,
    offset: ArrayInput | None = None,
    penalty_factor: PerColumn | None = None,
    bounds: Bounds | None = None,
    tol: float | None = None,
    max_iter: int = 10_000,
    progress: bool | None = None,
    huber_delta: float = 1.345,
    route: RouteName = "auto",
    scale_y: bool = False,
    search: SearchName = "path",
    grouped: bool = False,
    tweedie_power: float = 1.5,
    dispersion: float | None = None,
    strata: ArrayInput | None = None,
    ties: TiesName = "efron",
    relax: bool = False,
    max_nonzero: int | None = None,
    weight_type: WeightType | None = None,
    quantile: float = 0.5,
    prepare: bool | Preparation = False,
) -> Path:
    """Fit a penalised regression for each of a grid of lambdas.

    It minimises the weighted mean loss plus `sum_j P(beta_j; l1_ratio lam factor_j)` plus
    `(1 - l1_ratio) lam sum_j factor_j beta_j^2 / 2`. The intercept is never penalised.

    Args:
        X: An array, a sparse matrix or a data frame. The work is in float64 unless X is float32. A text or
            categorical column becomes an indicator for each level.
        y: The targets, or class labels of any type. The larger of two labels is the positive class. The squared loss
            takes a column for each of several outputs, and Cox's the columns (time, event) or (start, stop, event).
        loss: `"squared"`, `"logistic"`, `"poisson"`, `"huber"`, `"multinomial"`, `"binomial"`, `"gamma"`, `"tweedie"`,
            `"negative-binomial"`, `"cox"`, `"quantile"`, `"hinge"`, `"square-root"`, or a smooth convex JAX function
            `(u, y) -> loss` of one row's linear predictor and target.
        penalty: `"l1"`, `"l1-l2"`, `"mcp"`, `"scad"`, `"capped-l1"`, `"log-sum"`, or an object from
            `penalties`, whose `lam` is ignored. `"lasso"` is `"l1"`, and `"ridge"` is that with an `l1_ratio` of 0.
            `"group-lasso"`, `"group-mcp"` and `"group-scad"` let the levels of each column of a frame enter together.
        lams: The lambdas, in any order. By default a geometric grid down from lambda_max, the smallest
            lambda at which the lasso has no penalised coefficient. For l1-l2 and top-k it starts at the smallest
            lambda at which the fit has only the coefficients that the penalty leaves free.
        n_lams: The length of that grid.
        lam_ratio: Its last lambda over its first; 0.01 by default.
        l1_ratio: The penalty's share of lambda. The rest goes to a ridge term.
        fit_intercept: Whether to fit an intercept. The Cox loss never has one.
        standardize: Penalise the coefficients of columns scaled to unit weighted variance. Results are in
            the units of X either way.
        sample_weight: One non-negative weight per row.
        offset: Added to each row's linear predictor; `predict` then needs one too.
        penalty_factor: Multiplies lambda column by column. 0 frees a column and infinity excludes it. Like
            `bounds`, it may be a series or mapping keyed by the names of the columns. A mapping may leave columns out.
        bounds: `(lower, upper)` for the coefficients: each `None`, a number, or one number per column. Or a
            mapping from names to such pairs.
        tol: The residual to reach: by default 1e-6 in float64 and 1e-4 in float32, and less where that would allow a
            violation of over a hundredth of the penalty's slope.
        max_iter: The iteration limit for each lambda.
        progress: Whether to show a bar. By default one appears on long work in a terminal or notebook.
        huber_delta: Where the Huber loss turns linear, in the units of y.
        route: `"host"` is the fastest on a CPU; `"device"` keeps X on JAX's device and solves batches of lambdas
            and folds. `"auto"` takes that for a large job whose X is on an accelerator or would be put there, if it
            fits into its memory.
        scale_y: For the squared loss: divide the ridge term by the weighted deviation of y. That is glmnet's
            elastic net, whose fits do not depend on the units of y.
        search: `"path"` follows the lambdas downwards. With an l1-minus penalty other than MCP and SCAD it also
            descends from the lasso's solution at each, and keeps the lower objective. `"thorough"` tries many more
            starts, in up to 8 times as long. For a convex penalty the two are the same.
        grouped: With several outputs or classes, apply the penalty to the Euclidean norm of each column's coefficients,
            so that a column enters for all of them or for none.
        tweedie_power: Between 1 and 2: the variance under the Tweedie loss goes as that power of the mean.
        dispersion: Required by the negative binomial loss, whose variance is `mean + dispersion * mean^2`.
        strata: For the Cox loss, one label per row, or several columns of them. Each stratum has its own
            baseline hazard.
        ties: How the Cox loss counts events at the same time: `"efron"` or `"breslow"`.
        relax: Also refit the non-zeros of each fit without any penalty, as `path.relaxed`.
        max_nonzero: End the path before the first fit that has more non-zero coefficients.
        weight_type: What `sample_weight` means to the criteria and to `mfdr`; no fit depends on it. `"frequency"`
            counts repeated rows. `"precision"` is an exposure, or the number of observations that a row is the mean
            of. `"relative"` is for sampling weights. By default whole numbers are frequencies and others relative,
            with a warning wherever that guess decides a choice.
        quantile: The quantile of y that the quantile loss predicts, above 0 and below 1.
        prepare: Take the table as it comes: impute missing values, pool rare levels, read dates, and leave out
            identifiers, constants and rows without a target. A `Preparation` sets each step. The result's
            `preparation` says what was done, and new rows are treated alike.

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
    options = Options(
        loss=loss, penalty=penalty, lams=lams, n_lams=n_lams, lam_ratio=lam_ratio, l1_ratio=l1_ratio,
        fit_intercept=fit_intercept, standardize=standardize, sample_weight=sample_weight, offset=offset,
        penalty_factor=penalty_factor, bounds=bounds, tol=tol, max_iter=max_iter, progress=progress,
        huber_delta=huber_delta, route=route, scale_y=scale_y, search=search, grouped=grouped,
        tweedie_power=tweedie_power, dispersion=dispersion, strata=strata, ties=ties, relax=relax,
        max_nonzero=max_nonzero, weight_type=weight_type, quantile=quantile, prepare=prepare,
    )  # fmt: skip
    path, troubles = fit_quietly(X, y, options)
    for trouble in troubles:
        warn(trouble)
    return path


def fit_quietly(X: ArrayInput, y: ArrayInput, options: Options) -> tuple[Path, list[Warning]]:
    """Run `fit_path`, and return its warnings for the caller to issue."""
    with open_route(X, y, options) as route, progress_bar(options.progress, route.inputs.options.path_length) as tick:
        return fit_on(route, tick)


def fit_on(route: Route, tick: Tick) -> tuple[Path, list[Warning]]:
    """Return the path of the route's inputs, and its warnings."""
    raw = route.fit([route.inputs.data.weights], None, tick)[0]
    path, separation = path_of(raw, route.inputs)
    return path, troubles_of([raw.endings], separation, route.inputs)


def path_of(raw: RawPath, inputs: Inputs) -> tuple[Path, float | None]:
    """Return the result of the fit on all rows, and the lambda at which separation begins, if it does."""
    if not len(raw.lams):
        raise ValueError(
            f"even the largest lambda gives more than max_nonzero={inputs.options.max_nonzero} non-zeros; raise "
            "max_nonzero, or use larger lambdas. Unpenalised columns count, and a ridge has no zeros"
        )
    coef, intercept = raw.in_user_units(inputs)
    path = _as_path(raw, coef, intercept, inputs)
    separation = separation_begins(inputs, raw, coef, intercept)
    relaxed = None if raw.refits is None else _as_path(raw.refits, *raw.refits.in_user_units(inputs), inputs)
    rates, degrees = pending(HeldFits(inputs, raw.columns, path.lams, path.coef, path.intercept), path._mean_loss)
    path = replace(path, relaxed=relaxed, _convex=bool(inputs.options.penalty.convex), _mfdr=rates, _degrees=degrees)
    return path, separation


def _as_path(raw: RawPath, coef: Floats, intercept: Floats, inputs: Inputs) -> Path:
    response = inputs.data.response
    shape = (len(raw.lams), *inputs.data.response.loss.outputs)
    given = np.argsort(raw.order) if np.any(np.diff(raw.order) < 0) else slice(None)
    coef = coef.reshape(shape[0], -1, *shape[1:]).astype(inputs.data.dtype, copy=False)[given]
    least = np.average(response.loss.least_loss(response.b) * np.ones(len(response.b)), weights=inputs.data.weights)
    sizes = [sample_size(kind, inputs.data.weights, response) for kind in inputs.data.weight_types]
    return Path(
        lams=raw.lams,
        coef=coef,
        intercept=intercept.reshape(shape).astype(inputs.data.dtype)[given],
        objective=raw.objective[given],
        residual=raw.residual[given],
        n_iter=raw.n_iter[given],
        status=raw.status[given],
        loss=response.loss.family,
        classes=response.classes,
        feature_names=inputs.data.names,
        _mean_loss=response.loss.for_criteria(raw.loss[given], least),
        _n_samples=sizes[0].n,
        _scale=raw.columns.scale * raw.columns.size,
        _had_offset=bool(response.offset.any()),
        _family=type(response.loss),
        _encoding=inputs.data.encoding,
        _outputs=response.outputs,
        _sizes=tuple(map(tuple, sizes)),
        _baseline=Baseline.of(inputs, coef) if response.loss.couples_rows else None,
    )


def troubles_of(endings: list[Endings], separation: float | None, inputs: Inputs) -> list[Warning]:
    """Return one warning for each kind of trouble."""
    troubles: list[Warning] = []
    status, residual = map(np.concatenate, zip(*endings, strict=True))
    failed = status != Status.CONVERGED
    if failed.any():
        response = inputs.data.response
        advice = response.loss.advice((response.b - response.offset)[inputs.data.weights > 0])
        reasons = "; ".join([*explain(status[failed], residual[failed]), *filter(None, [advice])])
        message = f"{failed.sum()} of {status.size} fits did not converge to tol={inputs.options.tol:g}: {reasons}"
        troubles.append(ConvergenceWarning(message))
    if separation is not None:
        message = (
            f"separation: from lambda = {separation:.4g} down, the data is separable along coefficients that "
            "the penalty no longer shrinks. They have no finite optimum, so their size reflects tol. Use "
            "larger lambdas, or add a ridge term with l1_ratio below 1"
        )
        troubles.append(SeparationWarning(message))
    return troubles

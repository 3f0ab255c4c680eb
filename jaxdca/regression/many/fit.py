"""`fit_many` and `cross_validate_many`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...arguments.alignment import in_row_order
from ...arguments.notices import warn
from ...tracing.process import on_the_host
from ...tracing.types import ArrayInput
from ..fit import fit_on, path_of
from ..host.route import HostRoute
from ..placement import choose, route_for
from ..results.path import Path
from ..results.pending import holds_table
from ..route import RawPath
from ..runtime import cores, progress_bar
from ..selection.candidates import read_candidates
from ..selection.folds import reusable, split
from ..selection.result import CrossValidation
from ..selection.scores import read_score
from ..selection.validation import loss_options, validate_quietly
from ..table.columns import columns_of
from ..table.inputs import Inputs, read_inputs, refuse_tracing
from ..table.matrix import on_host
from ..table.options import Options
from ..table.response import Response, family_of
from ..table.weights import read_weights
from .batches import POWERS, PathBatches, ValidationBatches
from .results import ManyCrossValidations, ManyPaths
from .squares import shares_a_gram
from .stacks import Deferred, Result, paths_in, stack_of
from .survey import Survey, none_can_be_fitted
from .targets import Table, Targets

_TARGETS_PER_PATH = 32  # On one Gram matrix, the host fits about this many targets in the time of one path.


def fit_many(X: ArrayInput, Y: ArrayInput, **options: Any) -> ManyPaths:
    """Fit a path for each column of Y. Each is a problem of its own, with its own grid and certificate.

    Least squares runs in compiled batches on one Gram matrix. Other losses run as `fit_path` does, on all cores.
    A constant target, or one that `fit_path` would refuse, gets a status and a warning that names it.

    Args:
        X: As in `fit_path`.
        Y: An array, a sparse matrix or a data frame, with a column for each target. Under the Cox loss it is an array
            whose third axis holds the times and the event.
        **options: The keywords of `fit_path`, for a loss with one output. They apply to every target, `offset` too.
            `prepare` applies to X alone.

    Examples:
        >>> import jaxdca
        >>> X, Y = [[-1.0], [0.0], [1.0]], [[-1.0, 3.0], [0.0, 0.0], [1.0, -3.0]]
        >>> paths = jaxdca.fit_many(X, Y, penalty="l1", lams=[0.5], standardize=False)
        >>> [path.coef.round(4).item() for path in paths]
        [0.25, -2.25]
    """
    given = Options.of(options, "fit_many")
    targets, own, y = _read_targets(X, Y, given)
    with on_the_host():
        table = Table(read_inputs(X, y, own), targets, own)
    like = stack_of(_blank_path(table.inputs))

    def batches(on_cpu: bool) -> PathBatches | None:
        return PathBatches(table, like, on_cpu) if shares_a_gram(table.inputs, len(targets), 1) else None

    def fit(place: int, response: Response) -> tuple[Path, list[Warning]]:
        with route_for(table.inputs.with_data(response=response)) as route:
            return fit_on(route, lambda n: None)

    return _survey(ManyPaths, table, like, batches, fit, given.progress)


def cross_validate_many(
    X: ArrayInput, Y: ArrayInput, *, cv: Any = 5, scoring: Any = None, groups: ArrayInput | None = None,
    seed: int = 0, **options: Any,
) -> ManyCrossValidations:  # fmt: skip
    """Cross-validate a path for each column of Y, and so give each target its own best lambda.

    All targets have the same folds, unless those are stratified by their classes or events.

    Args:
        X: As in `fit_path`.
        Y: As in `fit_many`.
        cv: As in `cross_validate`.
        scoring: As in `cross_validate`.
        groups: As in `cross_validate`.
        seed: As in `cross_validate`.
        **options: As in `cross_validate`. With a list of penalties, each target gets its own winner.

    Examples:
        >>> import jaxdca
        >>> from sklearn.datasets import load_diabetes
        >>> X, y = load_diabetes(return_X_y=True)
        >>> models = jaxdca.cross_validate_many(X, y[:, None] * [1, -2])
        >>> models.coef.shape, models.predict(X).shape
        ((2, 10), (442, 2))
    """
    given = Options.of(options, "cross_validate_many")
    cv, groups = in_row_order(X=X, Y=Y, **given.per_row, cv=cv, groups=groups)[-2:]
    targets, own, y = _read_targets(X, Y, given)
    first, *rivals = read_candidates(X, y, own)
    table = Table(first.inputs, targets, own)
    path = _blank_path(first.inputs)
    with on_the_host():
        name = read_score(scoring, X, first.inputs).name
        cv, groups = reusable(X, first.inputs, cv, groups, seed)
    unknown = np.full(len(path.lams), np.nan)
    choice: dict[str, Any] = {"penalty": first.penalty, "l1_ratio": float(first.inputs.options.penalty.l1_ratio)}
    choice["_loss_options"] = loss_options(own, scoring)
    like = stack_of(CrossValidation(path, name, unknown[None], unknown, unknown, 0, 0, **choice))

    def batches(on_cpu: bool) -> ValidationBatches | None:
        if rivals or callable(scoring) or name not in POWERS or first.inputs.data.response.kinds is not None:
            return None
        if not shares_a_gram(first.inputs, len(targets), len(cv) + 1):
            return None
        return ValidationBatches(table, like, on_cpu, *split(X, first.inputs, cv, groups))

    def validate(place: int, response: Response) -> tuple[CrossValidation, list[Warning]]:
        return validate_quietly(X, targets.column(place), cv, scoring, groups, own, seed, keeps_predictions=False)

    return _survey(ManyCrossValidations, table, like, batches, validate, given.progress)


def _read_targets(X: ArrayInput, Y: ArrayInput, options: Options) -> tuple[Targets, Options, ArrayInput]:
    """Return the targets, the options for each of them, and the first target that has an optimum."""
    refuse_tracing(X, Y, list(vars(options).values()))
    _, Y, *per_row = in_row_order(X=X, Y=Y, **options.per_row)
    options = replace(options, **dict(zip(options.per_row, per_row, strict=True)), progress=False)
    targets = Targets.read(Y, family_of(options.loss))
    errors = list[ValueError]()
    rows = targets.values.shape[0]
    wanted = np.shape(X)[:1]
    if wanted not in ((), (rows,)):
        raise ValueError(f"Y has {rows} rows, but X has {wanted[0]}; Y needs a column for each target")
    with on_the_host():
        weights = read_weights(options.sample_weight, rows)
        for place in range(len(targets)):
            try:
                response = Response.read(targets.column(place), rows, options.offset, options)
                response.check_optimum(weights, bool(options.fit_intercept) and not response.loss.couples_rows)
                return targets, options, targets.column(place)
            except ValueError as error:
                errors = errors or [error]
    raise none_can_be_fitted(targets.listed([0]), errors[0])


def _blank_path(inputs: Inputs) -> Path:
    """Return a path with no model, which has the fields that all targets share. It checks X on the way."""
    columns = columns_of(on_host(inputs.data.X), inputs.data.shares, inputs)[0]
    lams = (
        np.geomspace(1, inputs.options.lam_ratio or 0.01, inputs.options.n_lams)
        if inputs.options.lams is None
        else inputs.options.lams
    )
    raw = RawPath.empty(inputs, columns, None, lams)  # type: ignore[arg-type]
    raw.n_iter[:] = 0
    with on_the_host():
        return path_of(raw, inputs)[0]


def _survey(
    kind: Callable[..., Any],
    table: Table,
    like: Result,
    batches: Callable[[bool], PathBatches | None],
    fit: Callable[[int, Response], tuple[Result, list[Warning]]],
    progress: bool | None,
) -> Any:
    """Return the results of all targets as that `kind`. What the `batches` leave is given to `fit` one by one."""
    inputs = table.inputs
    count = len(table.targets)
    placement = choose(inputs, max(count / _TARGETS_PER_PATH, 1) if shares_a_gram(inputs, count, 1) else 1)
    on_host_route = placement.kind is HostRoute
    with progress_bar(progress, count, "target") as tick:
        survey = Survey(table, like, cores() if on_host_route else 1, tick)
        left = np.arange(count)
        with placement.set_up(inputs):
            shared = batches(on_host_route)
            if shared is not None:
                left = survey.in_batches(shared)
        del shared
        survey.one_by_one(fit, left)
    for trouble in survey.warnings():
        warn(trouble)
    places, stacks = zip(*survey.parts, strict=True)
    fields = [value for stack in stacks for path in paths_in(stack) for value in vars(path).values()]
    needs_table = any(holds_table(value.fits.inputs) for value in fields if isinstance(value, Deferred))
    return kind(table.targets.names, places, stacks, _table=table.own() if needs_table else None)

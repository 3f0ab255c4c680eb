"""`intervals`: its arguments, and the way from estimates to p-values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.special

from ...arguments.alignment import in_row_order
from ...arguments.checks import as_scalar, require
from ...arguments.labels import first_few
from ...arguments.notices import FitWarning, SeparationWarning, warn
from ...tracing.process import on_the_host
from ...tracing.types import ArrayInput, Floats
from ..results.text import names_or_places
from ..runtime import progress_bar
from ..selection.folds import row_labels
from ..table.inputs import Inputs, read_inputs
from ..table.options import Options
from ..table.preparation.targets import filled
from ..table.response import family_of
from ..table.weights import guessed
from .asked import read_columns, with_references
from .controls import fit_controls
from .debias import SEPARATED, Estimates, estimate
from .result import RATIOS, Intervals
from .sample import Sample

_OPTIONS = (
    "loss", "sample_weight", "weight_type", "offset", "strata", "ties", "tweedie_power", "fit_intercept",
    "penalty_factor", "prepare", "standardize", "tol", "max_iter", "progress",
)  # fmt: skip
_TOL = 1e-9  # At this tolerance, a coefficient that runs off is plain to see.


def intervals(
    X: ArrayInput,
    y: ArrayInput,
    columns: Any = None,
    level: float = 0.95,
    *,
    groups: ArrayInput | None = None,
    reference: Mapping[Any, Any] | None = None,
    **options: Any,
) -> Intervals:
    """Estimate coefficients without the bias of selection, with robust standard errors, intervals and p-values.

    The columns that explain y and those that explain the column of interest are both selected as its controls, so X
    may have more columns than rows. With few columns all are controls, which is the classical robust fit. Nothing is
    tuned, and nothing is random.

    Args:
        X: As in `fit_path`.
        y: As in `fit_path`, with one output.
        columns: Names or places in X, or a mask; by default all. A categorical column stands for all its levels but
            the reference, and `"column=level"` for one.
        level: The confidence level, between 0 and 1.
        groups: One label per row. Rows with the same one may be dependent, and the standard errors allow for that.
        reference: The reference level of some categorical columns. The default is that of `Path.coefficients`.
        **options: These keywords of `fit_path`: `loss` (squared, logistic, poisson, gamma, tweedie or cox),
            `sample_weight`, `weight_type`, `offset`, `strata`, `ties`, `tweedie_power`, `fit_intercept`, `prepare`,
            `tol`, `max_iter` and `progress`. A `penalty_factor` of 0 makes a column a control for all others, and an
            infinite one leaves it out. `standardize` makes no difference.

    Warns:
        SeparationWarning: If a column has no finite estimate. Its entry gets a `note`, as does one that the others
            determine.

    Examples:
        >>> import jaxdca
        >>> from sklearn.datasets import load_diabetes
        >>> X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
        >>> found = jaxdca.intervals(X, y, ["bmi"])
        >>> found.estimate.round(1).item(), found.stderr.round(1).item()
        (5.6, 0.7)
    """
    given = _read_options(options)
    level = float(as_scalar(level, "level"))
    require(level, "level", lambda share: (share > 0) & (share < 1), "above 0 and below 1, as 0.95 is")
    groups = in_row_order(X=X, y=y, **given.per_row, groups=groups)[-1]
    with on_the_host():
        inputs = read_inputs(X, y, given).with_data(standardize=True)
        if inputs.data.response.n_outputs > 1:
            raise ValueError("intervals takes one output; call it for each column of y")
        inputs, references = with_references(inputs, reference)
        asked = read_columns(columns, inputs)
        sample = Sample.of(inputs, _read_groups(groups, inputs))
        _check_size(sample)
        fit = fit_controls(sample)
        distinct, places = np.unique(asked, return_inverse=True)
        with progress_bar(given.progress, len(distinct), "column") as tick:
            found = estimate(fit, distinct, tick)
    result = _result(sample, distinct, places, found, level, references)
    troubles = [] if SEPARATED in found.note else fit.troubles
    for trouble in *troubles, *_troubles(result, sample):
        warn(trouble)
    return result


def _read_options(options: dict[str, Any]) -> Options:
    given = Options.of(options, "intervals")
    for name in sorted(set(options) - set(_OPTIONS)):
        raise TypeError(
            f"intervals takes no {name}, since it selects its own controls and fits them freely. Of the keywords of "
            f"fit_path it takes {', '.join(_OPTIONS)}"
        )
    if not (isinstance(given.loss, str) and given.loss in RATIOS):
        family = family_of(given.loss).family
        raise ValueError(f"intervals does not cover the {family} loss; it covers {', '.join(RATIOS)}")
    return replace(given, penalty="l1", tol=_TOL if given.tol is None else given.tol)


def _read_groups(groups: ArrayInput | None, inputs: Inputs) -> np.ndarray | None:
    if groups is None:
        return None
    weights = inputs.data.weights
    codes = row_labels(groups if weights.all() else filled(groups, weights == 0), "groups", len(weights))[1]
    if len(np.unique(codes[weights > 0])) < 2:
        raise ValueError(
            "groups has one label only, but clustered standard errors need several, and at best 30 or more"
        )
    return codes


def _check_size(sample: Sample) -> None:
    if sample.count() < 4:
        raise ValueError(f"intervals needs at least 4 rows of positive weight, but has {sample.count():g}")
    response = sample.data.response
    rows = sample.data.weights > 0
    if not (response.loss.couples_rows or np.ptp(response.b[rows]) or np.ptp(response.offset[rows])):
        raise ValueError("y is constant, so there is no variance to estimate")


def _result(
    sample: Sample, columns: np.ndarray, places: np.ndarray, found: Estimates, level: float, references: dict[str, Any]
) -> Intervals:
    """`found` belongs to the distinct `columns`, and `places` puts them in the order that was asked for."""
    data = sample.data
    names = np.array(names_or_places(data.names, data.X.shape[1]), object)[columns]
    has_one = found.note == ""
    scale = sample.design.columns.scale[columns]
    value = np.where(has_one, found.value, np.nan) / scale
    stderr = np.where(has_one, found.stderr, np.inf) / scale
    reach = scipy.special.stdtrit(found.degrees, (1 + level) / 2) * stderr
    with np.errstate(all="ignore"):
        p_value = 2 * scipy.special.stdtr(found.degrees, -abs(value) / stderr)
    p_adjusted, q_value = _adjusted(p_value)
    encoding = data.encoding
    sources = set() if encoding is None else set(encoding.columns[encoding.source[columns]])
    return Intervals(
        names=names[places],
        estimate=value[places],
        stderr=stderr[places],
        lower=np.where(has_one, value - reach, -np.inf)[places],
        upper=np.where(has_one, value + reach, np.inf)[places],
        p_value=p_value[places],
        p_adjusted=p_adjusted[places],
        q_value=q_value[places],
        note=found.note[places],
        level=level,
        loss=data.response.loss.family,
        classes=data.response.classes,
        reference={name: each for name, each in references.items() if name in sources},
        preparation=None if encoding is None else encoding.notes,
        _scale=scale[places],
    )


def _adjusted(p_value: Floats) -> tuple[Floats, Floats]:
    """Return the p-values of Holm, and of Benjamini and Hochberg. Those that are NaN do not count."""
    order = np.argsort(p_value)[: np.count_nonzero(~np.isnan(p_value))]
    ranks = np.arange(1, len(order) + 1)
    holm, rate = np.full((2, len(p_value)), np.nan)
    holm[order] = np.minimum(np.maximum.accumulate(p_value[order] * ranks[::-1]), 1)
    rate[order] = np.minimum.accumulate((p_value[order] * len(order) / ranks)[::-1])[::-1]
    return holm, rate


def _troubles(result: Intervals, sample: Sample) -> list[Warning]:
    troubles: list[Warning] = []
    for note in dict.fromkeys(filter(None, result.note)):
        names = result.names[result.note == note]
        message = f"there is no interval for {first_few(names)}: {'' if len(names) == 1 else 'for each, '}{note}"
        troubles.append((SeparationWarning if note == SEPARATED else FitWarning)(message))
    taken, *others = sample.data.weight_types
    if taken == "frequency" and others and sample.clusters is None:
        troubles.append(FitWarning(f"{guessed(taken, 'relative')} the intervals are wider"))
    return troubles

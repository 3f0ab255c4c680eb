"""`stability_selection`, and its result."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...arguments.alignment import in_row_order
from ...arguments.checks import as_count, as_scalar, as_seed, require
from ...arguments.containers import pandas
from ...arguments.notices import warn
from ...plotting import plot_path
from ...tracing.types import ArrayInput, Floats
from ..fit import troubles_of
from ..placement import open_route
from ..results.text import names_or_places
from ..route import RawPath, Route
from ..runtime import progress_bar
from ..table.grid import free_variables
from ..table.inputs import Inputs
from ..table.options import Options
from .folds import halves
from .supports import supports_of

# The grid starts this far above lambda_max, since that of half the rows is larger: for noise, by the root of 2.
_HEADROOM = 2.0


@dataclass(frozen=True, eq=False, repr=False)
class StabilitySelection:
    """How often each column is among the first to enter the path of a half-sample.

    The indicators of a categorical column count as one column and share its frequency. So do the members of a group.

    Attributes:
        frequency: `(n_features,)`, the share of the half-samples that select each column.
        threshold: The frequency that makes a column stable.
        per_sample: The most columns that one half-sample selects.
        bound: Of Meinshausen and Bühlmann, on the expected number of noise columns among the stable ones:
            `per_sample^2 / ((2 threshold - 1) p)`, for `p` penalised columns.
        feature_names: As in `Path`.
        preparation: As in `Path`.
    """

    frequency: Floats
    threshold: float
    per_sample: int
    bound: float
    feature_names: np.ndarray | None
    _lams: Floats = field(kw_only=True)
    # This is the share that has selected each column so far, shaped (lambdas, columns with a frequency).
    _curves: Floats = field(kw_only=True)
    _units: np.ndarray | None = field(kw_only=True, default=None)  # Each column has the number of what it counts with.
    preparation: dict[str, str] | None = field(kw_only=True, default=None)

    @property
    def selected(self) -> np.ndarray:
        """The places of the stable columns."""
        return np.flatnonzero(self.frequency >= self.threshold)

    def _names(self) -> np.ndarray:
        return np.array(names_or_places(self.feature_names, len(self.frequency)), object)

    def to_frame(self) -> Any:
        """Return a pandas frame with one row per column of X, in their order."""
        columns = {"feature": self._names(), "frequency": self.frequency, "selected": self.frequency >= self.threshold}
        return pandas().DataFrame(columns)

    def summary(self, rows: int | None = 12) -> str:
        """Return the stable columns, the most frequent others up to so many rows (or all), and the bound."""
        count = min(max(rows or len(self.frequency), len(self.selected)), np.count_nonzero(self.frequency))
        lines = [f"{'frequency':>9}  stable  column"]
        names = self._names()
        for j in np.argsort(-self.frequency, kind="stable")[:count]:
            lines.append(
                f"{self.frequency[j]:9.2f}  {'yes' if self.frequency[j] >= self.threshold else '':6}  {names[j]}"
            )
        return "\n".join([*lines, self._verdict()])

    def _verdict(self) -> str:
        units = np.arange(len(self.frequency)) if self._units is None else self._units
        stable = len(np.unique(units[self.selected]))
        count = len(np.unique(units))
        return (
            f"{stable} of {count} columns reach the frequency {self.threshold:g}; at most "
            f"{self.bound:.2g} are expected to be noise"
        )

    def plot(self, ax: Any = None, *, n_labels: int = 12) -> Any:
        """Draw each column's frequency as lambda falls, naming the stable ones; return the axes."""
        seen = np.flatnonzero(self.frequency)
        leading = np.argsort(-self.frequency[seen], kind="stable")[: min(n_labels, len(self.selected))]
        ax = plot_path(self._lams, self._curves, self._names()[seen].tolist(), leading, "selection frequency", ax)
        ax.axhline(self.threshold, color="0.3", linestyle="--", linewidth=1)
        ax.set_ylim(-0.02, 1.02)
        return ax

    def __repr__(self) -> str:
        return f"StabilitySelection({self._verdict()})"


def stability_selection(
    X: ArrayInput,
    y: ArrayInput,
    *,
    n_subsamples: int = 100,
    threshold: float = 0.75,
    per_sample: int | None = None,
    seed: int = 0,
    groups: ArrayInput | None = None,
    **options: Any,
) -> StabilitySelection:
    """Find the columns that most halves of the rows select, after Meinshausen and Bühlmann (2010).

    Each half-sample follows its path for as long as no more than `per_sample` columns have entered. The halves come in
    complementary pairs, and share classes and events evenly.

    Args:
        X: As in `fit_path`.
        y: As in `fit_path`.
        n_subsamples: The number of half-samples.
        threshold: The frequency that makes a column stable: above 0.5, and at most 1.
        per_sample: By default as many as keep the bound at one false selection. Raise it if more columns than that
            may matter.
        seed: Chooses the half-samples.
        groups: One label per row. Rows with the same one stay together.
        **options: The keywords of `fit_path`, but for `relax` and `max_nonzero`. The penalty is `"l1"` by default.

    Examples:
        >>> import jaxdca
        >>> from sklearn.datasets import load_diabetes
        >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
        >>> X.columns[jaxdca.stability_selection(X, y, n_subsamples=20).selected].tolist()
        ['bmi', 's5']
    """
    for name in {"relax", "max_nonzero"} & set(options):
        raise TypeError(f"stability_selection takes no {name}: it only counts columns, up to per_sample")
    given = Options.of({"penalty": "l1"} | options, "stability_selection")
    count = int(as_count(n_subsamples, "n_subsamples", 2))
    seed = as_seed(seed)
    threshold = float(as_scalar(threshold, "threshold"))
    require(threshold, "threshold", lambda share: (share > 0.5) & (share <= 1), "above 0.5 and at most 1")
    # A half-sample's path ends early, so it is worth about a tenth of a whole one.
    with open_route(X, y, given, n_paths=count / 10) as route:
        inputs = route.inputs
        weightings = halves(inputs, in_row_order(X=X, y=y, **given.per_row, groups=groups)[-1], count, seed)
        free = free_variables(inputs).reshape(inputs.data.X.shape[1], -1).any(axis=1)
        top = _top_of_path(route)
        units = _units(inputs, free)
        widths = np.bincount(units[top.columns.live & ~free])
        p = int(np.count_nonzero(widths))
        if not p:
            raise ValueError("no column is both penalised and varying, so there is nothing to select")
        q = max(int(np.sqrt((2 * threshold - 1) * p + 1e-9)), 1) if per_sample is None else per_sample
        q = min(int(as_count(q, "per_sample")), p)
        lams = inputs.options.lams
        if lams is None:
            lams = top.lams[0] * np.geomspace(_HEADROOM, inputs.options.lam_ratio or 0.01, inputs.options.n_lams)
        lams = np.sort(lams)[::-1]
        entries = []
        endings = []
        most_columns = int(np.sort(widths)[-q:].sum() + free.sum())
        short = replace(inputs.options, max_nonzero=most_columns * inputs.data.response.n_outputs)
        with progress_bar(given.progress, count) as tick:
            for supports, ending in supports_of(route.with_options(short), weightings, lams):
                entries.append(np.where(top.columns.live, _entries(supports, units, free, q, len(lams)), len(lams)))
                endings.append(ending)
                tick(1)
    for trouble in troubles_of(endings, None, inputs):
        warn(trouble)
    entry = np.array(entries)
    frequency = np.mean(entry < len(lams), axis=0)
    if not frequency[~free].any():
        warn(
            f"no half-sample selected a column: none entered, or more than per_sample={q} did at once, as "
            "happens under a ridge; raise per_sample, or use another grid"
        )
    last = np.max(entry, where=entry < len(lams), initial=0)
    curves = np.array([np.mean(entry[:, frequency > 0] <= i, axis=0) for i in range(last + 1)])
    bound = q**2 / ((2 * threshold - 1) * p)
    lams = lams[: last + 1]
    notes = None if inputs.data.encoding is None else inputs.data.encoding.notes
    return StabilitySelection(
        frequency, threshold, q, bound, inputs.data.names, _lams=lams, _curves=curves, _units=units, preparation=notes
    )


def _top_of_path(route: Route) -> RawPath:
    """Return the first fit of the automatic grid, on all rows."""
    route = route.with_options(replace(route.inputs.options, lams=None, n_lams=1, search="path"))
    return route.fit([route.inputs.data.weights], None, lambda n: None)[0]


def _units(inputs: Inputs, free: np.ndarray) -> np.ndarray:
    """Number what is selected as one: a group of the penalty, or else a column of the table with all its indicators."""
    p = len(free)
    labels = inputs.options.penalty.column_groups(p)
    if labels is None:
        labels = np.arange(p) if inputs.data.encoding is None else inputs.data.encoding.source
    return np.unique(2 * labels + free, return_inverse=True)[1]  # A free indicator does not select its column.


def _entries(supports: np.ndarray, units: np.ndarray, free: np.ndarray, most: int, never: int) -> np.ndarray:
    """Return for each column the place of the first lambda at which its unit is in the model, while at `most` have
    been.
    """
    places, variables = np.divmod(np.flatnonzero(supports), supports.shape[1])
    entry = np.full(units.max() + 1, never, np.int32)
    np.minimum.at(entry, units[variables // (supports.shape[1] // len(free))], places)
    in_order = np.sort(entry[np.unique(units[~free])])
    end = in_order[most] if most < len(in_order) else never
    return np.where(entry < end, entry, never)[units]

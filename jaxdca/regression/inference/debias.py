"""The estimate of each column of interest, in the units of the standardised columns."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...arguments.checks import require_memory
from ...tracing.types import Floats
from ..table.matrix import pieces
from .basis import Basis, independent
from .controls import Refit, has_few_columns, scale_error
from .directions import directions_of
from .line import search_lines
from .marks import determined_by_neighbours, runs_off, separates_alone
from .variance import score_variance

CONSTANT = "it is constant"
IS_DETERMINED = "the other columns determine it"
SEPARATED = "the data is separated along it"

_AT_ONCE = 2**19  # A stack of vectors has about this many entries.


class Estimates(NamedTuple):
    """One entry for each column. If it has a note, its numbers mean nothing."""

    value: Floats
    stderr: Floats
    degrees: Floats
    note: np.ndarray


def estimate(fit: Refit, columns: np.ndarray, tick: Callable[[int], object]) -> Estimates:
    """Return the estimates of distinct columns."""
    sample = fit.basis.at.sample
    value, stderr, degrees = np.ones((3, len(columns)))
    found = Estimates(value, stderr, degrees, np.full(len(columns), CONSTANT, object))
    live = np.flatnonzero(np.isin(columns, sample.live))
    height = max(_AT_ONCE // max(sample.data.X.shape), 16)
    for basis, places in _bases(fit, columns[live]):
        for some in pieces(live[places], height):
            for array, values in zip(found, _debias(fit, basis, columns[some]), strict=True):
                array[some] = values
            tick(len(some))
    found.note[determined_by_neighbours(fit.null, columns)] = IS_DETERMINED
    return found


def _bases(fit: Refit, columns: np.ndarray) -> Iterator[tuple[Basis, np.ndarray]]:
    """Yield the controls that some columns share, with the places of those.

    A level needs all others of its category, or it would not be compared with the reference alone.
    """
    sample = fit.basis.at.sample
    encoding = sample.data.encoding
    source = np.arange(sample.data.X.shape[1]) if encoding is None else encoding.source
    lacking = np.setdiff1d(sample.live, fit.basis.columns)
    has_siblings = np.bincount(source[sample.live], minlength=len(source)) > 1
    category = np.where(has_siblings[source[columns]] & np.isin(source[columns], source[lacking]), source[columns], -1)
    for k in np.unique(category):
        wider = np.union1d(fit.basis.columns, lacking[source[lacking] == k])
        what = f"a dense copy of {len(wider)} controls"
        require_memory(32.0 * len(wider) * len(sample.copies), what, "leave columns with many levels out of `columns`")
        basis = fit.basis if k < 0 else Basis(fit.basis.at, independent(fit.null, wider))
        yield basis, np.flatnonzero(category == k)


def _debias(fit: Refit, basis: Basis, columns: np.ndarray) -> Estimates:
    sample = basis.at.sample
    along = directions_of(basis, columns)
    note = np.where(along.residual_squares > basis.floor[columns], "", IS_DETERMINED).astype(object)
    note[runs_off(fit, along.residuals, along.residual_squares) | separates_alone(sample, columns)] = SEPARATED
    with np.errstate(all="ignore"):
        line = search_lines(basis.at, np.where(note[:, None] == "", along.vectors, 0), along.squares)
        is_fitted = np.isin(columns, fit.basis.columns)
        variance, degrees = score_variance(fit.basis, line, is_fitted, has_few_columns(sample))
        value = fit.coef[columns] + along.coef_per_step * line.length
        stderr = np.hypot(along.coef_per_step * np.sqrt(variance) / line.squares, scale_error(sample) * value)
    return Estimates(value, stderr, degrees, note)

"""The columns of a table as they were given, and what their values look like."""

import datetime
import numbers
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse

from ....arguments.containers import cells_of, column_names, declared_levels, is_null, labelled_columns
from ....arguments.labels import TRUTHS, as_objects
from ....tracing.types import Floats


@dataclass(frozen=True)
class Raw:
    """One column. It is held as its distinct values, so that each is looked at once.

    Attributes:
        values: They are not missing, and texts are stripped.
        codes: The place of each row's value among those, or -1 if it is missing.
        declared: The levels of a categorical, in the order of its type; `None` for any other column.
    """

    name: str
    values: np.ndarray
    codes: np.ndarray
    declared: list[Any] | None = None

    @classmethod
    def of(cls, name: str, cells: np.ndarray, marks: Collection[str], declared: list[Any] | None = None) -> Self:
        if cells.dtype.kind in "biufmM":
            is_there = cells == cells
            values, inverse = np.unique(cells[is_there], return_inverse=True)
            codes = np.full(len(cells), -1)
            codes[is_there] = inverse
            return cls(name, values, codes, declared)
        places: dict[Any, int] = {}
        stripped = (
            cell.strip() if isinstance(cell, str) else None if is_null(cell) else cell for cell in cells.tolist()
        )
        try:
            found = [
                -1 if cell in marks or cell in (None, "") else places.setdefault(cell, len(places)) for cell in stripped
            ]
        except (TypeError, ValueError) as error:
            raise ValueError(f"column {name!r} of X holds neither numbers, text nor dates: {error}") from error
        return cls(name, np.fromiter(places, object, len(places)), np.array(found, int), declared)

    @property
    def objects(self) -> list[Any]:
        return as_objects(self.values)

    def counts(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return how many of these rows have each value."""
        return np.bincount(self.codes[rows] + 1, minlength=len(self.values) + 1)[1:]

    def by_row(self, values: Floats) -> Floats:
        """Return for each row the entry of its value, or NaN if it is missing."""
        return np.append(values, np.full(1, np.nan, values.dtype))[self.codes]

    def fault(self, place: int, problem: str) -> ValueError:
        """Return an error about the value at that place, which names its first row."""
        row = np.argmax(self.codes == place)
        return ValueError(f"row {row} of column {self.name!r} of X is {self.objects[place]!r}, {problem}")

    def numbers(self) -> Floats:
        """Return the values as floats. One that is no number is NaN."""
        if self.values.dtype.kind in "biuf":
            return self.values.astype(np.float32 if self.values.dtype == np.float32 else float)
        if self.values.dtype.kind == "m":
            return self.values / np.timedelta64(1, "D")
        return np.array(list(map(_as_number, self.objects)), float)


def _as_number(value: Any) -> float:
    """A truth value is 0 or 1, however it is spelled. A duration or a time of day is counted in days."""
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value, None) - datetime.datetime.min
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return float(np.timedelta64(value) / np.timedelta64(1, "D"))
    if isinstance(value, str):
        try:
            return np.nan if "_" in value else float(TRUTHS.get(value.casefold(), value.replace("\u2212", "-")))
        except ValueError:
            return np.nan
    is_real = isinstance(value, numbers.Number | np.bool_) and not isinstance(value, complex)
    return float(value) if is_real else np.nan


def names_of(X: Any) -> list[str]:
    names = column_names(X)
    return [f"x{j}" for j in range(as_array_of_cells(X).shape[1])] if names is None else list(names)


def as_array_of_cells(X: Any) -> np.ndarray:
    """Return a table that has no names as an array, in which a masked entry is missing."""
    cells = cells_of(X.toarray() if scipy.sparse.issparse(X) else X, "X")
    if cells.ndim != 2:
        raise ValueError(f"X must be a 2-D table of rows by columns, but has shape {cells.shape}")
    return cells


def raw_columns(
    X: Any, names: list[str], marks: Collection[str], places: Collection[int] | None = None
) -> Iterator[Raw]:
    """Yield the columns of a frame or an array, or those at some `places`. The `names` are of all."""
    marks = frozenset(marks)
    if column_names(X) is None:
        cells = as_array_of_cells(X)
        columns: Any = ((j, cells[:, j], False) for j in range(len(names)))
    else:
        columns = labelled_columns(X, every=True)
    for j, values, is_categorical in columns:
        if places is None or j in places:
            yield Raw.of(names[j], values, marks, declared_levels(X, j) if is_categorical else None)

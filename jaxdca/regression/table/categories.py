"""Text and categorical columns of a data frame, which become one indicator for each level."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import scipy.sparse

from ...arguments.alignment import AnyModule, by_name, labels_of
from ...arguments.containers import column_names, declared_levels, labelled_columns, read_labels, take_columns
from ...arguments.labels import KnownLabels, as_objects, looks_like_number, marks_a_gap
from ...arguments.notices import curable
from ...tracing.types import ArrayInput, HostMatrix

_LEAST_ROWS = 10
_MOST_LEVELS = 0.9  # From so many rows on, a column with so many levels for each row is an identifier.
_DENSE_UP_TO = 64
_DENSE_GROWTH = 3  # Indicators are dense while the columns are so few, or only so many times more.


class Levels(NamedTuple):
    """The levels of a column and their training rows, if those are known. The first may have no indicator."""

    labels: list[Any]
    counts: list[int] | None


@dataclass(frozen=True, eq=False)
class Encoding:
    """How the columns of a frame become those of X.

    Attributes:
        columns: The names in the frame.
        levels: For the place of each text or categorical column, its levels, sorted.
        absent: For such a place, any further levels that the column's type declared. They have no indicator.
        counts: For such a place, the rows of each level.
    """

    columns: np.ndarray
    levels: dict[int, np.ndarray]
    absent: dict[int, np.ndarray] | None = None
    counts: dict[int, np.ndarray] | None = None

    takes_raw_rows: ClassVar[bool] = False  # New rows go through `matrix`, whatever their names and types.

    @classmethod
    def of(cls, frame: Any) -> Self | None:
        """Return `None` unless it is a frame with such columns. Text that is all numbers is taken as numbers."""
        names = column_names(frame)
        if names is None:
            return None
        found = {j: _levels(values, names[j], declared) for j, values, declared in labelled_columns(frame)}
        levels = {j: each[0] for j, each in found.items() if each is not None}
        counts = {j: np.bincount(each[1]) for j, each in found.items() if each is not None}
        absent = {j: _absent(declared_levels(frame, j), each) for j, each in levels.items()}
        return (
            cls(names, levels, {j: each for j, each in absent.items() if len(each)} or None, counts) if levels else None
        )

    @property
    def places(self) -> np.ndarray:
        """Where its `columns` were among all that were given."""
        return np.arange(len(self.columns))

    @property
    def gap_names(self) -> list[str]:
        """The columns of X that only indicate a missing number."""
        return []

    @property
    def notes(self) -> dict[str, str] | None:
        """What `prepare` has done to each column."""
        return None

    def summary(self) -> str | None:
        return None

    def categories(self) -> dict[int, Levels]:
        """Return the levels of each column that has such."""
        return {j: Levels(as_objects(each), self.counts and self.counts[j].tolist()) for j, each in self.levels.items()}  # type: ignore[arg-type]

    def matrix(self, X: ArrayInput) -> HostMatrix:
        raise NotImplementedError

    def known(self, j: int) -> KnownLabels:
        """Return the levels that a column may have. Those with an indicator come first."""
        return KnownLabels([*as_objects(self.levels[j]), *(self.absent or {}).get(j, ())])

    @property
    def source(self) -> np.ndarray:
        """For each column of X, the frame's."""
        return np.repeat(np.arange(len(self.columns)), [len(self.levels.get(j, "x")) for j in range(len(self.columns))])

    @property
    def names(self) -> np.ndarray:
        """Of the columns of X."""
        parts = [
            [f"{name}={level}" for level in as_objects(self.levels[j])] if j in self.levels else [name]
            for j, name in enumerate(self.columns)
        ]
        return np.array([name for part in parts for name in part], object)

    def numbers(self, frame: ArrayInput) -> Any:
        """Return the other columns, as a frame; `None` if there are none."""
        plain = [j for j in range(len(self.columns)) if j not in self.levels]
        return take_columns(frame, plain) if plain else None

    def encode(self, frame: ArrayInput, numbers: np.ndarray | None) -> HostMatrix:
        """Encode the frame, given the values of its `numbers`."""
        source = self.source
        n, width = np.shape(frame)
        values = np.ones((n, width), float if numbers is None else numbers.dtype)
        if numbers is not None:
            values[:, np.setdiff1d(np.arange(width), list(self.levels))] = numbers
        places = np.tile(np.searchsorted(source, np.arange(width)), (n, 1))
        for j in self.levels:
            codes = self._codes(take_columns(frame, [j]), j)
            values[:, j] = has_indicator = codes < len(self.levels[j])
            places[:, j] += codes * has_indicator
        X = scipy.sparse.csr_array((values.ravel(), places.ravel(), width * np.arange(n + 1)), (n, len(source)))
        return dense_if_narrow(X, width)

    def _codes(self, column: Any, j: int) -> np.ndarray:
        name = self.columns[j]
        with curable("fit with prepare=True to allow that"):
            labels, codes = read_labels(next(labelled_columns(column, every=True))[1], f"X[{name!r}]")
        with curable("fit with prepare=True to predict it as the average level"):
            return self.known(j).places(labels, f"column {name!r} of X has the level")[codes]

    def spread(self, value: Any, name: str) -> Any:
        """Return one value for each column of X, from those for the frame's.

        By name, a level may have one of its own.
        """
        labels = labels_of(value)
        if labels is not None:
            given = set(map(str, labels))
            wanted = zip(self.names, self.columns[self.source], strict=True)
            keys = [own if own in given else shared for own, shared in wanted]
            if given & set(keys) or not all(isinstance(label, int | np.integer) for label in labels):
                place = {key: i for i, key in enumerate(dict.fromkeys(keys))}
                return by_name(value, list(place), name)[[place[key] for key in keys]]
        if value is None or np.shape(value)[:1] != self.columns.shape:
            return value
        return np.asarray(value)[self.source]

    def spread_fields(self, module: AnyModule, *fields: str) -> AnyModule:
        """Apply `spread` to those fields of a penalty or a box."""
        for field in fields:
            values = getattr(module, field, None)
            labels = module._labels.get(field)
            if values is not None and np.ndim(values):
                counted = labels is None or labels == list(range(len(labels)))
                places = np.arange(len(values)) if counted else dict(zip(labels or (), range(len(values)), strict=True))
                module = module.replace(**{field: np.asarray(values)[self.spread(places, field)]})
        return module

    def _record(self) -> tuple[str, dict[str, Any]]:
        found = {field.name: getattr(self, field.name) for field in fields(self)}
        for name in "levels", "absent", "counts":
            found[name] = found[name] and tuple(map(found[name].get, range(len(self.columns))))
        return "encoding", found


def dense_if_narrow(X: HostMatrix, n_given: int) -> HostMatrix:
    """Return the sparse matrix of so many given columns, as an array unless their indicators make it far wider."""
    return X.toarray() if X.shape[1] <= max(_DENSE_UP_TO, _DENSE_GROWTH * n_given) else X


def is_identifier(n_values: int, n_rows: int) -> bool:
    return n_rows >= _LEAST_ROWS and n_values > _MOST_LEVELS * n_rows


def _levels(values: np.ndarray, name: str, declared: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the levels and each row's, or `None` for a column of numbers. One that is `declared` has levels."""
    if not declared:
        words = [value for value in values.tolist() if isinstance(value, str)]
        if not any(map(_is_word, set(words))):
            return None
        _refuse_numbers(values, name)
    with curable("prepare=True makes a level of missing values"):
        levels, codes = read_labels(values, f"X[{name!r}]")
    if is_identifier(len(levels), len(values)):
        raise ValueError(
            f"column {name!r} of X looks like an identifier: it has {len(levels)} different values in {len(values)} "
            "rows. Drop it, or convert it to numbers if it holds such. prepare=True leaves identifiers out, and reads "
            "dates"
        )
    return levels, codes


def _absent(declared: list[Any], levels: np.ndarray) -> np.ndarray:
    known = KnownLabels(levels)
    return np.fromiter((level for level in declared if not known.candidates(level)), object)


def _is_word(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return True
    return False


def _refuse_numbers(values: np.ndarray, name: str) -> None:
    cells = values.tolist()
    numeric = {cell: looks_like_number(str(cell)) for cell in set(cells)}
    distinct = sum(numeric.values())
    rows = sum(numeric[cell] for cell in cells)
    if distinct > 1 and (2 * distinct > len(numeric) or 2 * rows > len(cells)):
        strays = [i for i, cell in enumerate(cells) if isinstance(cell, str) and _is_word(cell)]
        i = min(strays, key=lambda i: numeric[cells[i]])
        raise ValueError(
            f"X must hold real numbers, but row {i} of column {name!r} is {cells[i]!r}, among what look like numbers. "
            "Mend it, or make the column categorical if its values are levels"
            + (". prepare=True takes it as missing" if marks_a_gap(cells[i]) else "")
        )

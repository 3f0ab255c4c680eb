"""The encoding of a whole table under `prepare=`."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse

from ....arguments.alignment import labels_of
from ....arguments.containers import column_names, columns_named, values_of
from ....arguments.labels import first_few
from ....arguments.notices import warn
from ....tracing.types import ArrayInput, HostMatrix
from ..categories import Encoding, Levels, dense_if_narrow
from .raw import names_of, raw_columns
from .recipes import Applied, Recipe
from .settings import Preparation


def changes(notes: Iterable[tuple[str, str]]) -> list[str]:
    """Return an indented line for each column that was not taken as it is, given the names with their notes."""
    return [f"  {name}: {note}" for name, note in notes if note != "numbers"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Prepared(Encoding):
    """Its `columns` are those that are kept. New rows need no others.

    Attributes:
        recipes: One for each column that was given.
        marks: The texts that mark a missing value.
        has_names: Whether the table had names. If not, new rows are matched by position.
        n_left_out: The number of rows that had no target.
    """

    recipes: tuple[Recipe, ...]
    marks: tuple[str, ...]
    refuses_unseen: bool
    has_names: bool
    n_left_out: int

    takes_raw_rows = True

    @classmethod
    def learn(cls, X: Any, rows: np.ndarray, how: Preparation, n_left_out: int) -> tuple[Self, HostMatrix]:
        """Return what is learnt from the `rows` of this mask, and the matrix of all rows."""
        names = names_of(X)
        for option in "categorical", "keep", "drop":
            for name in set(getattr(how, option)) - set(names):
                raise ValueError(f"Preparation's {option} names {name!r}, but the columns are {first_few(names)}")
        recipes = []
        blocks = []
        for raw in raw_columns(X, names, how.missing):
            recipes.append(Recipe.of(raw, rows, how))
            if recipes[-1].holds != "left out":
                blocks.append(recipes[-1].apply(raw))
        if not blocks:
            notes = first_few([f"{recipe.name}: {recipe.note}" for recipe in recipes])
            raise ValueError(f"no column of X is left after preparation: {notes}")
        kept = np.array([recipe.name for recipe in recipes if recipe.holds != "left out"], object)
        new = cls(
            kept, {}, recipes=tuple(recipes), marks=tuple(how.missing), refuses_unseen=how.unseen == "error",
            has_names=column_names(X) is not None, n_left_out=n_left_out,
        )  # fmt: skip
        return new, _joined(blocks)

    @property
    def kept(self) -> list[Recipe]:
        return [recipe for recipe in self.recipes if recipe.holds != "left out"]

    @property
    def places(self) -> np.ndarray:
        return np.flatnonzero([recipe.holds != "left out" for recipe in self.recipes])

    @property
    def source(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.columns)), [len(recipe.names) for recipe in self.kept])

    @property
    def names(self) -> np.ndarray:
        return np.array([name for recipe in self.kept for name in recipe.names], object)

    @property
    def gap_names(self) -> list[str]:
        return [recipe.names[1] for recipe in self.kept if recipe.has_gaps]

    @property
    def notes(self) -> dict[str, str]:
        return {recipe.name: recipe.note for recipe in self.recipes}

    def summary(self) -> str:
        """Return a line for each column that was not taken as it is."""
        lines = [f"{len(self.recipes)} columns were prepared as {len(self.source)} features"]
        if self.n_left_out:
            lines[0] += f"; {left_out(self.n_left_out)}"
        return "\n".join(lines + changes((recipe.name, recipe.note) for recipe in self.recipes))

    def categories(self) -> dict[int, Levels]:
        kept = enumerate(self.kept)
        return {j: Levels(list(recipe.levels), list(recipe.counts)) for j, recipe in kept if recipe.holds == "levels"}

    def matrix(self, X: ArrayInput) -> HostMatrix:
        """Return the matrix of new rows. One warning counts all that the fit has not seen."""
        given = column_names(X)
        if given is not None and (self.has_names or set(self.columns) <= set(given)):
            is_as_given = list(given) == [recipe.name for recipe in self.recipes]
            X, names = (X, list(given)) if is_as_given else (columns_named(X, self.columns), list(self.columns))
        else:
            names = [recipe.name for recipe in self.recipes]
            if len(names_of(X)) != len(names):
                raise ValueError(f"X has {len(names_of(X))} columns, but the fit was given {len(names)}")
        places = set(self.places.tolist()) if len(names) > len(self.columns) else None
        pairs = zip(self.kept, raw_columns(X, names, self.marks, places), strict=True)
        applied = [recipe.apply(raw) for recipe, raw in pairs]
        self._tell_of_unseen(applied)
        return _joined(applied)

    def _tell_of_unseen(self, applied: list[Applied]) -> None:
        new = [(name, each) for name, each in zip(self.columns, applied, strict=True) if each.n_unseen]
        levels = [(name, each) for name, each in new if each.unseen]
        gaps = [(name, each) for name, each in new if not each.unseen]
        if levels and self.refuses_unseen:
            name, each = levels[0]
            raise ValueError(f"column {name!r} of X has the level {each.unseen[0]!r}, which the fit has not seen")

        def listed(found: list[tuple[str, Applied]], what: str) -> str:
            total = sum(each.n_unseen for _, each in found)
            columns = (
                f"{name} {each.n_unseen}" + (f" ({first_few(each.unseen)})" if each.unseen else "")
                for name, each in found
            )
            return f"{total} {'cell' if total == 1 else 'cells'} with {what}: {', '.join(columns)}"

        parts = [listed(levels, "an unseen level, predicted as the pool or else the average level")] if levels else []
        parts += [listed(gaps, "a missing number, imputed without an indicator")] if gaps else []
        if parts:
            warn("; and ".join(parts))

    def spread(self, value: Any, name: str) -> Any:
        """The values may also be for the columns that have been left out."""
        labels = labels_of(value)
        gone = set(self.notes) - set(self.columns)
        if labels is not None and gone & set(map(str, labels)):
            values = list(value.values()) if isinstance(value, dict) else values_of(value, name)
            value = {label: each for label, each in zip(labels, values, strict=True) if str(label) not in gone}
        elif value is not None and not isinstance(value, dict) and np.shape(value)[:1] == (len(self.recipes),):
            counts = labels is None or labels == list(range(len(labels)))
            value = np.asarray(value)[self.places] if counts else value
        return super().spread(value, name)

    def _record(self) -> tuple[str, dict[str, Any]]:
        names = "columns", "recipes", "marks", "refuses_unseen", "has_names", "n_left_out"
        return "prepared", {name: getattr(self, name) for name in names}


def left_out(count: int) -> str:
    return f"{count} {'row' if count == 1 else 'rows'} without a target {'was' if count == 1 else 'were'} left out"


def _joined(applied: list[Applied]) -> HostMatrix:
    """Return the blocks side by side. They are in float32 if all their numbers are."""
    blocks = [each.block for each in applied]
    dense = [block for block in blocks if not scipy.sparse.issparse(block)]
    dtype = np.result_type(*{block.dtype for block in dense}) if dense else float
    if len(dense) == len(blocks):
        return np.hstack(blocks)
    X = scipy.sparse.csr_array(scipy.sparse.hstack(list(map(scipy.sparse.coo_array, blocks)), dtype=dtype))
    return dense_if_narrow(X, len(blocks))

"""One model as a table of its coefficients."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from ...arguments.containers import pandas
from ...arguments.labels import first_few, level_key, level_text
from ...tracing.types import Floats
from ..table.categories import Encoding, Levels

Reference: TypeAlias = bool | Mapping[Any, Any]


class Coefficients(NamedTuple):
    """A row for each feature and a first one for the intercept, with a column for each output.

    Attributes:
        is_level: Which rows are read against a reference. They are listed even if they are 0.
        rows: The training rows of each of those, as far as they are known.
    """

    names: list[str]
    values: Floats
    is_level: np.ndarray
    rows: Floats

    @classmethod
    def of(cls, names: list[str], coef: Floats, intercept: Floats) -> Self:
        values = np.vstack([np.ravel(intercept), coef.reshape(len(names), -1)]).astype(float)
        return cls(["intercept", *names], values, np.zeros(len(values), bool), np.full(len(values), np.nan))

    def against(self, reference: Reference, encoding: Encoding | None, has_intercept: bool) -> "Coefficients":
        """Return the same model with the levels of each category less a reference, which the intercept takes up."""
        categories = {} if encoding is None else encoding.categories()
        places = reference_places(reference if isinstance(reference, Mapping) else {}, encoding)
        source = np.arange(len(self.names) - 1) if encoding is None else encoding.source
        intercept = self.values[:1].copy()
        parts = [self._take(np.zeros(1, int))._replace(values=intercept)]
        for j in range(source[-1] + 1):
            part = self._take(1 + np.flatnonzero(source == j))
            if encoding is not None and j in categories:
                name = encoding.columns[j]
                levels = categories[j]
                values = np.pad(part.values, ((len(levels.labels) - len(part.values), 0), (0, 0)))
                base = values[places[j]]
                intercept += base if has_intercept else 0
                rows = np.array(levels.counts, float) if levels.counts else np.full(len(values), np.nan)
                is_used = np.full(len(values), np.any(values != base))
                part = Coefficients([f"{name}={label}" for label in levels.labels], values - base, is_used, rows)
            parts.append(part)
        names, *arrays = zip(*parts, strict=True)
        return Coefficients([name for some in names for name in some], *map(np.concatenate, arrays))

    def _take(self, places: np.ndarray) -> "Coefficients":
        return Coefficients(
            [self.names[i] for i in places], self.values[places], self.is_level[places], self.rows[places]
        )

    def listed(self, outputs: Any, intercept: bool) -> tuple[list[str], Floats, Floats]:
        """Return the name, the coefficient and the rows of each line. With `outputs`, a name ends with its own."""
        shown = (self.values != 0) | self.is_level[:, None]
        shown[0] = intercept
        features, columns = np.nonzero(shown)
        names = [
            self.names[i] + ("" if outputs is None else f":{outputs[c]}")
            for i, c in zip(features, columns, strict=True)
        ]
        return names, self.values[shown], self.rows[features]

    def frame(self, outputs: Any, intercept: bool, with_ratios: bool, with_rows: bool) -> Any:
        names, values, rows = self.listed(outputs, intercept)
        columns: dict[str, Any] = {"coefficient": values}
        if with_ratios:
            columns["ratio"] = ratios(values)
        if with_rows:
            columns["rows"] = pandas().array(rows, "Int64")
        return pandas().DataFrame(columns, pandas().Index(names, dtype=object, name="name"))


def ratios(values: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.exp(values)


def reference_places(reference: Mapping[Any, Any], encoding: Encoding | None) -> dict[int, int]:
    """Return the place of the reference among the levels of each column that has such."""
    categories = {} if encoding is None else encoding.categories()
    chosen = {str(name): level for name, level in reference.items()}
    names = {j: encoding.columns[j] for j in categories} if encoding else {}
    for name in set(chosen) - set(names.values()):
        known = first_few(list(names.values())) or "none"
        raise ValueError(f"reference names {name!r}, but the columns with levels are {known}")
    widths = np.bincount(encoding.source) if encoding else np.zeros(0, int)
    return {j: _place_of(chosen.get(name), name, categories[j], widths[j]) for j, name in names.items()}


def _place_of(level: Any, name: str, levels: Levels, n_indicators: int) -> int:
    """Return the place of the reference. By default it is the one without an indicator, or else the commonest."""
    if level is None:
        return int(np.argmax(levels.counts)) if levels.counts and n_indicators == len(levels.labels) else 0
    keys = [level_key(level_text(label)) for label in levels.labels]
    if level in levels.labels:
        return levels.labels.index(level)
    if level_key(level_text(level)) not in keys:
        raise ValueError(f"column {name!r} has no level {level!r}; its levels are {first_few(levels.labels)}")
    return keys.index(level_key(level_text(level)))

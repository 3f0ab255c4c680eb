"""Which columns of the matrix `intervals` was asked for, and which levels serve as references."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...arguments.labels import first_few
from ..results.coefficients import reference_places
from ..results.text import names_or_places
from ..table.inputs import Inputs


def with_references(inputs: Inputs, reference: Mapping[Any, Any] | None) -> tuple[Inputs, dict[str, Any]]:
    """Return the inputs with a reference level of each category left out, and those levels."""
    data = inputs.data
    if not (reference is None or isinstance(reference, Mapping)):
        raise TypeError(f"reference must be a mapping from columns to levels, not {reference!r}")
    places = reference_places(reference or {}, data.encoding)
    if data.encoding is None or not places:
        return inputs, {}
    if not data.centres:
        raise ValueError("a categorical column is reported against a reference level, which needs fit_intercept=True")
    categories = data.encoding.categories()
    excluded = inputs.options.excluded.copy()
    for j, place in places.items():
        indicators = np.flatnonzero(data.encoding.source == j)
        if len(indicators) == len(categories[j].labels):
            excluded[indicators[place]] = True
    levels = {data.encoding.columns[j]: categories[j].labels[place] for j, place in places.items()}
    return inputs.with_options(excluded=excluded), levels


def read_columns(columns: Any, inputs: Inputs) -> np.ndarray:
    """Return the columns of the matrix that the names or places stand for, in their order."""
    data = inputs.data
    is_open = ~inputs.options.excluded
    if columns is None:
        return np.flatnonzero(is_open)
    names = names_or_places(data.names, len(is_open))
    encoding = data.encoding
    given = names if encoding is None else list(encoding.notes or encoding.columns)
    source = np.arange(len(names)) if encoding is None else encoding.places[encoding.source]
    found = []
    for key in _keys(columns, given):
        name = key if isinstance(key, str) else given[key]
        if isinstance(key, str) and max(given.count(name), names.count(name)) > 1:
            raise ValueError(f"columns names {name!r}, but X has several columns of that name; give its place")
        if name not in given and name not in names:
            raise ValueError(f"columns names {name!r}, but X has {first_few(given)}")
        if name in given:
            members = np.flatnonzero(source == (given.index(name) if isinstance(key, str) else key % len(given)))
            if len(members) and names[members[0]] == name:  # A number is asked for without its indicator of gaps.
                members = members[:1]
        else:
            members = np.array([names.index(name)])
        if not len(members) and encoding is not None:
            raise ValueError(f"columns names {name!r}, which was {(encoding.notes or {})[name]}")
        if not is_open[members].any():
            raise ValueError(f"columns names {name!r}, which is a reference level or has an infinite penalty_factor")
        found.append(members[is_open[members]])
    return np.concatenate(found)


def _keys(columns: Any, given: list[str]) -> list[Any]:
    keys = list(columns) if np.iterable(columns) and not isinstance(columns, str) else [columns]
    keys = [key.item() if getattr(key, "shape", None) == () else key for key in keys]
    if len(keys) == len(given) and all(isinstance(key, bool) for key in keys):
        keys = np.flatnonzero(keys).tolist()
    if not keys:
        raise ValueError("columns is empty; leave it out to get every column")
    for key in keys:
        if isinstance(key, bool) or not isinstance(key, int | str):
            raise TypeError(f"columns takes names, places or a mask of all columns, but holds {key!r}")
        if isinstance(key, int) and not -len(given) <= key < len(given):
            raise ValueError(f"columns holds the place {key}, but X has {len(given)} columns")
        if isinstance(key, int) and str(key) in given and given[key] != str(key):
            raise ValueError(f"columns holds {key}, which is one column's name and another's place; give names as text")
    return keys

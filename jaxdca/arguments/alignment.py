"""Arguments that carry labels are matched by them, never silently by position."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from ..tracing.types import Module
from .containers import index_of, values_of
from .notices import warn

AnyModule = TypeVar("AnyModule", bound=Module)


def in_row_order(**arguments: Any) -> list[Any]:
    """Return the per-row arguments, with those that have the first index's labels in another order put in its order.

    Indexes that hold other labels, as after a lag or `reset_index` on a subset, are taken by position.
    """
    indices = {name: index_of(value) for name, value in arguments.items()}
    indexed = {name: index for name, index in indices.items() if index is not None}
    first, wanted = next(iter(indexed.items()), ("", None))
    for name, index in indexed.items():
        if wanted is None or len(index) != len(wanted) or index.equals(wanted) or set(index) != set(wanted):
            continue
        # An index that only counts may hold labels, or may have been reset since the rows were shuffled.
        if not (index.is_unique and wanted.is_unique) or list(range(len(index))) in (list(index), list(wanted)):
            raise ValueError(
                f"{name} has the same index as {first} in another order, so it is unclear which rows belong together; "
                f"pass {name}.loc[{first}.index] to match them by label, or {name}.to_numpy() to go by position"
            )
        arguments[name] = arguments[name].iloc[index.get_indexer(wanted)]
    return list(arguments.values())


def series_labels(value: Any) -> list[Any] | None:
    index = index_of(value)
    return None if index is None else list(index)


def labels_of(value: Any) -> list[Any] | None:
    """Return the index of a series, or the keys of a mapping, as text, since they never just count."""
    return list(map(str, value)) if isinstance(value, Mapping) else series_labels(value)


def order_of(labels: list[Any], names: Sequence[Any] | np.ndarray | None, name: str, items: str) -> np.ndarray:
    """Return the place of each of `names` in `labels`."""
    given = list(map(str, labels))
    as_they_are = np.arange(len(labels))
    wanted = None if names is None else list(map(str, names))
    counts = all(isinstance(label, int | np.integer) for label in labels) and labels == sorted(labels)
    if given == wanted or (counts and set(given) != set(wanted or ())):
        return as_they_are
    if wanted is None:
        warn(
            f"{name} has labels, but {items} have no names, so its values were taken in order; use a data frame for "
            f"X, or pass {name} as an array"
        )
        return as_they_are
    place = {label: i for i, label in enumerate(given)}
    known = set(wanted)
    faults = [f"it lacks {other!r}" for other in wanted if other not in place][:1]
    faults += [f"{label!r} is not among them" for label in given if label not in known][:1]
    if len(place) < len(given) or len(known) < len(wanted):
        faults.append("some names occur twice")
    if labels == list(range(len(labels))):
        faults.append("its index may be labels or may only count")
    if faults:
        raise ValueError(
            f"the labels of {name} must be the names of {items}, but {' and '.join(faults)}; mend the labels, or "
            "pass an array to go by position"
        )
    return np.array([place[other] for other in wanted], int)


def by_name(value: Any, names: Sequence[Any] | np.ndarray | None, name: str, items: str = "the columns of X") -> Any:
    """Return a series or mapping as an array in the order of `names`. Anything else is returned as it is."""
    labels = labels_of(value)
    if labels is None:
        return value
    is_mapping = isinstance(value, Mapping)
    if is_mapping and names is None:
        raise ValueError(f"{name} is a mapping, but {items} have no names; use a data frame for X, or pass an array")
    return values_of(list(value.values()) if is_mapping else value, name)[order_of(labels, names, name, items)]


def keep_labels(module: Module, **labels: list[Any] | None) -> None:
    """Remember the labels that the fields of `module` came with, until the names of the columns are known."""
    found = {field: each for field, each in labels.items() if each is not None}
    if found:
        module._set(_labels=module._labels | found)


def in_column_order(module: AnyModule, names: np.ndarray | None, items: str = "the columns of X") -> AnyModule:
    """Return `module`, with the fields whose labels it kept in the order of `names`."""
    for field, labels in module._labels.items():
        module = module.replace(**{field: getattr(module, field)[order_of(labels, names, field, items)]})
    return module

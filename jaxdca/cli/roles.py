"""From a table's columns to the arguments of a fit."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments.containers import pandas
from .cells import Cells
from .dataset import Dataset, Roles
from .oddities import odd_levels, total_rows
from .tables import Table, read_cells


def read_table(text: str, roles: Roles, decimal: str | None, notes: list[str]) -> Dataset:
    """What is passed over is added to `notes`."""
    table = read_cells(text, roles.targets[0], roles.classes, notes)
    prepares = roles.missing is not None
    table = table.with_every_name() if prepares and "" not in roles.drop else table
    targets, event = _targets(table, roles)
    per_row = {keyword: table.column(name) for keyword, name in roles.per_row.items()}
    strata = table.columns(*roles.strata)
    taken = targets + list(per_row.values()) + strata
    if len(set(taken)) < len(taken):
        raise ValueError(f"column {table.cells.names[max(taken, key=taken.count)]!r} is named for two purposes")
    groups = [] if roles.groups is None else [table.column(roles.groups)]
    features = _features(table, taken + groups, roles.drop)
    categorical = set(table.columns(*roles.categorical)) & set(features)
    cells, no_target = _with_stand_ins(table, targets, taken + groups, roles.missing)

    # Each column is read as labels, as events, as text that is yet to be prepared, or else as numbers.
    words = {j: replace(cells.only([j]), hints=False).levels() for j in strata}
    words |= {} if prepares else {j: cells.only([j]).levels() for j in features if j in categorical}
    labels = cells.only(targets).labels() if roles.classes and len(targets) == 1 else None
    words |= {} if labels is None else {targets[0]: labels}
    for j, levels in words.items():
        notes += odd_levels(cells.only([j]), levels)
    events = None if roles.lists_targets else cells.only(targets[-1:]).events(event)
    values = words | ({} if events is None else {targets[-1]: events})
    for j in features:
        if roles.missing is not None and (j in categorical or not cells.only([j]).holds_numbers(roles.missing)):
            values[j] = cells.text[:, j]
        elif not prepares and j not in values:
            cells.only([j]).refuse_text()
    numeric = [j for j in features + taken if j not in values]
    numbers = _numbers(cells.only(numeric), decimal, table.delimiter, roles.missing)
    notes += total_rows(cells.lines, np.nan_to_num(numbers))
    values |= dict(zip(numeric, numbers.T, strict=True))
    if no_target.any():
        values[targets[0]] = np.where(no_target, None if labels is not None else np.nan, values[targets[0]])  # type: ignore[arg-type]

    def frame(places: list[int]) -> Any:
        return pandas().DataFrame(
            {cells.names[j]: pandas().Categorical(values[j]) if j in words else values[j] for j in places}
        )

    X = frame(features) if categorical or prepares or roles.needs_frame else numbers[:, : len(features)]
    y = values[targets[0]] if len(targets) == 1 else frame(targets)
    given: dict[str, Any] = {keyword: values[j] for keyword, j in per_row.items()}
    if strata:
        given["strata"] = words[strata[0]] if len(strata) == 1 else frame(strata)
    if roles.unpenalised:
        given["penalty_factor"] = dict.fromkeys(_feature_names(table, roles.unpenalised, features), 0.0)
    labelled = _group_labels(replace(cells.only(groups), hints=False).levels()) if groups else None
    named = tuple(cells.names[j] for j in sorted(categorical))
    return Dataset(X, y, np.array(cells.only(features).names, object), labelled, named, given)


def _targets(table: Table, roles: Roles) -> tuple[list[int], str | None]:
    """Return their columns, and any value that marks an event."""
    if roles.lists_targets:
        return table.columns(*roles.targets), None
    *times, event = roles.targets
    name, equals, value = event.rpartition("=")
    if event in table.cells.names or not equals:
        return list(map(table.column, roles.targets)), None
    return list(map(table.column, [*times, name])), value.strip()


def _with_stand_ins(
    table: Table, targets: list[int], others: list[int], missing: frozenset[str] | None
) -> tuple[Cells, np.ndarray]:
    """Return the cells, and which rows have no target. In the `others` columns, those have a complete row's cells."""
    cells = table.cells
    no_target = cells.only(targets).among(missing or ()).any(axis=1)
    if no_target.all():
        raise ValueError(f"column {cells.names[targets[0]]!r} has no row with a target")
    text = cells.text.copy() if no_target.any() else cells.text
    text[np.ix_(no_target, others)] = text[np.argmin(no_target), others]
    return replace(cells, text=text, hints=missing is None), no_target


def _numbers(cells: Cells, decimal: str | None, delimiter: str, missing: frozenset[str] | None) -> np.ndarray:
    if not cells.names:
        return np.zeros((0, 0))
    return cells.numbers(decimal, delimiter) if missing is None else cells.numbers_or_gaps(decimal, delimiter, missing)


def _feature_names(table: Table, names: list[str], features: list[int]) -> list[str]:
    places = table.columns(*names)
    for j in set(places) - set(features):
        raise ValueError(f"column {table.cells.names[j]!r} is to be unpenalised, but is not a feature")
    return [table.cells.names[j] for j in places]


def _group_labels(words: np.ndarray) -> np.ndarray:
    """Return whole numbers as such, since the folds follow the labels' order and are to be the same as in Python."""
    are_whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", word) for word in set(words.tolist()))
    return words.astype(np.int64) if are_whole else words


def _features(table: Table, taken: list[int], drop: list[str]) -> list[int]:
    names = table.cells.names
    seen = set[str]()
    left_out = {j for j, name in enumerate(names) if not name and ("" in drop or not table.cells.text[:, j].any())}
    left_out |= {*taken, *table.columns(*filter(None, drop))}
    features = [j for j in range(len(names)) if j not in left_out]
    if not features:
        raise ValueError("no column is left to serve as a feature")
    for j in features:
        if not names[j]:
            raise ValueError(
                f"line {table.header_line}: column {j + 1} has no name. Name it, or leave it out with --drop '', or "
                "give --prepare"
            )
        if names[j] in seen:
            table.column(names[j])
        seen.add(names[j])
    return features

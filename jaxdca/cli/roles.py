"""From a table's columns to the arguments of a fit."""

from typing import Any

import numpy as np

from ..arguments.containers import pandas
from .dataset import Dataset, Roles
from .oddities import odd_levels, total_rows
from .output import quoted
from .tables import Table, read_cells


def read_table(text: str, roles: Roles, decimal: str | None, notes: list[str]) -> Dataset:
    """What is passed over is added to `notes`."""
    table = read_cells(text, roles.targets[0], roles.classes, notes)
    cells = table.cells
    targets = table.columns(*roles.targets) if roles.lists_targets else list(map(table.column, roles.targets))
    per_row = {keyword: table.column(name) for keyword, name in roles.per_row.items()}
    strata = table.columns(*roles.strata)
    taken = targets + list(per_row.values()) + strata
    if len(set(taken)) < len(taken):
        raise ValueError(f"column {cells.names[max(taken, key=taken.count)]!r} is named for two purposes")
    features = _features(table, taken, roles.drop)
    categorical = set(table.columns(*roles.categorical))

    words = {j: cells.only([j]).levels() for j in [j for j in features if j in categorical] + strata}
    labels = cells.only(targets).labels() if roles.classes and len(targets) == 1 else None
    if labels is not None:
        words[targets[0]] = labels
    for j, levels in words.items():
        notes += odd_levels(cells.only([j]), levels)
    for j in features:
        if j not in words:
            cells.only([j]).refuse_text()
    numeric = [j for j in features + taken if j not in words]
    numbers = cells.only(numeric).numbers(decimal, table.delimiter) if numeric else np.zeros((0, 0))
    notes += total_rows(cells.lines, numbers)
    values = dict(zip(numeric, numbers.T, strict=True)) | words

    def frame(places: list[int]) -> Any:
        return pandas().DataFrame(
            {cells.names[j]: pandas().Categorical(values[j]) if j in words else values[j] for j in places}
        )

    X = frame(features) if categorical & set(features) else numbers[:, : len(features)]
    y = values[targets[0]] if len(targets) == 1 else frame(targets)
    names = np.array(cells.only(features).names, object)
    given = {keyword: values[j] for keyword, j in per_row.items()}
    if strata:
        given["strata"] = _combined([words[j] for j in strata])
    return Dataset(X, y, names, per_row=given)


def _combined(columns: list[np.ndarray]) -> np.ndarray:
    """Return one label for each row: its labels in the several columns, as a line of CSV."""
    if len(columns) == 1:
        return columns[0]
    return np.array([",".join(map(quoted, row)) for row in zip(*columns, strict=True)])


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
                f"line {table.header_line}: column {j + 1} has no name. Name it, or leave it out with --drop ''"
            )
        if names[j] in seen:
            table.column(names[j])
        seen.add(names[j])
    return features

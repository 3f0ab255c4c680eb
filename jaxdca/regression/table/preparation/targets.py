"""Rows without a target. They get the weight 0, so that the other rows keep their places in folds and results."""

from collections.abc import Collection
from typing import Any

import numpy as np

from ....arguments.containers import at_rows, cells_of, is_null


def without_target(y: Any, marks: Collection[str] = ()) -> np.ndarray:
    """Return which rows lack any part of their target."""
    cells = np.atleast_1d(cells_of(y, "y"))
    if cells.dtype.names:
        return np.any([without_target(cells[name]) for name in cells.dtype.names], axis=0)
    if cells.dtype.kind in "OUT":
        blanks = {"", *marks}
        found = [cell.strip() in blanks if isinstance(cell, str) else is_null(cell) for cell in cells.ravel().tolist()]
        gaps = np.array(found, bool).reshape(cells.shape)
    else:
        gaps = cells != cells
    return gaps.any(axis=tuple(range(1, gaps.ndim)))


def filled(value: Any, gaps: np.ndarray) -> Any:
    """Return an argument that has an entry for each row, with that of a complete row in the `gaps`."""
    if gaps.all():
        raise ValueError("no row has a target: y is missing throughout")
    if value is None or np.shape(value)[:1] != gaps.shape:
        return value
    return at_rows(value, np.where(gaps, np.argmin(gaps), np.arange(len(gaps))))

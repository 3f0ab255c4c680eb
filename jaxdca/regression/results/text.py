"""Names and tables, as results print them."""

import numpy as np


def names_or_places(names: np.ndarray | None, count: int) -> list[str]:
    return [f"x{j}" for j in range(count)] if names is None else list(names)


def with_column(lines: list[str], cells: list[str]) -> list[str]:
    left = max(map(len, lines))
    right = max(map(len, cells))
    return [f"{line:<{left}}  {cell:>{right}}" for line, cell in zip(lines, cells, strict=True)]


def spaced(length: int, count: int | None) -> np.ndarray:
    """Return so many indices from the first to the last, or all."""
    return np.unique(np.linspace(0, length - 1, min(count or length, length)).round().astype(int))

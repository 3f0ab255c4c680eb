"""CSV and TSV tables as people save them: finding the delimiter, the header and the target."""

import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arguments.containers import pandas
from .cells import Cells, is_number

_DELIMITERS = "\t;,|"
_OPEN_QUOTE = (
    'line {}: a cell opens a quote (") and does not close it, which would swallow the rows below; close or remove it'
)


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Return the rows that are not blank, each with its first line. pandas's reader would lose the line numbers."""
    lines = [*io.StringIO(text.removesuffix("\n") + "\n"), "\n"]
    done = 0  # An open quote swallows that last line.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            first = done + 1
            done = reader.line_num
            if done > first and (done == len(lines) or _swallows_rows(lines[first - 1 : done], delimiter)):
                raise ValueError(_OPEN_QUOTE.format(first))
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield first, cells
    except csv.Error as error:
        reason = _OPEN_QUOTE.format(done + 1) if reader.line_num > done + 1 else f"line {done + 1}: {error}"
        raise ValueError(reason) from error


def _swallows_rows(lines: list[str], delimiter: str) -> bool:
    """Return whether the lines of one row are rows themselves, joined by a stray quote, and not the lines of a long
    text.
    """
    tight = [line.replace(f'" {delimiter}', f'"{delimiter}').rstrip(" \n") + "\n" for line in lines]
    try:
        list(csv.reader(tight, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:  # The quote that ends the cell was meant to open another.
        return True
    # A text's first line has the cells before it, and its last those after. Only rows have numbers at the same places.
    first, last = ({j for j, cell in enumerate(lines[i].split(delimiter)) if is_number(cell.strip())} for i in (0, -1))
    return bool(first & last) and len({line.count(delimiter) for line in lines if line.strip()}) == 1


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _is_data(cells: list[str], above: list[list[str]], target: str) -> bool:
    """Return whether a row only has the target's name as a label: it holds numbers, under a row
    that names its columns.
    """
    numbers = sum(map(is_number, cells))
    place = list(map(_key, cells)).index(_key(target))
    for names in above if numbers else ():
        missing = len(cells) - len(names)  # R leaves out the name of its column of row names
        if missing in (0, 1) and place >= missing and _key(names[place - missing]) == _key(target):
            return True
    return False


def _find_header(text: str, target: str, alone: bool) -> tuple[str, int]:
    """Return the delimiter and the line of the header: the row that names the target among most other columns."""
    found = []
    widest = list[str]()
    faults = []
    for delimiter in _DELIMITERS:
        rows = list[tuple[int, list[str]]]()
        above = list[list[str]]()
        try:
            rows.extend(itertools.islice(_rows(text, delimiter), 50))
        except ValueError as error:  # It may fail only under this delimiter, as when a wide line is one oversized cell.
            faults.append(error)
        for line, cells in rows:
            names = [cell for cell in cells if cell]
            if (alone or len(names) > 1) and _key(target) in map(_key, names) and not _is_data(cells, above, target):
                found.append((-len(names), line, delimiter))
            if len(names) > len(widest) and not any(map(is_number, names)):
                widest = names
            above.append(cells)
    if not found and len(faults) == len(_DELIMITERS):
        raise faults[-1]
    if not found:
        known = f"; the columns are {', '.join(widest[:20])}" if len(widest) > 1 else "; the table needs a header row"
        raise ValueError(f"no column is named {target!r}{known}")
    return min(found)[2], min(found)[1]


def _is_label(target: str, header: list[str], column: np.ndarray) -> bool:
    """Return whether the supposed header is a row of data. Numbers as names run upwards, as 0, 1, 2 or years do."""
    numbers = [cell for cell in header if is_number(cell)]
    whole = [int(cell) for cell in numbers if cell.isdigit()]
    counts = len(whole) == len(numbers) > 1 and whole == sorted(set(whole))
    return 2 * len(numbers) >= len(header) - 1 and not counts and _key(target) in map(_key, column)


def _matches(names: list[str], wanted: str) -> list[int]:
    """Return the places of a name. Letter case and spacing count only if some column has exactly that spelling."""
    exact = [j for j, name in enumerate(names) if name == wanted.strip()]
    return exact or [j for j, name in enumerate(names) if _key(name) == _key(wanted)]


def as_spelled(names: list[str], wanted: str) -> str:
    """Return the one of `names` that is meant, or else the `wanted` name itself."""
    matches = _matches(names, wanted)
    return names[matches[0]] if len(matches) == 1 else wanted.strip()


def listed_names(lists: Iterable[str], names: list[str]) -> list[str]:
    """Return the names in the values of a flag, each of which is one name or several with commas."""
    known = set(map(_key, names))
    return [name for each in lists for name in ([each] if _key(each) in known else each.split(","))]


def _column(names: list[str], wanted: str, line: int) -> int:
    matches = _matches(names, wanted)
    if not matches:
        hint = "; this flag takes one column, not a list" if "," in wanted else ""
        raise ValueError(f"line {line}: no column is named {wanted!r}{hint}")
    if len(matches) > 1:
        raise ValueError(f"line {line}: columns {matches[0] + 1} and {matches[1] + 1} are both named {wanted!r}")
    return matches[0]


class Table(NamedTuple):
    cells: Cells
    delimiter: str
    header_line: int

    def column(self, name: str) -> int:
        return _column(self.cells.names, name, self.header_line)

    def with_every_name(self) -> "Table":
        """Name each column that has cells but no name, as pandas does. It usually counts the rows."""
        cells = self.cells
        names = [f"Unnamed: {j}" if not name and cells.text[:, j].any() else name for j, name in enumerate(cells.names)]
        return self._replace(cells=replace(cells, names=names))

    def each_column(self, names: list[str]) -> list[int]:
        """Apply `column` to each, quickly enough for a wide table."""
        counts = Counter(self.cells.names)
        place = {name: j for j, name in enumerate(self.cells.names)}
        return [place[name] if counts[name] == 1 else self.column(name) for name in names]

    def columns(self, *lists: str) -> list[int]:
        """Return the distinct columns of these lists, as `listed_names` reads them."""
        return list(dict.fromkeys(map(self.column, listed_names(lists, self.cells.names))))


def read_cells(text: str, target: str, classes: bool, notes: list[str], alone: bool = False) -> Table:
    """The `target` may be a list with commas, and may stand `alone`. What is passed over is added to `notes`."""
    pandas("reading a CSV or TSV table")
    try:
        delimiter, start = _find_header(text, target, alone)
    except ValueError:
        if "," not in target:
            raise
        target = target.split(",")[0]
        delimiter, start = _find_header(text, target, alone)
    rows = list(_rows(text, delimiter))
    above = [row for row in rows if row[0] < start]
    (_, names), *body = [row for row in rows if row[0] >= start]
    for line, cells in above:
        if sum(map(is_number, cells)) > 1 and len(cells) >= len(names):
            raise ValueError(f"line {line} looks like data, but is above the header on line {start}")
        if not re.fullmatch("sep=.?", cells[0]):
            notes.append(f"line {line} is above the header and was skipped: {' '.join(filter(None, cells))[:60]!r}")
    if not body:
        raise ValueError(f"there are no rows below the header on line {start}")
    for line, cells in body:
        if any(cells[len(names) :]):
            raise ValueError(f"line {line} has {len(cells)} cells, but the header on line {start} has {len(names)}")
    text_cells = np.array([(cells + [""] * len(names))[: len(names)] for _, cells in body], dtype=object)
    if classes and _is_label(target, names, text_cells[:, _column(names, target, start)]):
        raise ValueError(f"no column is named {target!r}: line {start} has it only as a label, in a row of data")
    return Table(Cells(text_cells, [line for line, _ in body], names), delimiter, start)

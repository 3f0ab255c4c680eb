"""Writing tables that are safe to open in a spreadsheet, and pictures."""

import contextlib
import io
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..arguments.labels import quoted
from ..regression.files import writing
from .cells import is_number

_INNER_FORMULA = re.compile(r'(?<=[;\t\r\n])(?=[ "]*[=+@-])')


def write_table(path: Path | None, header: list[str], rows: Iterable[Iterable[Any]], words: Iterable[str] = ()) -> None:
    """Write the table to the standard output, if there is no `path`. `words` are the cells of `rows` that hold text."""
    encoding = "utf-8" if all(map(str.isascii, [*header, *words])) else "utf-8-sig"  # Excel needs the mark
    with contextlib.ExitStack() as stack:
        file: Any = sys.stdout
        if path is not None:
            file = stack.enter_context(io.TextIOWrapper(stack.enter_context(writing(path)), encoding, newline=""))
        file.write(_line(map(as_text, header)))
        file.writelines(map(_line, rows))
        file.flush()


def _line(cells: Iterable[Any]) -> str:
    """Return a line of CSV that starts no formula even in a spreadsheet that splits it on semicolons or tabs.

    Such a reader honours the quotes of the first cell only, so in the others an apostrophe has to do.
    """
    texts = (
        quoted(_INNER_FORMULA.sub("'", cell) if j else cell) if isinstance(cell, str) else str(cell)
        for j, cell in enumerate(cells)
    )
    return (",".join(texts) or '""') + "\n"


def as_text(text: str) -> str:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe marks it as text."""
    return "'" + text if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def as_cell(text: str) -> str:
    return text if is_number(text) else as_text(text)


def as_label(label: Any) -> str:
    """A file's `1` is read as 1.0, and goes back as `1`."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def new_figure(path: Path) -> Any:
    """Return a figure that needs no display. Ask for it before the work is done, so that it fails early."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("--plot needs matplotlib: pip install matplotlib") from error
    figure = Figure(figsize=(8, 4.8), layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"cannot tell the format of {path}: end it in .png, .svg or .pdf")
    return figure


def write_figure(path: Path, figure: Any) -> None:
    with writing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)

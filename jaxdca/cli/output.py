"""Writing results: whole or not at all, and safe to open in a spreadsheet."""

import contextlib
import csv
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np


def check_destination(path: Path, others: list[Path | None]) -> None:
    """Refuse, before the work is done, a place that cannot or must not be written."""
    if path.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    if not path.resolve().parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {path.parent} does not exist")
    if any(other is not None and other.resolve() == path.resolve() for other in others):
        raise ValueError(f"will not write {path}: the command already uses that file")


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """Yields a file to write, which takes the place of `path` once it is complete."""
    if path.exists() and not path.is_file():  # a device or a pipe, such as /dev/stdout
        yield path
        return
    path = path.resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        yield draft
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def write_table(path: Path, header: list[str], rows: np.ndarray) -> None:
    # A spreadsheet runs a cell that begins like a formula, unless an apostrophe marks it as text.
    header = ["'" + name if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name for name in header]
    encoding = "utf-8" if all(name.isascii() for name in header) else "utf-8-sig"  # Excel needs the mark
    with _replacing(path) as draft, open(draft, "w", newline="", encoding=encoding) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows((row + 0.0).tolist() for row in rows)


def new_figure(path: Path) -> Any:
    """A figure that needs no display. Asked for before the work is done, so that it fails early."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("--plot needs matplotlib: pip install matplotlib") from error
    figure = Figure(figsize=(8, 4.8), layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"cannot tell the format of {path}: end it in .png, .svg or .pdf")
    return figure


def write_figure(path: Path, figure: Any) -> None:
    with _replacing(path) as draft:
        figure.savefig(draft, format=path.suffix[1:].lower(), dpi=150)

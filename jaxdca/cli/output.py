"""Writing results: whole or not at all, and safe to open in a spreadsheet."""

import contextlib
import csv
import io
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np


def check_destination(path: Path, others: list[Path | None]) -> None:
    """Refuse, before the work is done, a place that cannot or must not be written."""
    if path.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    if not path.resolve().parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {path.parent} does not exist")
    if any(other is not None and other.resolve() == path.resolve() for other in others):
        raise ValueError(f"will not write {path}: the command already uses that file")


def _descriptor(path: Path) -> int | None:
    """The number of the open file that `path` stands for, as /dev/stdout and /dev/fd/3 do."""
    link = path
    for _ in range(40):  # the system's own limit on a chain of links
        if link.name.isdigit() and link.parent.name == "fd" and link.parent.resolve() == Path("/dev/fd").resolve():
            return int(link.name)
        if not link.is_symlink():
            break
        link = link.parent / os.readlink(link)
    for number in 1, 2:  # the file that the shell has opened for us, under its own name
        with contextlib.suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(number)):
                return number
    return None


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete. A stream or device is written to as it is."""
    number = _descriptor(path)
    if number is not None or (path.exists() and not path.is_file()):
        with open(path if number is None else os.dup(number), "wb") as file:
            yield file
        return
    path = path.resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "wb") as file:
            yield file
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def write_table(path: Path, header: list[str], rows: np.ndarray) -> None:
    # A spreadsheet runs a cell that begins like a formula, unless an apostrophe marks it as text.
    header = ["'" + name if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name for name in header]
    encoding = "utf-8" if all(name.isascii() for name in header) else "utf-8-sig"  # Excel needs the mark
    with _writing(path) as raw, io.TextIOWrapper(raw, encoding, newline="") as file:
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
    with _writing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)

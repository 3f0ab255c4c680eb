"""From a file's bytes to its text: compression and encoding, in the one place that reads input."""

import bz2
import codecs
import contextlib
import gzip
import lzma
import zlib
from collections.abc import Iterator
from pathlib import Path

from .formats import is_parquet, parquet_as_text, refuse_other_formats
from .messages import tell

_COMPRESSED = {b"\x1f\x8b": gzip.decompress, b"BZh": bz2.decompress, b"\xfd7zXZ\x00": lzma.decompress}
_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@contextlib.contextmanager
def reading(path: Path, encoding: str | None) -> Iterator[tuple[str, list[str]]]:
    """Yield the text, and a list for notes, which are told at the end. Errors get the file's name."""
    notes: list[str] = []
    try:
        yield read_text(path, encoding, notes), notes
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    finally:
        for note in notes:
            tell(f"note: {note}")


def read_text(path: Path, encoding: str | None, notes: list[str]) -> str:
    """Return the text, with `\\n` for every line ending. What had to be assumed is added to `notes`."""
    data = path.read_bytes()
    for magic, decompress in _COMPRESSED.items():
        if data.startswith(magic):
            try:
                data = decompress(data)
            except (OSError, EOFError, ValueError, lzma.LZMAError, zlib.error) as error:
                raise ValueError(f"the compressed data is damaged or cut short: {error}") from error
    if is_parquet(data):
        return parquet_as_text(data)
    refuse_other_formats(data)
    text = _decode(data, encoding or _marked_encoding(data), notes)
    if "\0" in text:
        raise ValueError("this is not a text file; if it is, name its --encoding")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text.strip():
        raise ValueError("the file is empty")
    return text


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    for start, encoding in (1, "utf-16-le"), (0, "utf-16-be"):  # There is no mark, but every other byte is zero.
        sample = data[start:2000:2]
        if sample.count(0) > len(sample) / 2:
            return encoding
    return None


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"unknown --encoding {encoding!r}") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding:
            raise ValueError(f"line {line} is not valid {encoding}; name the right --encoding") from error
    # Digits are the same in every legacy code page, so only names and labels depend on this guess.
    notes.append(
        f"line {line} is not UTF-8, so the file was read as Windows-1252; if names look wrong, give --encoding"
    )
    try:
        return data.decode("cp1252")
    except UnicodeDecodeError:
        return data.decode("latin-1")

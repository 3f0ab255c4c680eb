"""Reading what `results/saving.py` wrote."""

import contextlib
import dataclasses
import io
import json
import os
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse

from ..problem.losses.amounts import Rowwise
from .consistency import Saved, check_result
from .many.results import ManyCrossValidations, ManyPaths
from .results.baseline import Baseline
from .results.path import Path
from .results.penalty_names import PLAIN
from .results.saving import INDEX, VERSION
from .selection.result import CrossValidation
from .table.categories import Encoding
from .table.preparation.prepared import Prepared
from .table.preparation.recipes import Recipe
from .table.response import LOSSES

# By default a file may unpack to so many bytes, and so many times its own size more. Real coefficients hardly shrink.
_FREE_BYTES = 500e6
_EXPANSION = 50
_RECORDS: dict[str, Any] = {
    "path": Path,
    "cross-validation": CrossValidation,
    "many paths": ManyPaths,
    "many cross-validations": ManyCrossValidations,
    "encoding": Encoding,
    "prepared": Prepared,
    "recipe": Recipe,
    "baseline": Baseline,
}


def load(file: str | os.PathLike[str], *, max_bytes: float | None = None) -> Saved:
    """Read what a result's `save` or the command's `--save` wrote. No code is run from the file.

    Args:
        file: Its name.
        max_bytes: The most that the file may unpack to: by default 500 MB plus 50 times its own size.

    Raises:
        ValueError: If the file is of another kind, damaged, cut short, in a newer format, or over that limit.
    """
    name = os.fspath(file)
    with open(file, "rb") as stream:
        archive = _open_archive(stream, name, max_bytes)
        with _intact(name):
            index = _json(archive, INDEX)
            if index["version"] < 1:
                raise ValueError(f"there is no format version {index['version']}")
            if index["version"] <= VERSION:
                return check_result(_Unpacker(archive).unpack(index["result"]))
    raise ValueError(
        f"{name} has the newer format version {index['version']}, from {index.get('written_by', 'a later release')}; "
        f"this jaxdca reads up to version {VERSION}. Upgrade jaxdca"
    )


def _open_archive(stream: BinaryIO, name: str, max_bytes: float | None) -> zipfile.ZipFile:
    """Refuse a file by its first bytes and by its list of members, before anything large is read."""
    foreign = f"{name} is not a model saved by jaxdca"
    head = stream.read(4)
    if not head:
        raise ValueError(f"{name} is empty")
    if not b"PK\x03\x04".startswith(head):
        raise ValueError(f"{foreign}; it looks like a pickle" if head.startswith(b"\x80") else foreign)
    stream = stream if stream.seekable() else io.BytesIO(head + stream.read())
    limit = _FREE_BYTES + _EXPANSION * stream.seek(0, os.SEEK_END) if max_bytes is None else max_bytes
    with _intact(name):
        archive = zipfile.ZipFile(stream)
    if INDEX not in archive.namelist():
        raise ValueError(foreign)
    unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > limit:
        raise ValueError(
            f"{name} would unpack to {unpacked / 1e6:,.0f} MB, over the limit of {limit / 1e6:,.0f} MB for a file of "
            "its size, so it is probably damaged. If you trust it, give jaxdca.load a larger max_bytes"
        )
    # Python sets no bound on what the other methods unpack at a time.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in archive.infolist()):
        raise ValueError(f"{name} is damaged or has been packed again: jaxdca reads only deflated members")
    return archive


def _json(archive: zipfile.ZipFile, name: str) -> Any:
    with archive.open(name) as member:
        return json.loads(member.read(archive.getinfo(name).file_size + 1))


def _has_own_family(path: dict[str, Any]) -> bool:
    """Return whether a saved path is of a user's family. Files from before that key tell it by what they lack."""
    return bool(path.get("own_family", all(path.get(key) is None for key in ("mfdr", "classes", "baseline"))))


@contextlib.contextmanager
def _intact(name: str) -> Iterator[None]:
    """Return damage can surface in zipfile, a decompressor, json, NumPy or our classes, each with errors of its own."""
    try:
        yield
    except MemoryError as error:
        raise MemoryError(f"{name} is damaged, or too large for the memory that is free. {error}".strip()) from error
    except Exception as error:
        raise ValueError(f"{name} is damaged or cut short ({type(error).__name__}: {error})") from error


class _Unpacker:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self.seen = dict[str, Any]()

    def unpack(self, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(self.unpack, value))
        if not isinstance(value, dict):
            return value
        key = json.dumps(value)
        if key not in self.seen:
            self.seen[key] = self._object(value["kind"], value)
        return self.seen[key]

    def _object(self, kind: str, value: dict[str, Any]) -> Any:
        if kind == "array":
            return self._npy(value["file"])
        if kind == "labels":
            return np.array(_json(self.archive, value["file"]), object)
        if kind == "sparse":
            places = self._npy(value["places"])
            values = self._npy(value["values"])
            if places.shape != values.shape or np.any(places < 0):
                raise ValueError("the places of a sparse array do not fit its values")
            array = np.zeros(value["shape"], values.dtype)
            array.flat[places] = values
            return array
        if kind == "rows":
            arrays = tuple(self.unpack(value[name]) for name in ("data", "indices", "indptr"))
            matrix = scipy.sparse.csr_array(arrays, tuple(value["shape"]))
            matrix.check_format()
            return matrix
        if kind == "penalty":
            return PLAIN[value["name"]](**{name: float(n) for name, n in value["arguments"].items()})
        names = [field.name for field in dataclasses.fields(_RECORDS[kind])]
        keys = {name: name.lstrip("_") for name in names}
        found = {name: self.unpack(value[key]) for name, key in keys.items() if key in value}
        if kind == "encoding":
            for name in "levels", "absent", "counts":
                found[name] = found.get(name) and {j: each for j, each in enumerate(found[name]) if each is not None}
        if kind == "prepared":
            found["levels"] = {}
        if kind == "path" and found["loss"] not in (*LOSSES, Rowwise.family) and not _has_own_family(value):
            raise ValueError(f"its loss {found['loss']!r} is none of {', '.join(LOSSES)}")
        return _RECORDS[kind](**found)

    def _npy(self, name: str) -> np.ndarray:
        with self.archive.open(name) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            if member.read(1):  # The checksum is compared at the end of a member.
                raise ValueError(f"{name} goes on after its array")
        return array

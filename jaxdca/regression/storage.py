"""Results in files: a zip archive of JSON and NumPy arrays, with no pickle in it. `docs/models.md` has the format."""

import contextlib
import dataclasses
import io
import json
import math
import os
import pathlib
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse

from .. import __version__
from ..problem.losses.amounts import Rowwise
from ..problem.penalties.penalty import Penalty
from .consistency import Saved, check_result
from .files import writing
from .many.results import ManyCrossValidations, ManyPaths
from .results.baseline import Baseline
from .results.path import Path
from .selection.candidates import PLAIN, label, plain_numbers
from .selection.result import CrossValidation
from .table.categories import Encoding
from .table.response import LOSSES

VERSION = 1
_INDEX = "jaxdca.json"
# By default a file may unpack to so many bytes, and so many times its own size more. Real coefficients hardly shrink.
_FREE_BYTES, _EXPANSION = 500e6, 50
# A record's keys are its class's fields without their underscores. A new field needs a default, and if it changes
# what a result predicts, a new version.
_RECORDS: dict[str, Any] = {
    "path": Path,
    "cross-validation": CrossValidation,
    "many paths": ManyPaths,
    "many cross-validations": ManyCrossValidations,
    "encoding": Encoding,
    "baseline": Baseline,
}


def save(result: Any, file: str | os.PathLike[str]) -> None:
    packer = _Packer()
    index = {"version": VERSION, "written_by": f"jaxdca {__version__}", "result": packer.pack(result)}
    with writing(pathlib.Path(file)) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, content in {_INDEX: index, **packer.members}.items():
            member = zipfile.ZipInfo(name)  # without a date, so that the same result gives the same bytes
            member.compress_type, member.external_attr = zipfile.ZIP_DEFLATED, 0o644 << 16
            with archive.open(member, "w", force_zip64=True) as part:
                if isinstance(content, np.ndarray):
                    np.lib.format.write_array(part, content, allow_pickle=False)
                else:
                    part.write(json.dumps(content, allow_nan=False).encode())


class _Packer:
    """Turns a result into JSON, whose arrays become `members` of the archive. Each is stored once."""

    def __init__(self) -> None:
        self.members: dict[str, Any] = {}
        self.seen: dict[int, tuple[np.ndarray, Any]] = {}  # the array is kept so that its id stays its own

    def pack(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            if id(value) not in self.seen:
                self.seen[id(value)] = value, self._array(value)
            return self.seen[id(value)][1]
        if isinstance(value, scipy.sparse.csr_array):
            parts = {name: self.pack(getattr(value, name)) for name in ("data", "indices", "indptr")}
            return {"kind": "rows", "shape": value.shape, **parts}
        if isinstance(value, tuple):
            return list(map(self.pack, value))
        if isinstance(value, Penalty):
            if (numbers := plain_numbers(value)) is None:
                return label(value)
            arguments = {name: n if math.isfinite(n) else str(n) for name, n in numbers.items()}  # JSON has no infinity
            return {"kind": "penalty", "name": type(value).__name__, "arguments": arguments}
        for kind, cls in _RECORDS.items():
            if isinstance(value, cls):
                return {"kind": kind} | {name.lstrip("_"): self.pack(each) for name, each in _fields(value).items()}
        return value.item() if isinstance(value, np.generic) else value

    def _array(self, array: np.ndarray) -> dict[str, Any]:
        if array.dtype.kind in "OT":
            return {"kind": "labels", "file": self._add(list(map(_as_json, array.tolist())), "json")}
        if array.ndim > 1 and 3 * np.count_nonzero(array) < array.size:
            places = np.flatnonzero(array)
            parts = {"places": self._add(places, "npy"), "values": self._add(array.flat[places], "npy")}
            return {"kind": "sparse", "shape": array.shape, **parts}
        return {"kind": "array", "file": self._add(array, "npy")}

    def _add(self, content: Any, suffix: str) -> str:
        self.members[name := f"{len(self.members)}.{suffix}"] = content
        return name


def _fields(record: Any) -> dict[str, Any]:
    found = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    if isinstance(record, ManyPaths | ManyCrossValidations):
        found = record.__getstate__()
        del found["_table"]
    if isinstance(record, Encoding):
        for name in "levels", "absent":
            found[name] = found[name] and tuple(map(found[name].get, range(len(record.columns))))
    if isinstance(record, Path):
        named, kind = LOSSES.get(record.loss, Rowwise), record._kind
        if (kind.inverse_link, kind.has_dispersion) != (named.inverse_link, named.has_dispersion):
            raise ValueError(
                f"the predictions of {kind.__name__} need its code, which this format cannot hold; use pickle"
            )
        state = record.__getstate__()
        found = {name: state.get(name, value) for name, value in found.items() if name != "_family"}
        found["own_family"] = record.loss not in (*LOSSES, Rowwise.family)
    return found


def _as_json(value: Any) -> Any:
    """Return a label as a number or as text. A date or an interval is recognised by its text when it is met again."""
    plain = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if isinstance(plain, str | int) or (isinstance(plain, float) and math.isfinite(plain)):
        return plain
    if type(value).__str__ is object.__str__ and type(value).__repr__ is object.__repr__:
        raise ValueError(f"the label {value!r} cannot be saved; convert such classes, levels or strata to text")
    return str(value)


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
            index = _json(archive, _INDEX)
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
    foreign, head = f"{name} is not a model saved by jaxdca", stream.read(4)
    if not head:
        raise ValueError(f"{name} is empty")
    if not b"PK\x03\x04".startswith(head):
        raise ValueError(foreign + "; it looks like a pickle" * head.startswith(b"\x80"))
    stream = stream if stream.seekable() else io.BytesIO(head + stream.read())
    limit = _FREE_BYTES + _EXPANSION * stream.seek(0, os.SEEK_END) if max_bytes is None else max_bytes
    with _intact(name):
        archive = zipfile.ZipFile(stream)
    if _INDEX not in archive.namelist():
        raise ValueError(foreign)
    if (unpacked := sum(member.file_size for member in archive.infolist())) > limit:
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
    """Damage can surface in zipfile, a decompressor, json, NumPy or our classes, each with errors of its own."""
    try:
        yield
    except MemoryError as error:
        raise MemoryError(f"{name} is damaged, or too large for the memory that is free. {error}".strip()) from error
    except Exception as error:
        raise ValueError(f"{name} is damaged or cut short ({type(error).__name__}: {error})") from error


class _Unpacker:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive, self.seen = archive, dict[str, Any]()

    def unpack(self, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(self.unpack, value))
        if not isinstance(value, dict):
            return value
        if (key := json.dumps(value)) not in self.seen:
            self.seen[key] = self._object(value["kind"], value)
        return self.seen[key]

    def _object(self, kind: str, value: dict[str, Any]) -> Any:
        if kind == "array":
            return self._npy(value["file"])
        if kind == "labels":
            return np.array(_json(self.archive, value["file"]), object)
        if kind == "sparse":
            places, values = self._npy(value["places"]), self._npy(value["values"])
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
        found = {name: self.unpack(value[key]) for name in names if (key := name.lstrip("_")) in value}
        if kind == "encoding":
            for name in "levels", "absent":
                found[name] = found.get(name) and {j: each for j, each in enumerate(found[name]) if each is not None}
        if kind == "path" and found["loss"] not in (*LOSSES, Rowwise.family) and not _has_own_family(value):
            raise ValueError(f"its loss {found['loss']!r} is none of {', '.join(LOSSES)}")
        return _RECORDS[kind](**found)

    def _npy(self, name: str) -> np.ndarray:
        with self.archive.open(name) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            if member.read(1):  # the checksum is compared at the end of a member
                raise ValueError(f"{name} goes on after its array")
        return array

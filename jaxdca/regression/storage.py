"""Results in files: a zip archive of JSON and NumPy arrays, with no pickle in it. `docs/models.md` has the format."""

import contextlib
import dataclasses
import io
import json
import os
import pathlib
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import __version__
from ..problem.losses.amounts import Rowwise
from ..problem.penalties.penalty import Penalty
from ..tracing.files import writing
from .results.baseline import Baseline
from .results.path import Path
from .selection.candidates import PLAIN, label, plain_numbers
from .selection.result import CrossValidation
from .table.categories import Encoding
from .table.response import LOSSES

VERSION = 1
_INDEX = "jaxdca.json"
# A record's keys are its class's fields without their underscores. A new field needs a default, and if it changes
# what a result predicts, a new version.
_RECORDS: dict[str, Any] = {
    "path": Path,
    "cross-validation": CrossValidation,
    "encoding": Encoding,
    "baseline": Baseline,
}


def save(result: Path | CrossValidation, file: str | os.PathLike[str]) -> None:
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
        if isinstance(value, tuple):
            return list(map(self.pack, value))
        if isinstance(value, Penalty):
            numbers = plain_numbers(value)
            return (
                label(value)
                if numbers is None
                else {"kind": "penalty", "name": type(value).__name__, "arguments": numbers}
            )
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
    if isinstance(record, Encoding):
        found["levels"] = tuple(map(record.levels.get, range(len(record.columns))))
    if isinstance(record, Path):
        named, kind = LOSSES.get(record.loss, Rowwise), record._kind
        if (kind.inverse_link, kind.has_dispersion) != (named.inverse_link, named.has_dispersion):
            raise ValueError(
                f"the predictions of {kind.__name__} need its code, which this format cannot hold; use pickle"
            )
        del found["_family"]
        found["_mfdr"] = record._rates()
    return found


def _as_json(value: Any) -> Any:
    plain = value.item() if isinstance(value, np.generic) else value
    if not isinstance(plain, str | int | float):
        raise ValueError(f"the label {value!r} cannot be saved; convert such classes, levels or strata to text")
    return plain


def load(file: str | os.PathLike[str]) -> Path | CrossValidation:
    """Read what `Path.save`, `CrossValidation.save` or the command's `--save` wrote. No code is run from the file.

    Raises:
        ValueError: If the file is of another kind, damaged, cut short, or in a newer format.
    """
    name, data = os.fspath(file), pathlib.Path(file).read_bytes()
    foreign = f"{name} is not a model saved by jaxdca"
    if not data:
        raise ValueError(f"{name} is empty")
    if not b"PK\x03\x04".startswith(data[:4]):
        raise ValueError(foreign + "; it looks like a pickle" * data.startswith(b"\x80"))
    with _intact(name):
        archive = zipfile.ZipFile(io.BytesIO(data))
    if _INDEX not in archive.namelist():
        raise ValueError(foreign)
    with _intact(name):
        index = json.loads(archive.read(_INDEX))
        if index["version"] <= VERSION:
            return _checked(_Unpacker(archive).unpack(index["result"]))
    raise ValueError(
        f"{name} has the newer format version {index['version']}, from {index.get('written_by', 'a later release')}; "
        f"this jaxdca reads up to version {VERSION}. Upgrade jaxdca"
    )


@contextlib.contextmanager
def _intact(name: str) -> Iterator[None]:
    """Damage can surface in zipfile, a decompressor, json, NumPy or our classes, each with errors of its own."""
    try:
        yield
    except MemoryError:
        raise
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
            return np.array(json.loads(self.archive.read(value["file"])), object)
        if kind == "sparse":
            array = np.zeros(value["shape"], (values := self._npy(value["values"])).dtype)
            array.flat[self._npy(value["places"])] = values
            return array
        if kind == "penalty":
            return PLAIN[value["name"]](**value["arguments"])
        names = [field.name for field in dataclasses.fields(_RECORDS[kind])]
        found = {name: self.unpack(value[key]) for name in names if (key := name.lstrip("_")) in value}
        if kind == "encoding":
            found["levels"] = {j: levels for j, levels in enumerate(found["levels"]) if levels is not None}
        return _RECORDS[kind](**found)

    def _npy(self, name: str) -> np.ndarray:
        return np.lib.format.read_array(io.BytesIO(self.archive.read(name)), allow_pickle=False)


def _checked(result: Any) -> Path | CrossValidation:
    if not isinstance(result, Path | CrossValidation):
        raise ValueError("it holds no path or cross-validation")
    path = result if isinstance(result, Path) else result.path
    lengths = {
        len(each) for each in (path.lams, path.coef, path.intercept, path.status, getattr(result, "mean", path.lams))
    }
    if len(lengths) > 1 or (path.feature_names is not None and len(path.feature_names) != path.coef.shape[1]):
        raise ValueError("its arrays do not fit together")
    return result

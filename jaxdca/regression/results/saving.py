"""Writing a result: a zip archive of JSON and NumPy arrays, with no pickle in it. `docs/models.md` has the format.

A class that can be saved has a method `_record`, which returns its kind and its fields. The keys in the file are those
fields without their underscores. A new field needs a default, and if it changes what a result predicts, a new version.
"""

import json
import math
import os
import pathlib
import zipfile
from typing import Any

import numpy as np
import scipy.sparse

from ... import __version__
from ...problem.penalties.penalty import Penalty
from ..files import writing
from .penalty_names import label, plain_numbers

VERSION = 2
_SINCE = {"prepared": 2}  # A file gets the oldest version that has all its kinds, so that older readers can open it.
INDEX = "jaxdca.json"


def save(result: Any, file: str | os.PathLike[str]) -> None:
    packer = _Packer()
    packed = packer.pack(result)
    index = {"version": packer.version, "written_by": f"jaxdca {__version__}", "result": packed}
    with writing(pathlib.Path(file)) as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, content in {INDEX: index, **packer.members}.items():
            member = zipfile.ZipInfo(name)  # It has no date, so that the same result gives the same bytes.
            member.compress_type = zipfile.ZIP_DEFLATED
            member.external_attr = 0o644 << 16
            with archive.open(member, "w", force_zip64=True) as part:
                if isinstance(content, np.ndarray):
                    np.lib.format.write_array(part, content, allow_pickle=False)
                else:
                    part.write(json.dumps(content, allow_nan=False).encode())


class _Packer:
    """Turns a result into JSON, whose arrays become `members` of the archive. Each is stored once."""

    def __init__(self) -> None:
        self.version = 1
        self.members: dict[str, Any] = {}
        self.seen: dict[int, tuple[np.ndarray, Any]] = {}  # The array is kept so that its id stays its own.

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
            numbers = plain_numbers(value)
            if numbers is None:
                return label(value)
            arguments = {name: n if math.isfinite(n) else str(n) for name, n in numbers.items()}  # JSON has no infinity
            return {"kind": "penalty", "name": type(value).__name__, "arguments": arguments}
        if hasattr(value, "_record"):
            kind, fields = value._record()
            self.version = max(self.version, _SINCE.get(kind, 1))
            return {"kind": kind} | {name.lstrip("_"): self.pack(each) for name, each in fields.items()}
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
        name = f"{len(self.members)}.{suffix}"
        self.members[name] = content
        return name


def _as_json(value: Any) -> Any:
    """Return a label as a number or as text. A date or an interval is recognised by its text when it is met again."""
    plain = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if isinstance(plain, str | int) or (isinstance(plain, float) and math.isfinite(plain)):
        return plain
    if type(value).__str__ is object.__str__ and type(value).__repr__ is object.__repr__:
        raise ValueError(f"the label {value!r} cannot be saved; convert such classes, levels or strata to text")
    return str(value)

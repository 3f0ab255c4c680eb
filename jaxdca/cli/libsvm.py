"""LIBSVM files. scikit-learn reads them; when it refuses one, the line at fault is found here."""

import io
import math
import re
from collections.abc import Iterator

import numpy as np

from ..arguments.checks import require_memory
from .dataset import Dataset

_PAIR = re.compile(r"\S+\s+(qid|-?\d+):")


def _records(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(io.StringIO(text), 1):
        content = line.partition("#")[0].strip()
        if content:
            yield number, content


def looks_like_libsvm(text: str) -> bool:
    return any(_PAIR.match(content) for _, content in _records(text))


def starts_like_libsvm(text: str) -> bool:
    """Return whether the text begins as LIBSVM. A table's time of day can pass for a pair, but its header not for a
    label.
    """
    first = next(_records(text), None)
    return first is not None and _is_number(first[1].split()[0]) and looks_like_libsvm(text)


def read_libsvm(text: str) -> Dataset:
    """Read a LIBSVM file. Indices start at 1, unless some index is 0. Columns are named by their index in the file."""
    from sklearn.datasets import load_svmlight_file

    try:
        plain = text.replace("\u00a0", " ").encode()
        X, y, queries = load_svmlight_file(io.BytesIO(plain), zero_based=True, query_id=True)
    except (ValueError, OverflowError) as error:
        _find_fault(text)
        raise ValueError(f"not a LIBSVM file: {error}") from error
    # scikit-learn takes "nan" and "1_0" for numbers.
    if "_" in text or not (np.isfinite(X.data).all() and np.isfinite(y).all()):
        _find_fault(text)
    if not X.nnz:
        raise ValueError("no line has an index:value pair. For a CSV or TSV table, give --target COLUMN")
    if 0 < len(queries) < len(y):
        number = next(number for number, content in _records(text) if "qid:" not in content)
        raise ValueError(f"line {number} has no qid, though other lines do")
    require_memory(400.0 * X.shape[1], f"a table with the feature index {X.shape[1] - 1:,}", "renumber the features")
    first = min(int(X.indices.min()), 1)
    names = np.array([f"x{j}" for j in range(first, X.shape[1])], object)
    return Dataset(X[:, first:], y, names, queries if len(queries) else None)


def _is_number(word: str) -> bool:
    try:
        return math.isfinite(float(word)) and "_" not in word and word.isascii()
    except ValueError:
        return False


def _find_fault(text: str) -> None:
    for number, content in _records(text):
        label, *pairs = content.split()
        if not _is_number(label):
            hint = "; several labels per row are not supported, and a table needs --target" if "," in label else ""
            raise ValueError(f"line {number}: the label {label[:40]!r} is not a finite number{hint}")
        last = -1
        for pair in pairs:
            index, _, value = pair.partition(":")
            if index == "qid" and last < 0 and value.isdigit():
                continue
            if not (index.isascii() and index.isdigit() and _is_number(value)):
                raise ValueError(f"line {number}: {pair[:40]!r} is not index:value with a finite value")
            if int(index) >= 2**31 - 1:
                raise ValueError(f"line {number}: the feature index {index} is over the limit of {2**31 - 2}")
            if int(index) <= last:
                raise ValueError(f"line {number}: index {index} comes after {last}; indices must increase")
            last = int(index)

"""Reading X: arrays, frames and sparse matrices."""

import contextlib
from typing import Any

import jax
import numpy as np
import scipy.sparse

from ...arguments import checks
from ...arguments.checks import read_numbers
from ...arguments.containers import column_names, columns_named, is_null, refuse_times, values_of
from ...arguments.labels import marks_a_gap
from ...arguments.notices import curable
from ...problem.operators.matrices import canonical, entries_of, is_jax_sparse
from ...tracing.process import on_the_host
from ...tracing.types import Array, Floats, HostMatrix
from .categories import Encoding


def device_of(X: Any) -> jax.Device | None:
    array = X.data if is_jax_sparse(X) else X
    return min(array.devices(), key=lambda device: device.id) if isinstance(array, jax.Array) else None


def read_matrix(X: Any, encoding: Encoding | None = None) -> Any:
    """Return X as float32 or float64, copied only if need be. Its values are checked with its moments."""
    if encoding is not None:
        numbers = encoding.numbers(X)
        X = encoding.encode(X, None if numbers is None else read_matrix(numbers))
    if is_jax_sparse(X) and X.ndim == 2:  # It is laid out on the host in any case.
        values, rows, columns = map(np.asarray, entries_of(X))
        real = rows < X.shape[0]
        X = scipy.sparse.coo_array((_as_floats(values[real]), (rows[real], columns[real])), shape=X.shape)
    if scipy.sparse.issparse(X):
        X = canonical(X.astype(_as_floats(np.empty(0, X.dtype)).dtype, copy=False)) if X.ndim == 2 else X
    elif not is_jax_sparse(X):
        with curable("prepare=True does that"):
            refuse_times(X, "X")
        try:
            X = _as_floats(X)
        except ValueError as error:
            raise ValueError(_first_bad_cell(X) or str(error)) from error
    if X.ndim != 2:
        raise ValueError(f"X must be a 2-D table of rows by columns, but has shape {X.shape}")
    if 0 in X.shape:
        raise ValueError(f"X has no {'columns' if X.shape[0] else 'rows'}: its shape is {X.shape}")
    return X


def fitted_columns(X: Any, fitted_names: np.ndarray | None, encoding: Encoding | None) -> Any:
    """Return the columns of a frame that the fit had, in its order. They may be encoded already."""
    names = None if fitted_names is None else column_names(X)
    if fitted_names is None or names is None or (encoding is not None and encoding.takes_raw_rows):
        return X
    return columns_named(X, fitted_names if encoding is None or set(fitted_names) <= set(names) else encoding.columns)


def read_new_rows(
    X: Any, n_columns: int, fitted_names: np.ndarray | None, encoding: Encoding | None = None
) -> HostMatrix:
    """Return rows to predict for, as NumPy or SciPy, checked against the columns of the fit.

    They may be encoded already.
    """
    if encoding is not None and encoding.takes_raw_rows:
        return read_matrix(encoding.matrix(X))
    names = column_names(X)
    if encoding is not None and names is None and np.shape(X)[1:] != (n_columns,):
        raise ValueError(f"the fit had categories, so X must be a data frame with the columns {list(encoding.columns)}")
    if encoding is not None and names is not None and not np.array_equal(names, encoding.names):
        _require_columns(len(names), names, len(encoding.columns), encoding.columns)
        names = None
    else:
        encoding = None
    with on_the_host():
        X = on_host(read_matrix(X, encoding))
    _require_columns(X.shape[1], names, n_columns, fitted_names)
    has_gaps = isinstance(X, np.ndarray) and np.isnan(X).any()
    with curable("fit with prepare=True to impute missing numbers") if has_gaps else contextlib.nullcontext():
        read_numbers(X.data if hasattr(X, "indptr") else X, "X.data" if hasattr(X, "indptr") else "X")
    return X


def _require_columns(count: int, names: np.ndarray | None, fitted_count: int, fitted_names: np.ndarray | None) -> None:
    if count != fitted_count:
        raise ValueError(f"X has {count} columns, but the path was fitted on {fitted_count}")
    if names is not None and fitted_names is not None and np.any(names != fitted_names):
        j = np.argmax(names != fitted_names)
        raise ValueError(f"column {j} of X is {names[j]!r}, but was {fitted_names[j]!r} in the fit")


def _as_floats(values: Any) -> Any:
    """Return the values in float32 if that is what they are, and otherwise in float64."""
    values = values if isinstance(values, jax.Array) else values_of(values, "X")
    is_single = values.dtype.kind == "f" and values.dtype.itemsize == 4
    return checks.as_array(values, "X").astype(np.float32 if is_single else np.float64, copy=False)


def _first_bad_cell(X: Any) -> str | None:
    cells = np.asarray(X, dtype=object) if isinstance(X, list) else values_of(X, "X")
    names = column_names(X)
    for (i, j), cell in np.ndenumerate(cells) if cells.ndim == 2 and cells.dtype.kind != "c" else ():
        try:
            float(cell)
        except (TypeError, ValueError):
            column = j if names is None else repr(names[j])
            is_gap = is_null(cell) or marks_a_gap(str(cell))
            remedy = "; prepare=True imputes missing numbers" if is_gap else ""
            return f"X must hold real numbers, but row {i} of column {column} is {cell!r}{remedy}"
    return None


def on_host(X: HostMatrix | Array) -> HostMatrix:
    """Return a matrix from `read_matrix` as NumPy or SciPy."""
    return np.asarray(X) if isinstance(X, jax.Array) else X


def pieces(items: np.ndarray, length: int) -> list[np.ndarray]:
    """Cut an array into pieces of at most that length along the first axis. There is always one."""
    return [items[first : first + length] for first in range(0, len(items) or 1, length)]


def predictors(X: HostMatrix, coef: Floats, intercept: Floats) -> Floats:
    """Return the predictors, shaped (rows, lambdas, ...), for `coef` (lambdas, columns, ...) and `intercept` (lambdas,
    ...).
    """
    used = np.flatnonzero(coef.any(axis=(0, *range(2, coef.ndim))))
    by_column = coef[:, used].swapaxes(0, 1).reshape(len(used), intercept.size)
    return (X[:, used] @ by_column).reshape(X.shape[0], *intercept.shape) + intercept

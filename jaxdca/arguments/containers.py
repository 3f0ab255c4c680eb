"""Data frames, series and masked arrays: their values, and what else they carry."""

import numbers
import sys
from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_PLAIN = (np.ndarray, np.generic, jax.Array, list, tuple, dict, numbers.Number, str, type(None))


def pandas(purpose: str = "a data frame as the result") -> Any:
    """Import pandas, which is optional."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError(f"{purpose} needs pandas: pip install pandas") from error
    return pandas


def _as_usual(value: Any) -> Any:
    """Return a bare column as its library's series, and a batch of Arrow as a table."""
    pandas = sys.modules.get("pandas")
    arrow = sys.modules.get("pyarrow")
    if pandas and isinstance(value, pandas.api.extensions.ExtensionArray):
        return pandas.Series(value)
    if arrow and isinstance(value, arrow.Array):
        return arrow.chunked_array([value])
    return arrow.Table.from_batches([value]) if arrow and isinstance(value, arrow.RecordBatch) else value


def _narwhals(value: Any, name: str) -> Any:
    """Return the narwhals frame or series of `value`, or `None` if it is neither."""
    if isinstance(value, _PLAIN):
        return None
    import narwhals.stable.v2 as nw

    value = _as_usual(value)
    if nw.dependencies.is_pandas_like_dataframe(value) and not value.columns.is_unique:
        value = value.set_axis(range(value.shape[1]), axis=1)  # narwhals refuses repeated names.
    found = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(found, nw.LazyFrame):
        raise ValueError(f"{name} is a lazy frame; collect it first")
    return found if isinstance(found, nw.DataFrame | nw.Series) else None


def _is_frame(found: Any) -> bool:
    return found is not None and len(found.shape) == 2


def values_of(value: Any, name: str) -> np.ndarray:
    """Return a NumPy array of any dtype, in which a null is NaN or `None`. A masked entry is refused."""
    if isinstance(value, list | tuple) and value and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.stack(value)
    hidden = np.argwhere(np.atleast_1d(np.ma.getmaskarray(value) if np.ma.isMaskedArray(value) else False))
    if len(hidden):
        place = f"{name}[{', '.join(map(str, hidden[0]))}]" if value.ndim else name
        raise ValueError(f"{name} must have no missing values, but {place} is masked; fill it in or drop it")
    found = _narwhals(value, name)
    if found is None:
        return np.asarray(value)
    if _is_frame(found):
        if found.shape[1] > 1:  # One column may hold labels, but no array holds times beside other values.
            refuse_times(value, name)
        return found.to_numpy() if found.shape[1] else np.empty(found.shape)
    # Some libraries put a level in the place of a missing category.
    has_gaps = found.null_count() and not found.dtype.is_numeric()
    return np.array(found.to_list(), object) if has_gaps else found.to_numpy()


def cells_of(value: Any, name: str) -> np.ndarray:
    """Return `values_of`, except that a masked entry is `None`, and the entries of a list keep their types."""
    if not np.ma.isMaskedArray(value) or value.dtype.names:
        return np.array(value, object) if isinstance(value, list | tuple) else values_of(value, name)
    cells = value.data.astype(object)
    cells[np.ma.getmaskarray(value)] = None
    return cells


def refuse_times(value: Any, name: str) -> None:
    """Refuse dates, times and durations as numbers. Some libraries would hand over their counts of an unknown unit."""
    found = _narwhals(value, name)
    if found is None:
        return
    for key, dtype in found.schema.items() if _is_frame(found) else [(None, found.dtype)]:
        if dtype.is_temporal():
            holder = "it" if key is None else f"its column {key!r}"
            raise ValueError(
                f"{name} must hold real numbers, but {holder} has the type {dtype}; convert that to numbers in a unit "
                "of your choice, such as days since a start, or make it categorical"
            )


def column_names(value: Any, name: str = "X") -> np.ndarray | None:
    """Return the column names of a data frame, as text."""
    found = _narwhals(value, name)
    if not _is_frame(found):
        return None
    names = value.columns if found.implementation.is_pandas_like() and hasattr(value, "index") else found.columns
    return np.array([str(name) for name in names], dtype=object)


def labelled_columns(frame: Any, every: bool = False) -> Iterator[tuple[int, np.ndarray, bool]]:
    """Give the place and values of `every` column, or of those that may hold labels, and whether it is categorical."""
    import narwhals.stable.v2 as nw

    found = _narwhals(frame, "X")
    for j, (key, dtype) in enumerate(found.schema.items()):
        if every or dtype in (nw.Categorical, nw.Enum, nw.String, nw.Object):
            yield j, values_of(found.get_column(key).to_native(), "X"), dtype in (nw.Categorical, nw.Enum)


def declared_levels(frame: Any, j: int) -> list[Any]:
    """Return the levels that the type of a column lists, whether or not they occur in it."""
    import narwhals.stable.v2 as nw

    found = _narwhals(frame, "X")
    series = found.get_column(found.columns[j])
    if isinstance(series.dtype, nw.Enum):
        return list(series.dtype.categories)
    # The Categorical of polars declares nothing: all its columns share one pool of words.
    declares = series.dtype == nw.Categorical and not series.implementation.is_polars()
    return series.cat.get_categories().to_list() if declares else []


def take_columns(frame: Any, places: list[int]) -> Any:
    """Return some columns as a frame of the same kind."""
    return frame.iloc[:, places] if index_of(frame) is not None else _narwhals(frame, "X")[:, places].to_native()


def columns_named(frame: Any, wanted: np.ndarray) -> Any:
    """Return those columns of a frame that a fit had, in its order."""
    names: Any = column_names(frame)
    if np.array_equal(names, wanted):
        return frame
    counts = Counter(names)
    missing = [name for name in wanted if name not in counts]
    if missing:
        listed = ", ".join(map(repr, missing[:5]))
        if len(missing) > 5:
            listed += f" and {len(missing) - 5} more"
        raise ValueError(f"X lacks the column{'s' if len(missing) > 1 else ''} {listed}, which the fit had")
    repeated = [name for name, count in Counter(wanted).items() if max(count, counts[name]) > 1]
    if repeated:
        raise ValueError(f"several columns are named {repeated[0]!r}, so X must have just those of the fit, in order")
    place = {name: j for j, name in enumerate(names)}
    return take_columns(frame, [place[name] for name in wanted])


def index_of(value: Any) -> Any:
    """Return the row labels of a pandas series or frame, else `None`."""
    if isinstance(value, _PLAIN):
        return None
    import narwhals.stable.v2 as nw

    has_index = nw.dependencies.is_pandas_like_series(value) or nw.dependencies.is_pandas_like_dataframe(value)
    return value.index if has_index else None


def _declared_order(value: Any, name: str) -> list[Any] | None:
    """Return the levels of an ordered categorical."""
    found = _narwhals(value, name)
    if found is None:
        return None
    import narwhals.stable.v2 as nw

    series = found.get_column(found.columns[0]) if _is_frame(found) else found
    if isinstance(series.dtype, nw.Enum):
        return list(series.dtype.categories)
    is_ordered = series.implementation.is_pyarrow() and nw.is_ordered_categorical(series)
    return series.cat.get_categories().to_list() if is_ordered else None


def is_null(label: Any) -> bool:
    differs = label != label  # That is true of NaN and NaT; for pandas's NA it is no boolean.
    return label is None or not isinstance(differs, bool | np.bool_) or bool(differs)


def read_labels(value: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct labels, sorted or in an ordered categorical's own order, and the number of each entry's."""
    given = values_of(value, name)
    flat = given.ravel()
    if flat.dtype.kind == "O":
        missing = np.array([is_null(label) for label in flat], bool)
    else:
        missing = ~np.isfinite(flat) if flat.dtype.kind in "fmM" else np.zeros(len(flat), bool)
    for i in np.flatnonzero(missing)[:1]:
        found = "NaN" if isinstance(flat[i], float | np.floating) and np.isnan(flat[i]) else flat[i]
        raise ValueError(f"{name} must hold a label in every row, but {name}[{i}] is {found}")
    try:
        labels, codes = np.unique(flat, return_inverse=True)
    except TypeError as error:
        raise ValueError(f"{name} mixes text and numbers as labels") from error
    levels = _declared_order(value, name)
    if levels is not None:
        rank = {level: i for i, level in enumerate(levels)}
        order = np.argsort([rank[label] for label in labels.tolist()])
        labels = labels[order]
        codes = np.argsort(order)[codes]
    return labels, codes.reshape(given.shape)


def take_rows(value: Any, rows: np.ndarray, otherwise: Any) -> Any:
    """Return those rows of a data frame, as a frame of its kind; or else of the matrix `otherwise`."""
    if index_of(value) is not None:
        return value.iloc[rows]
    found = _narwhals(value, "X")
    return found[rows].to_native() if _is_frame(found) else otherwise[rows]


def at_rows(value: Any, rows: np.ndarray) -> Any:
    """Return those entries of a series, a frame, an array or a list. Any index stays as it was."""
    if index_of(value) is not None:
        taken = value.iloc[rows].set_axis(value.index).infer_objects()
        is_categorical = getattr(getattr(taken, "dtype", None), "name", "") == "category"
        return taken.cat.remove_unused_categories() if is_categorical else taken
    found = _narwhals(value, "y")
    if found is not None:
        return found[rows.tolist()].to_native()
    if isinstance(value, list | tuple):
        return [value[row] for row in rows]
    taken = np.ma.getdata(value)[rows]
    return np.array(taken.tolist()) if taken.dtype == object else taken

"""`Preparation`."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from ....arguments.checks import as_count
from ....arguments.labels import MISSING_MARKS


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """How `prepare=` turns a raw table into a matrix. `prepare=True` is `Preparation()`.

    Attributes:
        impute: What replaces a missing number: the column's `"mean"` or `"median"`, or a number.
        indicators: Whether a column with missing numbers also gets an indicator of them.
        missing: The texts that mark a missing value. Nulls, NaN and blanks always do.
        missing_target: `"drop"` leaves out the rows without a target, and `"error"` refuses them.
        min_rows: Levels with fewer rows are pooled, and 1 pools none. By default it is a hundredth of the rows, but at
            least 2 and at most 10.
        unseen: `"pool"` predicts an unseen level as the pool, or else as the average level. `"error"` refuses it.
        one_for_two: Whether a column with two levels gets an indicator for the second alone.
        date_format: For `datetime.strptime`, such as `"%d/%m/%Y"`. By default it is the one that the dates prove.
        drop_identifiers: Whether to leave out columns that only name or count the rows.
        drop_constants: Whether to leave out columns that have one value.
        categorical: Columns whose values are levels, although they look like numbers, dates or identifiers.
        keep: Columns that are never left out as identifiers or constants.
        drop: Columns to leave out. The columns of an array are named `x0`, `x1` and so on.

    Examples:
        >>> import jaxdca, numpy as np
        >>> X = [[0.0], [1.0], [np.nan], [3.0]]
        >>> path = jaxdca.fit_path(X, [0, 1, 5, 3], prepare=jaxdca.Preparation(impute="median"), n_lams=2)
        >>> path.preparation
        {'x0': 'numbers; 1 missing set to 1, with an indicator'}
    """

    impute: Literal["mean", "median"] | float = "mean"
    indicators: bool = True
    missing: Sequence[str] = MISSING_MARKS
    missing_target: Literal["drop", "error"] = "drop"
    min_rows: int | None = None
    unseen: Literal["pool", "error"] = "pool"
    one_for_two: bool = True
    date_format: str | None = None
    drop_identifiers: bool = True
    drop_constants: bool = True
    categorical: Sequence[Any] = ()
    keep: Sequence[Any] = ()
    drop: Sequence[Any] = ()

    def __post_init__(self) -> None:
        is_number = isinstance(self.impute, numbers.Real) and math.isfinite(self.impute)
        if not is_number and self.impute not in ("mean", "median"):
            raise ValueError(f"impute must be 'mean', 'median' or a finite number, not {self.impute!r}")
        for name, known in ("missing_target", ("drop", "error")), ("unseen", ("pool", "error")):
            if getattr(self, name) not in known:
                raise ValueError(f"unknown {name} {getattr(self, name)!r}; choose from {', '.join(known)}")
        if self.min_rows is not None:
            as_count(self.min_rows, "min_rows")
        for name in "missing", "categorical", "keep", "drop":
            given = getattr(self, name)
            object.__setattr__(self, name, tuple(map(str, [given] if isinstance(given, str | int) else given)))


def read_preparation(given: object) -> Preparation | None:
    if isinstance(given, Preparation):
        return given
    if given is None or (hasattr(given, "__bool__") and given in (True, False)):
        return Preparation() if given else None
    raise ValueError(f"prepare must be True, False or a jaxdca.Preparation, not {given!r}")

"""Survival times: reading them, and the order in which their rows come to be at risk."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from ...arguments.checks import as_array, require
from ...arguments.containers import column_names, labelled_columns, read_labels
from ...arguments.labels import as_line, as_objects, level_text
from ...tracing.types import Data, Module, is_traced, namespace


class Times(NamedTuple):
    """A row is at risk after `start`, if there is one, and up to `stop`."""

    start: Data | None
    stop: Data
    event: Data

    @classmethod
    def read(cls, y: Any, name: str) -> Self:
        """Read the times from the columns (time, event) or (start, stop, event), or from an array with such fields."""
        if isinstance(y, np.ndarray) and y.dtype.names:
            fields = sorted(y.dtype.names, key=lambda field: y.dtype[field].kind == "b")  # The event may come first.
            y = np.ma.stack([y[field] for field in fields], axis=-1)
        y = as_array(y, name)
        y = y if is_traced(y) else np.asarray(y, float)  # float32 would tie times that differ.
        if y.ndim != 2 or y.shape[1] not in (2, 3):
            raise ValueError(
                f"for the Cox loss, {name} must have the columns (time, event) or (start, stop, event), but has shape "
                f"{y.shape}"
            )
        require(y, name, np.isfinite, "finite")
        times = cls(y[:, 0] if y.shape[1] == 3 else None, y[:, -2], y[:, -1])
        if not is_traced(y):
            times._check(name)
        return times

    def _check(self, name: str) -> None:
        codes = np.unique(self.event).tolist()
        if not set(codes) <= {0, 1}:
            remedy = "give `status == code`, for the code that marks an event"
            if set(codes) <= {1, 2}:
                remedy = "if 2 marks an event, as in R's survival data, give `status == 2`"
            elif len(codes) > 3 and np.isin(self.stop, (0, 1)).all():
                remedy = "the time must come before the event, so swap the columns"
            found = ", ".join(f"{code:g}" for code in codes[:5]) + (", ..." if len(codes) > 5 else "")
            raise ValueError(
                f"the event column of {name} must be 0 (censored) or 1 (event), but holds {found}; {remedy}"
            )
        for i in np.flatnonzero(self.stop <= self.start)[:1] if self.start is not None else ():
            raise ValueError(
                f"row {i} of {name} has the stop {self.stop[i]:g}, at or before its start, so it is never at risk; "
                "drop such rows, or mend their times. The columns are (start, stop, event)"
            )
        if 1 not in codes:
            raise ValueError(
                f"{name} has no events, so there is nothing to fit; its last column must be 1 for an event and 0 for "
                "a censored row"
            )

    def checked_event(self) -> Data:
        """Traced values cannot be refused, so a bad one becomes NaN."""
        if not is_traced(self):
            return self.event > 0
        begun = True if self.start is None else self.start < self.stop
        return jnp.where(((self.event == 0) | (self.event == 1)) & jnp.isfinite(self.stop) & begun, self.event, np.nan)


def read_strata(strata: Any, n: int) -> tuple[np.ndarray | None, Data]:
    """Return the labels, unless they are traced or absent, and a number for each row."""
    if strata is None:
        return None, np.zeros(n, np.int32)
    if not is_traced(strata) and len(np.shape(strata)) == 2 and np.shape(strata)[1] > 1:
        strata = _combined(strata)
    labels, codes = (None, jnp.asarray(strata)) if is_traced(strata) else read_labels(strata, "strata")
    if codes.shape not in ((n,), (n, 1)):
        raise ValueError(f"strata has shape {codes.shape}, but there are {n} rows")
    return labels, codes.ravel()


def _combined(strata: Any) -> np.ndarray:
    """Return one label for each row of several columns: its labels as a line of CSV."""
    is_frame = column_names(strata, "strata") is not None
    columns = (
        [values for _, values, _ in labelled_columns(strata, every=True)] if is_frame else np.array(strata, object).T
    )
    texts = []
    for labels, codes in (read_labels(column, "strata") for column in columns):
        texts.append(np.array(list(map(level_text, as_objects(labels))))[codes].tolist())
    return np.array(list(map(as_line, zip(*texts, strict=True))))


class RiskSets(Module):
    """The rows by stratum, and within one from the latest stop to the earliest. A row's risk set then lies before it.

    Attributes:
        order: The row at each place.
        last_tied: For each place, the last with the same stratum and stop. Their risk set is complete there.
        opens: Whether a place is the first of its stratum.
        last_at_risk: With late entry, the last place whose stop is after this one's start.
    """

    order: Data
    last_tied: Data
    opens: Data
    last_at_risk: Data | None

    @classmethod
    def of(cls, times: Times, strata: Data) -> Self:
        xp = namespace(times.stop, strata)
        n = len(strata)
        if times.start is None:
            order = xp.lexsort((-times.stop, strata))
            last_at_risk = None
        else:  # The sort is stable, so a start comes before the stops at its time.
            both = xp.lexsort((-xp.concatenate([times.start, times.stop]), xp.tile(strata, 2)))
            places = _inverse(both, xp.cumsum(both >= n) - 1)
            order = _inverse(places[n:], xp.arange(n))
            last_at_risk = xp.maximum(places[:n], places[n:])[order].astype(np.int32)
        stop = times.stop[order]
        strata = xp.asarray(strata)[order]
        first = xp.ones(1, bool)
        opens = xp.concatenate([first, strata[1:] != strata[:-1]])
        ties = xp.cumsum(opens | xp.concatenate([first, stop[1:] != stop[:-1]]))
        last_tied = xp.searchsorted(ties, ties, side="right") - 1
        return cls(order.astype(np.int32), last_tied.astype(np.int32), opens, last_at_risk)


def _inverse(permutation: Data, values: Data) -> Data:
    """Return the array that holds `values` at the places `permutation`."""
    if not isinstance(permutation, np.ndarray):
        return jnp.zeros_like(values).at[permutation].set(values)
    result = np.empty_like(values)
    result[permutation] = values
    return result

"""Dates as days since 1970, in whichever spelling a column proves."""

import datetime
import functools
import itertools
import re
from typing import Any

import numpy as np

from ....tracing.types import Floats
from .raw import Raw

_ISO = "ISO 8601"
_EPOCH = datetime.datetime(1970, 1, 1)
_ORDERS = "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%y/%m/%d"
_WITH_NAMES = "%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%b %d %Y", "%b %Y"
_DAYS = (
    *(order.replace("/", mark) for order in _ORDERS for mark in "/-."),
    *(each.replace("%b", month) for each in _WITH_NAMES for month in ("%b", "%B")),
    "%Y-%m",
)
_TIMES = "", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"
_FORMATS = _ISO, *map("".join, itertools.product(_DAYS, _TIMES))
_LIKE_A_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d|\d{4}-\d\d$|(\d{1,2}[ -])?[A-Za-z]{3,9}[ -](\d{1,2},? )?\d{2,4}\b"
)


def _days(value: Any, spelling: str) -> float:
    """Return NaN unless the value is a date, or a text in that spelling. A time with a zone counts in UTC."""
    try:
        if isinstance(value, str):
            value = (
                datetime.datetime.fromisoformat(value)
                if spelling == _ISO
                else datetime.datetime.strptime(value, spelling)
            )
    except ValueError:
        return np.nan
    if isinstance(value, np.datetime64):
        return float((value - np.datetime64(_EPOCH, "D")) / np.timedelta64(1, "D"))
    if not isinstance(value, datetime.date):
        return np.nan
    moment = value if isinstance(value, datetime.datetime) else datetime.datetime.combine(value, datetime.time())
    since = moment.replace(tzinfo=None) - _EPOCH - (moment.utcoffset() or datetime.timedelta())
    return since / datetime.timedelta(days=1)


@functools.lru_cache(256)
def _spellings_of(value: Any) -> list[str]:
    if not isinstance(value, str):
        return [] if np.isnan(_days(value, _ISO)) else [_ISO]
    return [each for each in _FORMATS if not np.isnan(_days(value, each))] if _LIKE_A_DATE.match(value) else []


def holds_dates(raw: Raw, given: str | None) -> bool:
    """Return whether most of the first values are dates."""
    first = raw.objects[:20] if raw.values.dtype.kind in "OM" else []
    is_date = [
        bool(_spellings_of(value)) or (given is not None and not np.isnan(_days(value, given))) for value in first
    ]
    return 2 * sum(is_date) > len(first)


def read_dates(raw: Raw, preferred: str | None) -> tuple[Floats, str | None]:
    """Return the days of each value, and their spelling unless it is ISO's. The `preferred` one is tried first."""
    values = raw.objects

    def in_spelling(spelling: str) -> Floats:
        return np.array([_days(value, spelling) for value in values], float)

    days = in_spelling(preferred or _ISO)
    if not np.isnan(days).any():
        return days, preferred
    spellings = dict.fromkeys(each for value in values[:20] for each in _spellings_of(value))
    readings = {spelling: in_spelling(spelling) for spelling in spellings}
    whole = {spelling: each for spelling, each in readings.items() if not np.isnan(each).any()}
    if not whole:
        best = min([days, *readings.values()], key=lambda each: np.isnan(each).sum())
        raise raw.fault(int(np.argmax(np.isnan(best))), "which is not a date in the spelling of the others; mend it")
    (spelling, days), *others = whole.items()
    for other, rival in others:
        for place in np.flatnonzero(rival != days)[:1]:
            doubt = f"which is ambiguous: it fits both {spelling} and {other}"
            raise raw.fault(place, f"{doubt}. Give prepare=Preparation(date_format=...), or write dates as 2020-12-31")
    return days, None if spelling == _ISO else spelling

"""Recognising a label that a fit has seen, although a file and a data frame may give it different types."""

import datetime
import decimal
import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable
from typing import Any

import numpy as np

# `prepare` takes these texts as missing. They include all the usual ones of pandas, so a file and its frame agree.
MISSING_MARKS = (
    "NA", "na", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NAN", "-NaN", "-nan", "NULL", "null", "Null",
    "None", "?",
)  # fmt: skip
TRUTHS = {"false": 0, "true": 1}
_DIGITS = r"(\d+|\d{1,3}([.,' ]\d\d)*([.,' ]\d{3})+)([.,]\d*)?|[.,]\d+"
_NUMBER = re.compile(rf"[-+\u2212$\u20ac\u00a3 ]*({_DIGITS})([eE][-+]?\d+)? ?%?")
_FEW = 10  # Up to this many distinct words, or numbers, count as few.


def marks_a_gap(text: str) -> bool:
    """Return whether `prepare` takes this text as missing by default."""
    return text.strip() in ("", *MISSING_MARKS)


def looks_like_number(text: str) -> bool:
    """Return whether it is a number, perhaps with grouped digits, a currency or a percent sign."""
    return bool(_NUMBER.fullmatch(text.strip()))


def words_are_strays(is_word: np.ndarray, counts: np.ndarray) -> bool:
    """Return whether a column is one of numbers, given which of its distinct values are words, and their rows.

    It is one of levels if the words are many, or are common among few numbers, as `3+` is beside 0, 1 and 2.
    """
    n_numbers = np.count_nonzero(~is_word)
    share = counts[is_word].sum() / counts.sum()
    if n_numbers < 2 or (is_word.sum() > _FEW and share > 0.1):
        return not is_word.any()
    return bool(n_numbers > _FEW or share < 0.05 or counts[is_word].max(initial=0) < 2 and share < 0.5)


def level_text(value: Any) -> str:
    """Return a level of any type as a file would spell it."""
    return plain_level(str(value))


def level_key(text: str) -> float | str:
    """Return what the spellings of one level have in common. A single letter keeps its case, since codes rely on it."""
    if re.fullmatch(r"-?\d{1,15}(\.\d+)?", text):
        return float(text)
    return text.casefold() if len(text) > 1 else text


def as_line(cells: Iterable[str]) -> str:
    """Return the cells as a line of CSV."""
    return ",".join(map(quoted, cells))


def quoted(text: str) -> str:
    """Return the text as a cell of CSV. The `csv` module would leave one with a semicolon or a tab bare."""
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text


def as_objects(labels: np.ndarray) -> list[Any]:
    """Return the labels as Python objects. NumPy alone would turn nanoseconds into bare integers."""
    if labels.dtype.kind in "mM" and np.datetime_data(labels.dtype)[0] == "ns":
        coarse = labels.astype(f"{labels.dtype.kind}8[us]")
        return coarse.tolist() if np.array_equal(coarse, labels) else list(labels)
    return labels.tolist()


def plain_level(word: str) -> str:
    """Return the plain spelling of a level: `2.0` is `2`, and wide letters and runs of spaces are plain ones."""
    return re.sub(r"^(-?[0-9]+)[.,]0$", r"\1", " ".join(unicodedata.normalize("NFKC", word).split()))


def _value_of(label: Any) -> Hashable:
    """Return the truth value, number or moment that a label stands for, or else its plain text."""
    text = plain_level(str(label))
    if text.casefold() in ("true", "false"):
        return text.casefold()
    if isinstance(label, numbers.Number | str):
        try:  # A comma before three digits may only group thousands.
            number = decimal.Decimal(re.sub(r",(?![0-9]{3}$)", ".", text))
            return number if number.is_finite() else text
        except decimal.InvalidOperation:
            pass
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        return text


class KnownLabels:
    """The labels of a fit. A new label is the one that it equals, or else the only one that it can stand for."""

    def __init__(self, labels: Iterable[Any]) -> None:
        self.labels = as_objects(labels) if isinstance(labels, np.ndarray) else list(labels)
        self.exact = {label: i for i, label in enumerate(self.labels)}
        self.by_value: defaultdict[Hashable, list[int]] = defaultdict(list)

    def candidates(self, label: Any) -> list[int]:
        """Return the places of the labels that `label` may be. Two texts must be spelled alike: `01` is not `1`."""
        if label in self.exact:
            return [self.exact[label]]
        if not self.by_value:
            for i, known in enumerate(self.labels):
                self.by_value[_value_of(known)].append(i)
        return [i for i in self.by_value.get(_value_of(label), []) if _may_be_spelled(self.labels[i], label)]

    def fault(self, candidates: list[int]) -> str:
        """Say why a label with these `candidates`, none or several, has no place."""
        if not candidates:
            return f"which the fit has not seen; it knows {first_few(self.labels)}"
        rivals = " and ".join(repr(self.labels[i]) for i in candidates)
        return f"which could be either of the fit's {rivals}; if those are one level, merge them and fit again"

    def places(self, labels: np.ndarray, subject: str) -> np.ndarray:
        """Return the place of each of `labels`. An error begins with `subject`."""
        found = [(label, self.candidates(label)) for label in as_objects(labels)]
        for label, candidates in found:
            if len(candidates) != 1:
                raise ValueError(f"{subject} {label!r}, {self.fault(candidates)}")
        return np.array([candidates[0] for _, candidates in found], int)


def _may_be_spelled(known: Any, label: Any) -> bool:
    return not (isinstance(known, str) and isinstance(label, str)) or plain_level(known) == plain_level(label)


def first_few(labels: Collection[Any]) -> str:
    return ", ".join(map(repr, list(labels)[:10])) + (", ..." if len(labels) > 10 else "")

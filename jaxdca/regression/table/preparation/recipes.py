"""What is learnt of one column, and how that turns its rows into columns of the matrix."""

import math
import re
from collections import Counter
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import scipy.sparse

from ....arguments.labels import first_few, level_key, level_text, looks_like_number, words_are_strays
from ....tracing.types import Floats, HostMatrix
from ..categories import is_identifier
from .dates import holds_dates, read_dates
from .raw import Raw
from .settings import Preparation

_MISSING = "(missing)"
_POOL = "(other)"
_NAMED_LIKE_AN_ID = re.compile(
    r"(?i:(^|[^a-z])(id|key|no|nr|number|index|row|rownames)$|^id[^a-z]|^unnamed)|[a-z]I[dD]$"
)


class Applied(NamedTuple):
    """The columns of the matrix for some rows, and how many of those rows had something that the fit has not seen."""

    block: HostMatrix
    n_unseen: int = 0
    unseen: tuple[str, ...] = ()  # These are the levels in question. There are none if numbers were missing.


@dataclass(frozen=True)
class Recipe:
    """How one column is prepared.

    Attributes:
        note: It says so in words.
        fill: What replaces a missing number or date.
        has_gaps: Whether there is an indicator of those.
        levels: Those that count by themselves. They are followed by any for missing values, and by any pool.
        counts: The training rows of each.
        rare: The levels that had too few rows.
        first_is_reference: Whether the first level goes without an indicator.
    """

    name: str
    holds: Literal["numbers", "dates", "levels", "left out"]
    note: str
    fill: float = 0.0
    has_gaps: bool = False
    date_format: str | None = None
    levels: tuple[str, ...] = ()
    counts: tuple[int, ...] = ()
    rare: tuple[str, ...] = ()
    first_is_reference: bool = False

    @classmethod
    def of(cls, raw: Raw, rows: np.ndarray, how: Preparation) -> Self:
        """Learn it from the `rows` of this mask."""
        if raw.name in how.drop:
            return cls(raw.name, "left out", "left out, as asked")
        counts = raw.counts(rows)
        n_rows = int(rows.sum())
        if not counts.any():
            return cls(raw.name, "left out", "left out: it is empty")
        numbers = None
        kind: Any = "levels"
        spelling = None
        if raw.name not in how.categorical and raw.declared is None:
            if holds_dates(raw, how.date_format):
                numbers, spelling = read_dates(raw, how.date_format)
                kind = "dates"
            elif _holds_numbers(raw):
                numbers = _finite_numbers(raw)
                kind = "numbers"
        may_go = raw.name not in how.keep
        if (
            may_go
            and how.drop_identifiers
            and raw.name not in how.categorical
            and _only_names(raw, kind, numbers, counts)
        ):
            return cls(raw.name, "left out", "left out: it looks like an identifier")
        if numbers is None:
            recipe = cls._of_levels(raw, counts, n_rows, how)
            is_constant = len(recipe.levels) < 2
        else:
            recipe = replace(cls._of_numbers(raw.name, kind, numbers, counts, n_rows, how), date_format=spelling)
            is_constant = len(np.unique(numbers[counts > 0])) < 2 and not recipe.has_gaps
        if is_constant and may_go and how.drop_constants:
            reason = "its levels are too rare to leave two" if recipe.rare else "it is constant"
            return cls(raw.name, "left out", f"left out: {reason}")
        return recipe

    @classmethod
    def _of_numbers(
        cls, name: str, kind: Any, numbers: Floats, counts: np.ndarray, n_rows: int, how: Preparation
    ) -> Self:
        if isinstance(how.impute, str):
            seen = np.repeat(numbers.astype(float), counts)
            fill = float(np.mean(seen) if how.impute == "mean" else np.median(seen))
        else:
            fill = float(how.impute)
        n_missing = n_rows - int(counts.sum())
        note = "numbers" if kind == "numbers" else "dates, as days since 1970"
        if n_missing:
            note += f"; {n_missing} missing set to {fill:.4g}" + (", with an indicator" if how.indicators else "")
        return cls(name, kind, note, fill, has_gaps=bool(n_missing and how.indicators))

    @classmethod
    def _of_levels(cls, raw: Raw, counts: np.ndarray, n_rows: int, how: Preparation) -> Self:
        texts = list(map(level_text, raw.objects))
        usual: dict[Any, str] = {}  # A level is known by its commonest spelling.
        totals = Counter[str]()
        for i in sorted(np.flatnonzero(counts), key=lambda i: (-counts[i], texts[i])):
            totals[usual.setdefault(level_key(texts[i]), texts[i])] += int(counts[i])
        merged = sorted({texts[i] for i in np.flatnonzero(counts)} - set(totals))
        declared = {level_key(level_text(level)): i for i, level in enumerate(raw.declared or ())}
        order = sorted(usual, key=lambda key: (declared.get(key, math.inf), isinstance(key, str), key))
        found = {usual[key]: totals[usual[key]] for key in order}
        n_missing = n_rows - int(counts.sum())
        if n_missing:
            found[_MISSING] = n_missing

        least = min(max(math.ceil(n_rows / 100), 2), 10) if how.min_rows is None else how.min_rows
        rare = tuple(level for level, count in found.items() if count < least)
        pooled = sum(map(found.pop, rare))
        if pooled >= least:  # A smaller pool would be as unreliable as its members.
            found[_POOL] = pooled
        is_two = how.one_for_two and 2 in (len(found), len(set(found) - {_MISSING, _POOL}))

        levels = tuple(found)
        note = f"{len(levels)} levels" + (f", against {levels[0]!r}" if is_two else "")
        if _MISSING in found:
            note += f"; {n_missing} missing as a level"
        if rare:
            note += f"; {first_few(rare)} {'pooled' if _POOL in found else 'taken as the average level'} for rarity"
        if merged:
            note += f"; {first_few(merged)} merged with another spelling"
        shares = tuple(found.values())
        return cls(raw.name, "levels", note, levels=levels, counts=shares, rare=rare, first_is_reference=is_two)

    @property
    def names(self) -> list[str]:
        """Those of its columns of the matrix."""
        if self.holds == "levels":
            return [f"{self.name}={level}" for level in self.levels[1 if self.first_is_reference else 0 :]]
        return [self.name, f"{self.name}={_MISSING}"] if self.has_gaps else [self.name]

    def apply(self, raw: Raw) -> Applied:
        if self.holds == "levels":
            return self._indicators(raw)
        values = raw.by_row(read_dates(raw, self.date_format)[0] if self.holds == "dates" else _finite_numbers(raw))
        gaps = np.isnan(values)
        values[gaps] = self.fill
        block = np.column_stack([values, gaps]) if self.has_gaps else values[:, None]
        return Applied(block, 0 if self.has_gaps else int(gaps.sum()))

    def _indicators(self, raw: Raw) -> Applied:
        """The average level has the levels' shares of the training rows in place of an indicator."""
        n_levels = len(self.levels)
        otherwise = self.levels.index(_POOL) if _POOL in self.levels else n_levels
        places = dict.fromkeys(map(level_key, self.rare), otherwise)
        places |= {level_key(level): i for i, level in enumerate(self.levels)}
        texts = [*map(level_text, raw.objects), _MISSING]
        found = np.array([places.get(level_key(text), -1) for text in texts])[raw.codes]
        unseen = tuple(texts[code] for code in np.unique(raw.codes[found < 0]))
        average = np.array([self.counts], float) / max(sum(self.counts), 1)
        choices = scipy.sparse.vstack([scipy.sparse.eye(n_levels), scipy.sparse.csr_array(average)], "csr")
        block = choices[np.where(found < 0, otherwise, found)][:, 1 if self.first_is_reference else 0 :]
        return Applied(block, int(np.sum(found < 0)), unseen)

    def _record(self) -> tuple[str, dict[str, Any]]:
        return "recipe", {field.name: getattr(self, field.name) for field in fields(self)}


def _holds_numbers(raw: Raw) -> bool:
    """Return whether it holds numbers, perhaps with a few stray words."""
    is_word = np.isnan(raw.numbers())
    if not is_word.any():
        return True
    if len(is_word) == 1:  # However it is spelled, the column is a constant.
        return False
    is_word &= np.array([not looks_like_number(str(value)) for value in raw.objects])
    return words_are_strays(is_word, raw.counts())


def _finite_numbers(raw: Raw) -> Floats:
    numbers = raw.numbers()
    faulty = np.flatnonzero(~np.isfinite(numbers)).tolist()
    if faulty:
        place = min(faulty, key=lambda place: looks_like_number(str(raw.objects[place])))
        remedy = "Mend it, or list it in Preparation(missing=...), or the column in Preparation(categorical=...)"
        doubt = "is not a finite number, as the others are"
        if len(faulty) == len(numbers):
            doubt = "looks like a number, but not a plain one"
        raise raw.fault(place, f"which {doubt}. {remedy}")
    return numbers


def _only_names(raw: Raw, kind: str, numbers: Floats | None, counts: np.ndarray) -> bool:
    """Return whether the column is an identifier. One of whole numbers must count the rows, or be named like one."""
    if kind == "dates" or not is_identifier(int(np.count_nonzero(counts)), int(counts.sum())):
        return False
    if numbers is None:
        return True
    counts_rows = numbers.min() in (0, 1) and np.ptp(numbers) == len(numbers) - 1 == len(raw.codes) - 1
    return bool(np.all(numbers == np.round(numbers)) and (counts_rows or _NAMED_LIKE_AN_ID.search(raw.name)))

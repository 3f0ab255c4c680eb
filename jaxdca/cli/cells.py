"""From the text in a table's cells to numbers and labels, with nothing retyped in silence."""

import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arguments.containers import pandas
from ..arguments.labels import TRUTHS, KnownLabels, first_few, level_key, marks_a_gap, plain_level, words_are_strays

# Without --prepare these are refused, in any letter case. They are fewer than its marks, since "None" is often a level.
_NOT_LABELS = {"", "na", "n/a", "#n/a", "nan", "null", "?"}
_ANSWERS = TRUTHS | dict.fromkeys(("t", "yes", "y"), 1) | dict.fromkeys(("f", "no", "n"), 0)


def _number_pattern(decimal: str) -> str:
    """Return the pattern of a number with this decimal mark, whose thousands may be grouped by the other mark or by
    spaces.
    """
    mark = re.escape(decimal)
    other = re.escape(",.".replace(decimal, ""))
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '][0-9]{{3}})+)"
    return rf"[+-]?(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][+-]?[0-9]+)?"


_NUMBER = {decimal: re.compile(_number_pattern(decimal)) for decimal in ".,"}
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell.translate(_TYPOGRAPHY)) for pattern in _NUMBER.values())


@dataclass(frozen=True)
class Cells:
    """Stripped text cells, with the line of each row and the name of each column."""

    text: np.ndarray
    lines: list[int]
    names: list[str]
    hints: bool = True  # This tells whether preparing the table would cure a missing value here.

    def only(self, columns: list[int]) -> "Cells":
        return replace(self, text=self.text[:, columns], names=[self.names[j] for j in columns])

    def among(self, words: Collection[str]) -> np.ndarray:
        """Return which cells are one of these words."""
        codes, distinct = pandas().factorize(self.text.ravel())
        return np.array([word in words for word in distinct], bool)[codes].reshape(self.text.shape)

    def holds_numbers(self, missing: Collection[str]) -> bool:
        """Return whether one column holds numbers or truth values, beside missing ones and a few stray words."""
        counts = Counter(word for word in self.text[:, 0].tolist() if word not in missing)
        is_word = np.array([not is_number(word) and word.casefold() not in TRUTHS for word in counts], bool)
        return not is_word.any() or words_are_strays(is_word, np.array(list(counts.values())))

    def numbers_or_gaps(self, decimal: str | None, delimiter: str, missing: Collection[str]) -> np.ndarray:
        """Return `numbers`, with NaN for the `missing` marks, and 0 and 1 for truth values."""
        codes, words = pandas().factorize(self.text.ravel())
        plain = ["0" if word in missing else str(TRUTHS.get(word.casefold(), word)) for word in words]
        filled = replace(self, text=np.array(plain, object)[codes].reshape(self.text.shape))
        remedy = ". Mend it, or fit with it as --missing or its column as --categorical"
        numbers = filled.numbers(decimal, delimiter, remedy)
        return np.where(self.among(missing), np.nan, numbers)

    def events(self, value: str | None) -> np.ndarray | None:
        """Return 1 where one column has that `value`, or says true or yes. It is `None` for a column of numbers."""
        words = self.text[:, 0]
        if value is None and any(map(is_number, words[:20])):
            return None
        if value is None:
            known = np.array([word.casefold() in _ANSWERS for word in words])
            if not known.all():
                remedy = f"name the value of an event, as in --event {shlex.quote(f'{self.names[0]}=VALUE')}"
                raise self._fault(~known, f"is none of 1, 0, true, false, yes and no; {remedy}")
            return np.array([_ANSWERS[word.casefold()] for word in words], float)
        found = np.array([level_key(word) == level_key(plain_level(value)) for word in self.levels()], float)
        if not found.any():
            raise ValueError(
                f"column {self.names[0]!r} never has the value {value!r}, but {first_few(sorted(set(words)))}"
            )
        return found

    def _fault(self, where: np.ndarray, problem: str) -> ValueError:
        i, j = divmod(int(np.argmax(where)), len(self.names))
        cell = self.text[i, j]
        what = f"{cell[:40]!r} {problem}" if cell else "the cell is empty"
        remedy = "; --prepare allows missing values" if self.hints and marks_a_gap(cell) else ""
        return ValueError(f"line {self.lines[i]}, column {self.names[j]!r}: {what}{remedy}")

    def numbers(self, decimal: str | None, delimiter: str, remedy: str = "") -> np.ndarray:
        """Return every cell as a float. Unless it is given, the decimal mark is the one that the cells prove.

        The `remedy` ends the message about a cell that is not a number.
        """
        codes, words = pandas().factorize(self.text.ravel())  # Each distinct word is looked at once.
        words = [word.translate(_TYPOGRAPHY) if not word.isascii() else word for word in words]

        def fitting(mark: str) -> np.ndarray:
            return np.array([bool(_NUMBER[mark].fullmatch(word)) for word in words])

        def values(mark: str) -> np.ndarray:
            plain = str.maketrans({**dict.fromkeys(".,' "), mark: "."})
            return np.array([float(word.translate(plain)) for word in words])

        fits = {mark: fitting(mark) for mark in (decimal or ".,")}
        marks = [mark for mark, fit in fits.items() if fit.all()]
        if not marks:
            mark = max(fits, key=lambda mark: fits[mark][codes].sum())
            either = np.any(list(fits.values()), axis=0)
            if not either.all():
                given = f" with --decimal {decimal!r}" if decimal else ""
                raise self._fault(~either[codes], f"is not a number{given}{remedy}")
            raise self._fault(~fits[mark][codes], f"does not use the decimal mark {mark!r} as other cells do")
        result = values(marks[0])
        # With commas between cells, a point is a decimal point; other readings must be proved by some cell.
        differ = result != values(marks[-1]) if len(marks) == 2 else np.zeros(0, bool)
        if differ.any():
            doubtful = differ & np.array(["," in word or delimiter == ";" for word in words])
            if doubtful.any():
                raise self._fault(doubtful[codes], "is ambiguous; give --decimal . or --decimal ,")
        if not np.isfinite(result).all():
            raise self._fault(~np.isfinite(result)[codes], "is too large")
        return result[codes].reshape(self.text.shape)

    def refuse_text(self) -> None:
        """Refuse text in one column that is to hold numbers. A stray word among those is left to `numbers`."""
        words = self.text[:, 0]
        if any(is_number(word) for word in words[:20]) or all(word.casefold() in _NOT_LABELS for word in words[:20]):
            return
        remedy = "If its values are levels, give --categorical {0}; or leave it out with --drop {0}; or give --prepare"
        where = np.array([word.casefold() not in _NOT_LABELS for word in words])
        raise self._fault(where, f"is not a number. {remedy.format(shlex.quote(self.names[0]))}")

    def levels(self) -> np.ndarray:
        """Return one column as the levels of a category."""
        plain = {word: plain_level(word) for word in set(self.text[:, 0])}
        return replace(self, text=np.array([[plain[word]] for word in self.text[:, 0]], object))._words()

    def known_levels(self, known: KnownLabels) -> list[Any]:
        """Return one column as levels of a fit.

        Cells are stripped, so levels that differ only in their margins are alike.
        """
        stripped: defaultdict[str, list[int]] = defaultdict(list)
        for i, level in enumerate(known.labels):
            stripped[str(level).strip()].append(i)
        words = self.text[:, 0]
        found = {word: stripped.get(word) or known.candidates(word) for word in dict.fromkeys(words)}
        for word, candidates in found.items():
            if len(candidates) != 1:
                fault = known.fault(candidates).replace("which", "that", 1)
                raise self._fault(
                    words == word, f"is a level {fault}; a model that is fitted with --prepare allows that"
                )
        return [known.labels[found[word][0]] for word in words]

    def _words(self) -> np.ndarray:
        """Return one column as text, with nothing missing and one spelling for each value."""
        words = self.text[:, 0]
        distinct = dict.fromkeys(words)
        spellings = dict[str, str]()
        missing = [word for word in distinct if word.casefold() in _NOT_LABELS]
        if missing:
            raise self._fault(words == missing[0], "marks a missing value")
        for word in distinct:
            first = spellings.setdefault(word.casefold(), word)
            if first != word and not is_number(word):
                raise self._fault(words == word, f"differs from the label {first!r} only in letter case")
        return words.astype(str)

    def labels(self) -> Any:
        """Return one column as class labels: `None` if they are all numbers, and otherwise their text."""
        words = self._words()
        distinct = set(words.tolist())
        if all(map(is_number, distinct)):
            return None
        if sum(map(is_number, distinct)) > 1:
            raise self._fault(np.array([not is_number(word) for word in words]), "is not a number, as other labels are")
        return words

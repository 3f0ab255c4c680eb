"""Notes on rows that can be read, but are probably not what the table's author meant as data."""

import difflib
import re
from collections import Counter

import numpy as np

from .cells import Cells

_SUMMARY = re.compile(r"(grand |sub-?)?totals?|sum|mean|average|gesamt|summe")
_RARER = 5  # A slip of a letter is at least so many times rarer than the level that was meant.
_MOST_NOTES = 5  # One column gets at most this many notes.


def odd_levels(cells: Cells, words: np.ndarray) -> list[str]:
    """Return notes on the levels `words` of the one column of `cells` that look like a summary or a misspelling."""
    counts = Counter(words.tolist())
    notes = list[str]()
    common = [word for word, count in counts.most_common(100) if count > 1]
    for word, count in counts.items():
        meant = next((other for other in common if _is_slip(word, other, counts[other] / count)), None)
        if meant is not None:
            doubt = f"may be a misspelling of {meant!r}, which {counts[meant]} rows have; if so, mend it"
        elif count == 1 and _SUMMARY.fullmatch(word.casefold().strip(".: ")):
            doubt = "may mark a row that sums up the others; if so, delete that row"
        else:
            continue
        line = cells.lines[int(np.argmax(words == word))]
        notes.append(f"line {line}, column {cells.names[0]!r}: {word!r} was fitted as a level of its own, but {doubt}")
        if len(notes) == _MOST_NOTES:
            break
    return notes


def _is_slip(word: str, other: str, times_rarer: float) -> bool:
    """Return whether `word` differs from `other` by a stray mark, or by a slip of one letter in a longer word."""
    if times_rarer <= 1:
        return False
    word, other = (re.sub(r"\s|^[.,;:'\"]+|[.,;:'\"!?*]+$", "", each.casefold()) for each in (word, other))
    if word == other:
        return True
    if times_rarer < _RARER:
        return False
    if len(other) < 4 or abs(len(word) - len(other)) > 1 or not (word.isalpha() and other.isalpha()):
        return False
    alike = sum(block.size for block in difflib.SequenceMatcher(None, word, other).get_matching_blocks())
    # A last letter that is only replaced tells levels apart, as in "groupA" and "groupB".
    return alike >= max(len(word), len(other)) - 1 and word[:-1] != other[:-1]


def total_rows(lines: list[int], numbers: np.ndarray) -> list[str]:
    """Return a note on a row that, in most columns, is the sum of all the others."""
    if len(numbers) < 5:
        return []
    # A sum of two or more terms, to the digits that a spreadsheet shows.
    summed = np.count_nonzero(numbers, axis=0) > 2
    with np.errstate(over="ignore", invalid="ignore"):
        is_sum = summed & (abs(2 * numbers - numbers.sum(axis=0)) < 1e-3 * abs(numbers))
    rows = np.flatnonzero(is_sum.sum(axis=1) >= max(numbers.shape[1] / 2, 2))
    return [f"line {lines[i]} was fitted as data, but holds the totals of the other rows; delete it" for i in rows[:1]]

"""What a column holds, judged by a sample of its cells: prose, dates, serial numbers, lists."""

import re
import zlib
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TypeVar

from torchcp.io.files.cells import Typed, as_vector
from torchcp.io.files.markup import shown_text

_T = TypeVar("_T")

INTEGER = re.compile(r"-?\d+")

_SAMPLE = 200
_REPEATS = 3  # How often a form's choice is taken at least, on average.
_MOST_CHOICES = 20
_PROSE_WORDS = 3  # Names of people and places have fewer, on average.
_UNSPACED = "\u0e00-\u0eff\u3040-\u30ff\u3400-\u9fff"  # Thai, Lao, kana and Han: 2 signs a word.
_WORD = re.compile(
    rf"[{_UNSPACED}]{{2}}|(?:[^\W\d_{_UNSPACED}][\u0300-\u036f\u0900-\u0dff]*){{2,}}"
)
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}|\d:\d\d|\d+年\d+月"
    r"|\d[ .-]+\w{3,}[ .,-]+\d{2,4}|\w{3} \d+, \d{4}"
)


def sample(rows: Sequence[_T]) -> Sequence[_T]:
    """Return up to a few hundred rows, from all over a table."""
    return rows[:: max(len(rows) // _SAMPLE, 1)]


def mostly(test: Callable[[str], object], cells: Sequence[str], share: float = 0.5) -> bool:
    """Tell whether more than ``share`` of the cells that hold anything pass ``test``."""
    filled = sample(list(filter(None, cells)))
    return sum(bool(test(cell)) for cell in filled) > share * len(filled)


def count_words(cell: str) -> int:
    """Count the words at the start of a cell, in any script; a date, code or address has none.

    Example:
        >>> [count_words(cell) for cell in ("My card is lost", "5 May 2024", "T-17", "a@bank.org")]
        [4, 0, 0, 0]
    """
    start = _start(cell)
    is_token = " " not in start and start.isascii() and re.search(r"[\d@/]", start)
    if isinstance(cell, Typed) or is_token:
        return 0
    words = len(_WORD.findall(start))
    return words if words > len(re.findall(r"\d+", start)) else 0


def information(cells: Sequence[str]) -> int:
    """Measure how much a column says by its compressed size, to which a repeat adds little."""
    return len(zlib.compress(" ".join(map(_start, sample(cells))).encode(errors="replace")))


def is_date(cell: str) -> bool:
    """Tell a date or a time of day, in most spellings."""
    return len(cell) < 50 and bool(_DATE.search(cell)) and not count_words(cell)


def is_code(cell: str) -> bool:
    """Tell a whole number, or a code such as ``T-1001``."""
    is_token = re.fullmatch(r"(?=.*\d)[\w#/-]{1,40}", cell)
    return bool(is_token) and not is_date(cell)


def holds_words(cells: Sequence[str]) -> bool:
    """Tell a column of words from one of numbers, dates or codes."""
    return mostly(count_words, cells)


def holds_prose(cells: Sequence[str]) -> bool:
    """Tell a column of sentences from one of names or categories."""
    filled = sample(list(filter(None, cells)))
    return holds_words(filled) and sum(map(count_words, filled)) >= _PROSE_WORDS * len(filled)


def is_full_of_prose(cells: Sequence[str]) -> bool:
    """Tell a column that has sentences on most rows."""
    return filled_share(cells) > 0.5 and holds_prose(cells)


def holds_choices(cells: Sequence[str]) -> bool:
    """Tell a column of a few set phrases, as a form's choices are, from free text."""
    filled = sample(list(filter(None, cells)))
    return len(set(filled)) <= min(len(filled) / _REPEATS, _MOST_CHOICES)


def holds_vectors(cells: Sequence[str]) -> bool:
    """Tell a column in which each cell is a list of numbers."""
    return mostly(lambda cell: as_vector(cell) is not None, cells[:5])


def distinct_share(cells: Sequence[str]) -> float:
    """Return the share of different values among the cells; an empty cell is no value."""
    return len(set(cells) - {""}) / max(len(cells), 1)


def filled_share(cells: Sequence[str]) -> float:
    """Return the share of cells that hold anything."""
    return sum(map(bool, cells)) / max(len(cells), 1)


def _start(cell: str) -> str:
    """Return a cell's first words, which in HTML stand behind many tags."""
    return _start_of_markup(cell) if "<" in cell else cell[:200]


@lru_cache(4 * _SAMPLE)
def _start_of_markup(cell: str) -> str:
    try:
        return shown_text(cell)[:200]
    except ValueError:  # Past a limit, which is reported if this column proves to be the texts.
        return cell[:200]

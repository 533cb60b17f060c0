"""Numbers as tables spell them: with decimal points or commas, grouped digits, real minus signs."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from torchcp.io.table.table import Table, unguarded

_TIDY = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys("'’", " "))
_NOT_FINITE = ("nan", "na", "inf", "-inf")
_CURRENCY = re.compile(r"[$€£¥₹] *(?=[-(\d.])|(?<=\d) ?[$€£¥₹]")
_NEGATIVE = re.compile(r"\(([\d.,][^()]*)\)|([\d.,].*?) ?-")


def _spelling(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[+-]?{digits}(?:[eE][+-]?\d+)?(?: ?%)?")


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}


def is_number(cell: str) -> bool:
    """Tell whether a cell is a finite number in any spelling."""
    return any(spelling.fullmatch(_tidy(cell)) for spelling in _SPELLINGS.values())


def is_numeric_row(cells: list[str]) -> bool:
    """Tell a row of features, perhaps behind an id, from a title, a header or a text."""
    values = [cell for cell in cells[1:20] if cell] or cells[:1]
    return 2 * sum(is_number(v) or v.lower() in _NOT_FINITE for v in values) >= len(values)


def whole_number(cell: str) -> int | None:
    """Return the whole number that a cell spells, as ``7`` and ``7.0`` do.

    Example:
        >>> whole_number("7.0"), whole_number("−1"), whole_number("7.5"), whole_number("1,000")
        (7, -1, None, None)
    """
    cell = _tidy(cell)
    if not _SPELLINGS["."].fullmatch(cell.replace(",", ".")) or re.search(r"[.,]\d{3}$|[ %]", cell):
        return None
    value = float(cell.replace(",", "."))
    return int(value) if value.is_integer() else None


def read_numbers(table: Table, columns: Sequence[int], *, blank: str = "") -> np.ndarray:
    """Return ``[rows, columns]`` finite numbers, reading ``blank`` in place of an empty cell."""
    cells = [[row.cells[column] or blank for column in columns] for row in table.rows]
    if (values := _all_at_once(cells, len(columns), ".")) is not None:
        return values
    mark = _decimal_mark(table, cells)
    if mark == "," and (values := _all_at_once(cells, len(columns), ",")) is not None:
        return values

    cells = [[_tidy(cell) for cell in row] for row in cells]
    digits = str.maketrans({".": "", ",": "", " ": "", "%": "", mark: "."})
    values = np.full((len(cells), len(columns)), np.nan)
    for row, texts in enumerate(cells):
        for at, text in enumerate(texts):
            if _SPELLINGS[mark].fullmatch(text):
                values[row, at] = float(text.translate(digits)) / (100 if "%" in text else 1)
        if len(wrong := np.flatnonzero(~np.isfinite(values[row]))):
            raise table.error(row, f"{table.name(columns[wrong[0]])} {_problem(texts[wrong[0]])}")
    return values


def _all_at_once(cells: list[list[str]], width: int, mark: str) -> np.ndarray | None:
    """Convert quickly, or give ``None`` if any cell needs a closer look."""
    foreign = ("_", ".") if mark == "," else ("_",)  # Python would read 1_0 as 10.
    if any(sign in joined for joined in map("".join, cells) for sign in foreign):
        return None
    pointed = [[cell.replace(",", ".") for cell in row] for row in cells] if mark == "," else cells
    try:
        values = np.array(pointed, dtype=np.float64).reshape(len(cells), width)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _tidy(cell: str) -> str:
    """Drop a currency's sign, and move an accountant's minus, (1.5) or 1.5-, to the front."""
    cell = unicodedata.normalize("NFKC", unguarded(cell)).translate(_TIDY)
    cell = _CURRENCY.sub("", cell)
    negative = _NEGATIVE.fullmatch(cell)
    return f"-{negative[1] or negative[2]}" if negative else cell


def _decimal_mark(table: Table, cells: list[list[str]]) -> str:
    """Take the mark from the first cell that only one of the two can explain."""
    doubtful = None
    for row, texts in enumerate(cells):
        for text in map(_tidy, texts):
            marks = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(text)]
            if len(marks) == 1:
                return marks[0]
            if marks and "," in text and doubtful is None:
                doubtful = row, text
    if doubtful is not None:
        row, text = doubtful
        readings = f"{text.replace(',', '.')} or {text.replace(',', '')}"
        raise table.error(row, f"{text!r} may mean {readings}. Write it in one of these ways.")
    return "."


def _problem(text: str) -> str:
    if not text:
        return "is empty. Fill in the cell or remove the row."
    if is_number(text) and "e" not in text.lower():
        return f"holds {text!r}, but other cells use another decimal mark. Use one throughout."
    return f"holds {text[:60]!r}, which is not a finite number. Correct it or remove the row."

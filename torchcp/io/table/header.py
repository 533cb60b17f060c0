"""Telling a table's header from the titles above it and the data below."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Collection
from itertools import islice, takewhile, zip_longest

from torchcp.io.files.grid import Grid, Row
from torchcp.io.infer.contents import count_words, holds_prose, is_date, mostly, sample
from torchcp.io.table.columns import (
    MESSAGE,
    REMARK,
    TEXT,
    is_known_name,
    is_serial_name,
    plain,
    words_of,
)

RowTest = Callable[[list[str]], bool]

_TITLE_ROWS = 20
_FURTHER_HEADERS = 3  # A survey tool adds its questions and their codes; a laboratory, its units.
_TELLING_ROWS = 5


def split_header(
    grid: Grid, is_data: RowTest | None, names: Collection[str]
) -> tuple[Row | None, list[Row]]:
    """Return the header, if there is one, and the rows of data.

    Args:
        grid: The file's rows.
        is_data: Tells a row of data. The header, if any, stands above the first.
        names: Names that the header is expected to hold, besides the familiar ones.
    """
    rows = grid.rows
    filled = [sum(map(bool, row.cells)) for row in rows[:200]]
    usual = Counter(reversed(filled)).most_common(1)[0][0]
    top = rows[:_TITLE_ROWS]
    first = next((at for at, row in enumerate(top) if is_data and is_data(row.cells)), len(top))
    wide = [at for at in range(first) if filled[at] >= min(usual, 2)]
    full = [at for at in wide if filled[at] >= usual]
    wanted = set(map(plain, names)) - {""}
    asked = [at for at in wide if wanted and not wanted.isdisjoint(map(plain, rows[at].cells))]
    named = [at for at in wide if any(map(is_known_name, rows[at].cells))]
    if is_data is None:
        # Past the first whole row, a familiar word is data; a second chance is for a wide title.
        named = [at for at in named if at in full[:2] or at < min(full, default=0)]
        unlike = [at for at in full[:2] if _differs_from_below(rows, at)]
        named = [at for at in named if at in unlike] or unlike[:1] or named
        full = named or (
            [] if asked else [at for at in full[:1] if _is_short_above_prose(grid, at)]
        )
        wide_enough = []
    else:
        wide_enough = wide[-1:]
    # Of several candidates the first is taken, so that a faulty row is reported and not dropped.
    likely = [at for at in asked or named if filled[at] >= usual - 1]
    if candidates := likely or asked or named or full or wide_enough:
        header, *below = rows[candidates[0] :]
        return header, _without_further_headers(grid, below, is_data)
    return None, rows[min(wide, default=first) :]


def warn_of_header(grid: Grid, header: Row) -> None:
    """Say that a row that might be data was not taken as such."""
    shown = ", ".join(map(repr, header.cells[:4]))
    message = f"{grid.path}, {grid.unit} {header.line} was read as column names: {shown}."
    warnings.warn(message, stacklevel=2)


def _without_further_headers(grid: Grid, rows: list[Row], is_data: RowTest | None) -> list[Row]:
    """Leave out first rows that are unlike the rest in every column of numbers, dates or codes."""
    below = [row.cells for row in sample(rows[_FURTHER_HEADERS:])]
    if len(below) < _TELLING_ROWS:
        return rows
    columns = enumerate(zip_longest(*below, fillvalue=""))
    typed = [
        at for at, cells in islice(columns, 50) if sum(map(_has_digit, cells)) > 0.9 * len(cells)
    ]

    def is_header(row: Row) -> bool:
        cells = [row.cells[at] if at < len(row.cells) else "" for at in typed]
        if any(_has_digit(c) and c[0] != "{" for c in cells) or (is_data and is_data(row.cells)):
            return False
        if not any(cells) and 0 not in typed:  # An item may lack its dates, but not what leads it.
            return False
        # One odd cell may be an odd id, unless it is a column's name or a record about the column.
        is_name = any(is_known_name(c) or is_serial_name(c) or c.startswith("{") for c in cells)
        is_missing = any(plain(cell) in ("na", "nan", "null") for cell in cells)
        return is_name or (len(cells) > 1 and not is_missing)

    count = len(list(takewhile(is_header, rows[:_FURTHER_HEADERS])))
    for row in rows[:count]:
        warn_of_header(grid, row)
    return rows[count:]


def _has_digit(cell: str) -> bool:
    return bool(re.search(r"\d", cell[:200])) and not count_words(cell)


def _columns_below(rows: list[Row], at: int) -> list[tuple[str, list[str]]]:
    """Return each cell of a row that could be a header with cells from under it; else nothing."""
    cells = rows[at].cells
    if any(re.match(r"\d\S*$", cell) for cell in cells):
        return []
    below = [row.cells for row in sample(rows[at + 1 :])]
    return [(name, [row[c] for row in below if c < len(row)]) for c, name in enumerate(cells)]


def _differs_from_below(rows: list[Row], at: int) -> bool:
    """Tell a row that has a name where all the rows below have numbers, dates or codes."""
    columns = _columns_below(rows, at)
    # Beside a sentence, a word may be an odd id. Over dates it heads the questions of a form.
    is_prose = any(count_words(name) > 5 for name, _ in columns)
    unlike = (
        name
        and not re.search(r"\d", name)
        and mostly(is_date if is_prose else _has_digit, cells, 0.9)
        for name, cells in columns
        if len(cells) > 1 or is_serial_name(name)
    )
    return any(unlike)


def _is_short_above_prose(grid: Grid, at: int) -> bool:
    """Tell a row of a word or two that stands above sentences which are all longer."""
    columns = _columns_below(grid.rows, at)
    found = all(count_words(name) <= 2 for name, _ in columns) and any(
        len(cells) >= 5 and holds_prose(cells) and all(len(c) > len(name) for c in cells if c)
        for name, cells in columns
    )
    if not found:
        return False
    if any("".join(words_of(name)[-1:]) in (*TEXT, *MESSAGE, *REMARK) for name, _ in columns):
        return True
    if len(columns) == 1:  # A lone short text is as likely as a name, and must not vanish.
        warnings.warn(
            f"{grid.path}, {grid.unit} {grid.rows[at].line}: {columns[0][0]!r} was read as a text. "
            "If it is the column's name, pass it as --text-column.",
            stacklevel=2,
        )
        return False
    warn_of_header(grid, grid.rows[at])
    return True

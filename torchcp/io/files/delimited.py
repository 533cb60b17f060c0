"""Cutting text into rows and cells, with the separator that it turns out to use."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from torchcp.io.files.limits import CELL_BYTES
from torchcp.io.table.columns import is_known_name
from torchcp.runtime.file_sizes import MAX_TEXT_BYTES, check_memory

# Ties go to the earlier one: a comma is the likeliest to stand inside a cell.
_SEPARATORS = "\t;,|"
_ONE_COLUMN = "\x1f"
_SAMPLE_LINES = 100


def split_rows(path: Path, text: str, *, spaces: bool) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's line number and cells. With ``spaces``, they separate as a last resort."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_TEXT_BYTES))
    lines = [f"{line}\n" for line in text.split("\n")]
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], "\n"
    else:
        separator = _find_separator(lines)
    if separator == _ONE_COLUMN and spaces:
        separator, lines = " ", [f"{line.strip()}\n" for line in lines]

    check_memory(path, (text.count(separator) + len(lines)) * CELL_BYTES // 2)  # Some are empty.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = 0
    for cells in reader:
        if reader.line_num > start + 1:
            _check_quotes(path, lines[start : reader.line_num], start + 1, separator)
        yield start + 1, cells
        start = reader.line_num


def _find_separator(lines: list[str]) -> str:
    sample = list(islice((line for line in lines if line.strip()), _SAMPLE_LINES))
    scores = {separator: _regularity(sample, separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else _ONE_COLUMN


def _regularity(lines: list[str], separator: str) -> float:
    """Score how like a table the lines are when cut at ``separator``; 0 if they are not one."""
    rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    named = next((row for row in rows[:10] if any(map(is_known_name, row))), None)
    if named is not None and len(named) == 1 and not _has_header(rows, separator):
        return 0
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths or (named is None and 2 * widths.total() < len(rows)):
        return 0
    return (widths.total() + max(widths.values())) / len(rows) + _has_header(rows, separator)


def _has_header(rows: list[list[str]], separator: str) -> bool:
    """Tell whether a row of plain names, one of them known, stands near the top."""
    others = set(_SEPARATORS) - {separator}
    return any(
        len(row) > 1 and any(map(is_known_name, row)) and others.isdisjoint("".join(row))
        for row in rows[:10]
    )


def _check_quotes(path: Path, lines: list[str], line: int, separator: str) -> None:
    """A cell may span lines, but a quote left open would swallow the rows after it."""
    tight = (re.sub(rf'" +(?=[{re.escape(separator)}\n])', '"', each) for each in lines)
    try:
        list(csv.reader(tight, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error as error:
        raise ValueError(
            f'{path}, line {line}: a quote (") opens a cell and does not close it. '
            'Close it, and write a quote inside a cell as "".'
        ) from error

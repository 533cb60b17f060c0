"""A file's rows as they stand in it, before titles and a header are told from data."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from torchcp.data.decoding import BLANKS


class Row(NamedTuple):
    line: int
    cells: list[str]


class Worksheet(NamedTuple):
    """A sheet's ``name``, and its whole ``workbook`` as it was when it was read."""

    name: str
    workbook: bytes


class Grid(NamedTuple):
    """Rows of text cells.

    Attributes:
        path: The file.
        rows: Each row's number in the file, and its cells.
        header: The columns' names, in a format that keeps them apart from the rows.
        unit: What a row's number counts.
        worksheet: Where the rows stand, if the file is a workbook.
    """

    path: Path
    rows: list[Row]
    header: list[str] | None = None
    unit: str = "line"
    worksheet: Worksheet | None = None


def tidy(cell: str) -> str:
    """Drop the spaces around a cell. One that has none stays the object, and the type, it was."""
    return cell.strip(BLANKS) if type(cell) is str else cell


def trimmed(rows: Iterable[tuple[int, list[str]]]) -> list[Row]:
    """Return the rows that hold anything, without stray spaces or empty cells at their ends."""
    kept = []
    for line, cells in rows:
        cells[:] = map(tidy, cells)
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            kept.append(Row(line, cells))
    return kept

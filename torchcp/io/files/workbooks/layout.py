"""What decides whether a cell of a sheet can be seen: merged ranges, hidden columns, ranges."""

import copy
import re
from collections.abc import Container, Mapping
from typing import Any

from openpyxl.utils import column_index_from_string, get_column_letter, range_boundaries

from torchcp.io.files.workbooks.package import child

_RANGE = re.compile(r"\$?[A-Z]+\$?(?P<top>\d*):\$?(?P<right>[A-Z]+)\$?(?P<bottom>\d*)(?=,|$)")


def merged_ranges(sheet: Any) -> list[tuple[range, range]]:
    """Return the columns and the rows of each."""
    bounds = (range_boundaries(each.get("ref")) for each in sheet.iterfind("{*}mergeCells/*"))
    return [(range(left, right + 1), range(top, low + 1)) for left, top, right, low in bounds]


def unmerge(sheet: Any, cells: Mapping[int, Container[int]]) -> None:
    """Part the merged ranges that hold any of some cells, which are given as rows by column."""
    if (merges := sheet.find("{*}mergeCells")) is None:
        return
    for merge, (columns, rows) in zip(list(merges), merged_ranges(sheet), strict=True):
        if any(row in cells[at] for at in cells if at in columns for row in rows):
            merges.remove(merge)
    merges.set("count", str(len(merges)))
    if not len(merges):
        sheet.remove(merges)


def hidden_columns(sheet: Any) -> list[range]:
    return [
        _span(column)
        for column in sheet.iterfind("{*}cols/*")
        if column.get("hidden") in ("1", "true") or float(column.get("width", "1")) < 1
    ]


def show_column(sheet: Any, at: int, width: int) -> None:
    """Give a column a width of its own, and leave its neighbours as they are."""
    if (columns := sheet.find("{*}cols")) is None:
        sheet.find("{*}sheetData").addprevious(columns := child(sheet, "cols"))
    for before in [column for column in columns if at in _span(column)]:
        columns.append(after := copy.copy(before))
        before.set("max", str(at - 1))
        after.set("min", str(at + 1))
    child(columns, "col", min=str(at), max=str(at), width=str(width), customWidth="1")
    columns[:] = sorted(filter(_span, columns), key=lambda column: _span(column).start)


def widened(ranges: str, header: int, right: int, *, reaching: int = 1) -> str:
    """Take the columns up to ``right`` into the last range that holds the top of a table.

    Example:
        >>> widened("Sales!$A$2:$C$9,Sales!$A$20:$B$30", 2, 6), widened("A:C", 2, 6)
        ('Sales!$A$2:$F$9,Sales!$A$20:$B$30', 'A:F')
    """
    for found in reversed(list(_RANGE.finditer(ranges))):
        end = column_index_from_string(found["right"])
        holds_top = int(found["top"] or 0) - 1 <= header <= int(found["bottom"] or header)
        if holds_top and reaching <= end < right:
            letters = get_column_letter(right)
            return ranges[: found.start("right")] + letters + ranges[found.end("right") :]
    return ranges


def _span(column: Any) -> range:
    return range(int(column.get("min")), int(column.get("max")) + 1)

"""Adding columns to one sheet of a user's .xlsx workbook, and changing nothing else in it.

The cells are put into the sheet's XML, and every other part is copied. Loading and saving with
openpyxl would lose shapes, slicers and sparklines, and the value of every formula.
"""

import io
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from openpyxl.formula.translate import Translator
from openpyxl.utils import column_index_from_string, get_column_letter, range_boundaries

from torchcp.io.files.grid import Worksheet
from torchcp.io.files.workbooks import layout
from torchcp.io.files.workbooks.package import Package, child
from torchcp.io.files.workbooks.writing import MOST_COLUMNS, column_width, storable_text
from torchcp.runtime.file_sizes import check_memory

Column = Mapping[int, str | float | None]
"""Cells by their rows' numbers, from 1. The topmost is the column's name."""

_PLAIN_WORKBOOK = b"spreadsheetml.sheet.main+xml"
_TREE_BYTES = 12  # Of memory, for a byte of a sheet's XML.
_SPACE = "{http://www.w3.org/XML/1998/namespace}space"


def can_extend(sheet: Worksheet) -> bool:
    """Tell an .xlsx workbook from .ods, .xls, and one with macros, which that name cannot hold."""
    try:
        types = zipfile.ZipFile(io.BytesIO(sheet.workbook)).read("[Content_Types].xml")
    except (zipfile.BadZipFile, KeyError):
        return False
    return _PLAIN_WORKBOOK in types


def extend_workbook(
    path: Path,
    sheet: Worksheet,
    added: list[Column],
    *,
    replaced: Mapping[int, Column],
    renamed: Mapping[int, Column],
) -> None:
    """Write the workbook with columns added, and others, by number from 1, replaced or renamed."""
    package = Package(sheet.workbook)
    part = package.sheet_part(sheet.name)
    check_memory(path, _TREE_BYTES * package.archive.getinfo(part).file_size)
    root = package.edit(part)
    tables = list(map(package.edit, package.related(part, "table").values()))
    # Formulas call the columns of a formatted table by their names, which must therefore stay.
    changed = replaced if tables else {**renamed, **replaced}
    rows = _numbered(root.iterfind("{*}sheetData/{*}row"))
    lines = {line for column in (*changed.values(), *added) for line in column}
    cells = {line: _numbered(rows[line].iterfind("{*}c")) for line in lines}
    last = _last_taken(root, rows, cells)
    if last + len(added) > MOST_COLUMNS:
        raise ValueError(
            f"The sheet {sheet.name!r} has no free column for the results. Write .csv."
        )
    new = dict(enumerate(added, start=last + 1))
    if changed:
        _detach_formulas(root, tables, changed)
        package.recalculate()
    layout.unmerge(root, replaced)
    for at, column in {**changed, **new}.items():
        for line, value in column.items():
            _fill(_cell(rows[line], cells[line], line, at), value)
    for at, column in {**replaced, **new}.items():
        if at in new or any(at in span for span in layout.hidden_columns(root)):
            layout.show_column(root, at, column_width(list(column.values())))
    if new:
        header = min(added[0])
        edge = max(at for at, cell in cells[header].items() if at <= last and len(cell))
        style = cells[header][edge].get("s", "0")
        for at, column in new.items():
            for line in column:  # The format of an empty cell may make a number a date, or hide it.
                cells[line][at].set("s", style if line == header else "0")
        for name in package.named_ranges(sheet.name, "_xlnm._FilterDatabase", "_xlnm.Print_Area"):
            # A print area that leaves out the table's last column is meant to.
            least = edge if name.get("name").endswith("Area") else 1
            name.text = layout.widened(name.text or "", header, max(new), reaching=least)
        _widen(root, header, max(new))
        names = [str(column[header]) for column in added]
        for table in tables:
            _extend_table(table, header, last, names)
    package.save(path)


def _last_taken(root: Any, rows: dict[int, Any], cells: dict[int, dict[int, Any]]) -> int:
    """Return the last column that the table's rows use, or that hides something in other rows."""
    # A formula without a stored value reads as empty, yet its column is taken.
    taken = {at for row in cells.values() for at, cell in row.items() if len(cell)}
    taken |= {xs[-1] for xs, ys in layout.merged_ranges(root) if not cells.keys().isdisjoint(ys)}
    hidden = layout.hidden_columns(root)
    for line in rows.keys() - cells.keys() if hidden else ():
        filled = (at for at, cell in _numbered(rows[line].iterfind("{*}c")).items() if len(cell))
        taken.update(at for at in filled if any(at in span for span in hidden))
    return max(taken)


def _detach_formulas(root: Any, tables: list[Any], changed: Mapping[int, Column]) -> None:
    """Keep other cells from depending on the formulas that are about to be overwritten."""
    places = {(at, line) for at, column in changed.items() for line in column}
    firsts = {}  # Only the first cell of a shared formula spells it out.
    for formula in root.iterfind("{*}sheetData/*/*[@r]/{*}f[@t='shared']"):
        place, key = formula.getparent().get("r"), formula.get("si")
        if formula.text and range_boundaries(place)[:2] in places:
            firsts[key] = Translator(f"={formula.text}", place)
        elif key in firsts:
            formula.attrib.clear()
            formula.text = firsts[key].translate_formula(place)[1:]
    for table in tables:
        left, top = range_boundaries(table.get("ref"))[:2]
        for at, column in enumerate(table.find("{*}tableColumns"), start=left):
            if (at, top) in places:
                column[:] = [x for x in column if not x.tag.endswith("}calculatedColumnFormula")]


def _numbered(elements: Any) -> dict[int, Any]:
    """Return rows, or a row's cells, by number. One that states none follows the one before."""
    found, at = {}, 0
    for element in elements:
        place = element.get("r", str(at + 1))
        letters = place.rstrip("0123456789")
        found[at := column_index_from_string(letters) if letters else int(place)] = element
    return found


def _cell(row: Any, cells: dict[int, Any], line: int, at: int) -> Any:
    if at not in cells:
        cells[at] = child(row, "c", r=f"{get_column_letter(at)}{line}")
        row.insert(sum(other < at for other in cells), cells[at])
        row.attrib.pop("spans", None)
    return cells[at]


def _fill(cell: Any, value: str | float | None) -> None:
    cell[:] = []
    for metadata in ("cm", "vm"):  # Of the formula or the picture that it held.
        cell.attrib.pop(metadata, None)
    cell.set("t", "inlineStr" if isinstance(value, str) else "n")
    if isinstance(value, str):
        (text := child(child(cell, "is"), "t")).text = storable_text(value)
        if value != value.strip():
            text.set(_SPACE, "preserve")
    elif value is not None:
        child(cell, "v").text = str(value)


def _widen(root: Any, header: int, right: int) -> None:
    """Take the new columns into the ranges. Sorting by a filter moves only the cells inside it."""
    for element in root.iter("{*}dimension", "{*}table", "{*}autoFilter", "{*}sortState"):
        element.set("ref", layout.widened(element.get("ref", ""), header, right))


def _extend_table(table: Any, header: int, last: int, names: list[str]) -> None:
    """Let one of Excel's formatted tables take in the columns that now stand beside it."""
    if range_boundaries(table.get("ref"))[1:3] != (header, last):
        return
    columns = table.find("{*}tableColumns")
    taken = {column.get("name").lower() for column in columns}
    clash, is_query = taken.intersection(names), table.get("tableType") == "queryTable"
    if clash or is_query:
        reason = f"has a column {min(clash)!r}" if clash else "is filled by a query"
        warnings.warn(
            f"The table {table.get('displayName')!r} {reason}, so the new columns stand outside "
            "it. Widen it before you sort it.",
            stacklevel=2,
        )
        return
    for key, name in enumerate(names, start=1 + max(int(column.get("id")) for column in columns)):
        child(columns, "tableColumn", id=str(key), name=name)
    columns.set("count", str(len(columns)))
    _widen(table, header, last + len(names))

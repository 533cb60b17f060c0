"""Adding columns to one sheet of a user's .xlsx workbook, and changing nothing else in it.

The cells are put into the sheet's XML, and every other part is copied. Loading and saving with
openpyxl would lose shapes, slicers and sparklines, and the value of every formula.
"""

import io
import posixpath
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lxml import etree
from openpyxl.utils import column_index_from_string, get_column_letter, range_boundaries

from torchcp.io.files.grid import Worksheet
from torchcp.io.files.workbooks.writing import column_width, storable_text
from torchcp.runtime.file_sizes import check_memory

Column = Mapping[int, str | float | None]
"""Cells by their rows' numbers, from 1. The topmost is the column's name."""

_PLAIN_WORKBOOK = b"spreadsheetml.sheet.main+xml"
_TREE_BYTES = 12  # Of memory, for a byte of a sheet's XML.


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
    package = _Package(sheet.workbook)
    part = package.sheet_part(sheet.name)
    check_memory(path, _TREE_BYTES * package.archive.getinfo(part).file_size)
    root = package.edit(part)
    tables = list(map(package.edit, package.related(part, "table").values()))
    # Formulas call the columns of a formatted table by their names, which must therefore stay.
    changed = replaced if tables else {**renamed, **replaced}
    rows = _numbered(root.iterfind("{*}sheetData/{*}row"))
    lines = {line for column in (*changed.values(), *added) for line in column}
    cells = {line: _numbered(rows[line].iterfind("{*}c")) for line in lines}
    # A formula without a stored value reads as empty, yet its column is taken.
    last = max(at for row in cells.values() for at, cell in row.items() if len(cell))
    new = dict(enumerate(added, start=last + 1))
    for at, column in {**changed, **new}.items():
        for line, value in column.items():
            _fill(_cell(rows[line], cells[line], line, at), value)
    if new:
        header = min(added[0])
        for at, column in new.items():
            cells[header][at].set("s", cells[header].get(last, {}).get("s", "0"))
            _set_width(root, at, column_width(list(column.values())))
        _widen(root.find("{*}dimension"), max(new))
        _widen(root.find("{*}autoFilter"), max(new))
        names = [str(column[header]) for column in added]
        for table in tables:
            _extend_table(table, header, last, names)
    package.save(path)


class _Package:
    """The parts of a workbook, of which those that were asked for as XML are written anew."""

    def __init__(self, data: bytes) -> None:
        self.archive = zipfile.ZipFile(io.BytesIO(data))
        self._edited: dict[str, Any] = {}

    def related(self, part: str, kind: str) -> dict[str, str]:
        folder, name = posixpath.split(part)
        listing = posixpath.join(folder, "_rels", f"{name}.rels")
        links = self._parse(listing) if listing in self.archive.namelist() else ()
        targets = {
            x.get("Id"): x.get("Target") for x in links if x.get("Type").endswith(f"/{kind}")
        }
        return {
            key: posixpath.normpath(posixpath.join("/", folder, target)).lstrip("/")
            for key, target in targets.items()
        }

    def sheet_part(self, name: str) -> str:
        (book,) = self.related("", "officeDocument").values()
        sheet = next(x for x in self._parse(book).iter("{*}sheet") if x.get("name") == name)
        key = next(value for attribute, value in sheet.items() if attribute.endswith("}id"))
        return self.related(book, "worksheet")[key]

    def edit(self, part: str) -> Any:
        self._edited[part] = self._parse(part)
        return self._edited[part]

    def save(self, path: Path) -> None:
        with zipfile.ZipFile(path, "w") as copy:
            for part in self.archive.infolist():
                if (root := self._edited.get(part.filename)) is None:
                    data = self.archive.read(part)
                else:
                    data = etree.tostring(root, encoding="UTF-8", standalone=True)
                copy.writestr(part, data, zipfile.ZIP_DEFLATED)

    def _parse(self, part: str) -> Any:
        parser = etree.XMLParser(resolve_entities=False, remove_comments=True)
        return etree.fromstring(self.archive.read(part), parser)


def _numbered(elements: Any) -> dict[int, Any]:
    """Return rows, or a row's cells, by number. One that states none follows the one before."""
    found, at = {}, 0
    for element in elements:
        place = element.get("r", str(at + 1))
        letters = place.rstrip("0123456789")
        found[at := column_index_from_string(letters) if letters else int(place)] = element
    return found


def _child(parent: Any, tag: str, **attributes: str) -> Any:
    return etree.SubElement(parent, etree.QName(etree.QName(parent).namespace, tag), attributes)


def _cell(row: Any, cells: dict[int, Any], line: int, at: int) -> Any:
    if at not in cells:
        cells[at] = _child(row, "c", r=f"{get_column_letter(at)}{line}")
        row.insert(sum(other < at for other in cells), cells[at])
        row.attrib.pop("spans", None)
    return cells[at]


def _fill(cell: Any, value: str | float | None) -> None:
    cell[:] = []
    cell.set("t", "inlineStr" if isinstance(value, str) else "n")
    if isinstance(value, str):
        _child(_child(cell, "is"), "t").text = storable_text(value)
    elif value is not None:
        _child(cell, "v").text = str(value)


def _set_width(root: Any, at: int, width: int) -> None:
    if (columns := root.find("{*}cols")) is None:
        root.find("{*}sheetData").addprevious(columns := _child(root, "cols"))
    if all(int(column.get("max")) < at for column in columns):
        _child(columns, "col", min=str(at), max=str(at), width=str(width), customWidth="1")


def _widen(element: Any, right: int) -> None:
    """Take the new columns into a range. Sorting by a filter moves only the cells inside it."""
    if element is not None and (found := element.get("ref", "").partition(":"))[2]:
        corner = found[2].lstrip("$ABCDEFGHIJKLMNOPQRSTUVWXYZ")
        right = max(right, range_boundaries(element.get("ref"))[2] or 0)
        element.set("ref", f"{found[0]}:{get_column_letter(right)}{corner}")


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
        _child(columns, "tableColumn", id=str(key), name=name)
    columns.set("count", str(len(columns)))
    for element in (table, table.find("{*}autoFilter")):
        _widen(element, last + len(names))

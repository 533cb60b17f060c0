"""Writing an Excel workbook that is ready to read and to correct."""

import datetime
import errno
import io
import json
import os
import re
import tempfile
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

# Excel's own limits.
_MOST_ROWS, MOST_COLUMNS, _MOST_CHARACTERS, _LARGEST_EXACT = 1_048_576, 16_384, 32_767, 10**15
_NARROWEST, _WIDEST = 8, 70
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_LIKE_ESCAPE = re.compile("_(?=x[0-9A-Fa-f]{4}_)")  # A spreadsheet shows _x0041_ as A.


def write_workbook(path: Path, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Write one sheet with a bold header that stays in view, filters, and columns wide enough."""
    from lxml.etree import SerialisationError
    from openpyxl import Workbook
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    rows = [list(map(_storable, row)) for row in rows]
    _check_fits(header, rows)
    book = Workbook(write_only=True)
    sheet = book.create_sheet("Sheet")
    sheet.freeze_panes = "A2"
    sheet.auto_filter.ref = f"A1:{get_column_letter(max(len(header), 1))}{len(rows) + 1}"
    for at, cells in enumerate(zip(header, *rows[:200], strict=False), start=1):
        sheet.column_dimensions[get_column_letter(at)].width = column_width(cells)

    names = [_text_cell(sheet, name) for name in header]
    for name in names:
        name.font = Font(bold=True)
    try:
        sheet.append(names)
        for row in rows:
            sheet.append([_text_cell(sheet, v) if isinstance(v, str) else v for v in row])
        book.save(packed := io.BytesIO())
        if not zipfile.ZipFile(packed).read(sheet.path[1:]).endswith(b"</worksheet>"):
            raise SerialisationError("IO_ENOSPC")  # lxml is silent if only its last write fails.
    except SerialisationError as error:  # openpyxl keeps the sheet in a temporary file.
        with suppress(Exception):  # Left open, it would fail again when it is collected.
            sheet.close()
        code = getattr(errno, str(error).removeprefix("IO_"), errno.EIO)
        raise OSError(code, os.strerror(code), tempfile.gettempdir()) from error
    path.write_bytes(packed.getvalue())


def column_width(cells: Sequence[Any]) -> int:
    """Return a width at which a column's first cells can be read, beside a filter's button."""
    longest = max(len(str(cell or "")) for cell in cells[:200]) + 4
    return min(max(longest, _NARROWEST), _WIDEST)


def storable_text(text: str) -> str:
    """Escape a text. One character that XML forbids would make a workbook unreadable."""
    return _LIKE_ESCAPE.sub("_x005F_", _NOT_XML.sub("\ufffd", text))


def _storable(value: Any) -> Any:
    """Turn into text what a cell cannot hold as it is."""
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False)
    has_zone = isinstance(value, datetime.datetime) and value.tzinfo is not None
    is_long = isinstance(value, int) and abs(value) >= _LARGEST_EXACT
    return str(value) if has_zone or is_long else value


def _check_fits(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    if len(rows) >= _MOST_ROWS or len(header) > MOST_COLUMNS:
        shape = f"{len(rows):,} rows of {len(header):,} columns"
        raise ValueError(f"A workbook cannot hold {shape}. Write .csv or .parquet.")
    for line, row in enumerate(rows, start=2):
        if any(isinstance(cell, str) and len(cell) > _MOST_CHARACTERS for cell in row):
            raise ValueError(
                f"Row {line} has a text of more than {_MOST_CHARACTERS:,} characters, which a "
                "workbook cannot hold. Write .csv or .parquet."
            )


def _text_cell(sheet: Any, text: str) -> Any:
    from openpyxl.cell.cell import WriteOnlyCell

    cell = WriteOnlyCell(sheet, storable_text(text))
    cell.data_type = "s"
    if not text[:1].isalpha():  # So that it stays text when the user edits it.
        cell.quotePrefix = True
    return cell

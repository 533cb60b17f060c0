"""The rows of one sheet of a workbook, as the text that its cells show."""

import io
import pickle
import re
import subprocess
import sys
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from torchcp.io.files.cells import as_cell
from torchcp.io.files.grid import Grid, Worksheet, trimmed
from torchcp.io.files.limits import MAX_WORKBOOK_BYTES, unfolded_limit
from torchcp.runtime.file_sizes import check_file, starts_with

SheetChoice = Callable[[list[Grid]], Grid]
"""Picks one of the visible sheets, given the top rows of each that holds anything."""

_Sheets = dict[str, Callable[[], Iterator[tuple[int, list[str]]]]]

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_TOP_ROWS = 200
_ESCAPE = re.compile("_x00(0D|5F)_")  # A carriage return, and an underscore that begins no escape.


def is_workbook(path: Path) -> bool:
    """Tell by its first bytes whether a file may be a workbook."""
    return starts_with(path, _ZIP) or starts_with(path, _COMPOUND_FILE)


def workbook_grid(path: Path, choose: SheetChoice) -> Grid:
    """Read one sheet of an .xlsx, .xlsm, .xlsb, .xls or .ods file."""
    size = check_file(path, MAX_WORKBOOK_BYTES)
    data = path.read_bytes()
    sheets = _through_openpyxl(path, data) if _is_xlsx(data) else _through_calamine(path, size)

    def grid(name: str, most: int | None) -> Grid:
        with _blaming(path):
            rows = trimmed(islice(sheets[name](), most))
        return Grid(path, rows, worksheet=Worksheet(name, data))

    if not (tops := [top for name in sheets if (top := grid(name, _TOP_ROWS)).rows]):
        return Grid(path, [])
    return grid(sheet_name(choose(tops)), None)


def sheet_name(grid: Grid) -> str:
    """Return the name of the sheet that some rows are from, or ``""`` outside a workbook."""
    return grid.worksheet.name if grid.worksheet else ""


def _is_xlsx(data: bytes) -> bool:
    if not data.startswith(_ZIP):
        return False
    return {"content.xml", "xl/workbook.bin"}.isdisjoint(
        zipfile.ZipFile(io.BytesIO(data)).namelist()
    )


def _damaged(path: Path) -> ValueError:
    return ValueError(f"{path} is damaged, locked or no workbook. Save it as plain .xlsx or CSV.")


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except MemoryError:
        raise
    except Exception as error:  # openpyxl lets out whatever its zip and XML parsers raise.
        raise _damaged(path) from error


def _through_openpyxl(path: Path, data: bytes) -> _Sheets:
    """Unlike calamine, openpyxl knows a cell's format, and so the zeros of ``007``."""
    import openpyxl

    with _blaming(path):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    visible = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
    return {sheet.title: partial(_shown_rows, sheet) for sheet in visible}


def _shown_rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # Some programs state a wrong size, which would cut the table short.
    for number, row in enumerate(sheet.iter_rows(), start=1):
        if any(cells := [_shown(cell) for cell in row]):
            yield number, cells


def _shown(cell: Any) -> str:
    if isinstance(cell.value, str):
        return _ESCAPE.sub(lambda found: "_" * (found[1] == "5F"), cell.value)
    text = as_cell(cell.value)
    if text.isdecimal() and re.fullmatch("00+", cell.number_format or ""):
        return str(text).zfill(len(cell.number_format))
    return text


def _through_calamine(path: Path, size: int) -> _Sheets:
    limit, script = unfolded_limit(size), Path(__file__).with_name("calamine_process.py")
    done = subprocess.run([sys.executable, "-P", script, path, str(limit)], capture_output=True)
    if re.search(rb"MemoryError|memory allocation|capacity overflow|exceeds max", done.stderr):
        raise ValueError(
            f"{path} unfolds past the limit for a workbook of its size, {limit / 1e6:,.0f} MB of "
            "memory. Delete any cells that lie far from the table, or save it as CSV."
        )
    if b"ModuleNotFoundError" in done.stderr:
        raise ImportError(f"Reading {path} needs calamine: pip install python-calamine")
    if done.returncode:
        raise _damaged(path)
    sheets = pickle.loads(done.stdout)  # Written by the script, of values that it parsed.
    return {name: partial(_as_cells, rows) for name, rows in sheets.items()}


def _as_cells(rows: list[tuple[int, list[Any]]]) -> Iterator[tuple[int, list[str]]]:
    return ((number, list(map(as_cell, values))) for number, values in rows)

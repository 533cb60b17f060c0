"""The rows of an Excel workbook, as the text that its cells show."""

import re
import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from torchcp.formats.io.cells import as_cell
from torchcp.formats.io.limits import MAX_WORKBOOK_BYTES, check_file


def workbook_rows(path: Path) -> list[tuple[int, list[str]]]:
    """Return the numbered rows of the first visible sheet that holds a table."""
    import openpyxl

    check_file(path, MAX_WORKBOOK_BYTES)
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            filled = [sheet for sheet in visible if next(_rows(sheet), None)]
            filled.sort(key=_is_cover)
            rows = list(_rows(filled[0])) if filled else []
    except MemoryError:
        raise
    except Exception as error:  # openpyxl lets out whatever its zip and XML parsers raise.
        raise ValueError(
            f"{path} is damaged or not an .xlsx workbook. Save it as .xlsx or CSV."
        ) from error
    if len(filled) > 1:
        message = f"{filled[0].title!r} was read. For another, move it to the front."
        warnings.warn(f"{path} has several sheets; {message}", stacklevel=2)
    return rows


def _is_cover(sheet: Any) -> bool:
    return sum(sum(map(bool, cells)) > 1 for _, cells in islice(_rows(sheet), 20)) < 2


def _rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # Some programs state a wrong size, which would cut the table short.
    for number, row in enumerate(sheet.iter_rows(), start=1):
        if any(cells := [_shown(cell) for cell in row]):
            yield number, cells


def _shown(cell: Any) -> str:
    if isinstance(cell.value, str):
        return cell.value.replace("_x000D_", "")  # Excel's spelling of a carriage return.
    text = as_cell(cell.value)
    if text.isdecimal() and re.fullmatch("00+", cell.number_format or ""):
        return str(text).zfill(len(cell.number_format))
    return text

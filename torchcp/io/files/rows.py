"""From a file in any tabular format to its rows of text cells."""

import re
from collections.abc import Iterable
from pathlib import Path

from torchcp.data.decoding import read_text
from torchcp.io.files.delimited import split_rows
from torchcp.io.files.grid import Grid, trimmed
from torchcp.io.files.limits import MAX_ARRAY_BYTES
from torchcp.io.files.parquet import parquet_grid
from torchcp.io.files.records import is_json, json_grid
from torchcp.io.files.workbooks.reading import SheetChoice, is_workbook, workbook_grid
from torchcp.runtime.file_sizes import check_file, starts_with


def read_grid(
    path: Path, choose: SheetChoice, *, expected: Iterable[str] = (), spaces: bool = False
) -> Grid:
    """Read delimited text, a workbook, JSON, JSON Lines or Parquet, told apart by their contents.

    Args:
        path: The file.
        choose: Picks the sheet, if it is a workbook.
        expected: Words that the file is likely to hold, which tell code pages apart.
        spaces: Let spaces separate the cells of a file that has no other separator.
    """
    check_file(path, MAX_ARRAY_BYTES)
    if starts_with(path, b"PAR1\x15"):
        grid = parquet_grid(path)
    elif is_workbook(path):
        grid = workbook_grid(path, choose)
    elif is_json(path, text := _unfenced(read_text(path, expected))):
        grid = json_grid(path, text)
    elif path.suffix.lower() in (".xls", ".htm", ".html") and text.lstrip().startswith("<"):
        raise ValueError(f"{path} is a web page. Open it in a spreadsheet, and save it as .xlsx.")
    else:
        grid = Grid(path, trimmed(split_rows(path, text, spaces=spaces)))
    if not grid.rows and not grid.header:
        raise ValueError(f"{path} is empty.")
    return grid


def _unfenced(text: str) -> str:
    """Empty the lines of backticks around a table that was pasted from a chat or a web page."""
    if not (opening := re.match(r"\s*```\w*(?=\n)", text)):
        return text
    return "\n" * opening[0].count("\n") + text[opening.end() :].rstrip().removesuffix("```")

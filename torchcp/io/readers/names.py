"""Class names: one a line, or a column of a table, each perhaps with a description."""

import re
from pathlib import Path

from torchcp.data.decoding import read_text
from torchcp.io.files.grid import Grid, Row, trimmed
from torchcp.io.files.rows import read_grid
from torchcp.io.infer.worksheets import sheet_beside_items
from torchcp.io.table.classes import class_key
from torchcp.io.table.columns import LABEL, TEXT, has_word, names, plain
from torchcp.io.table.header import warn_of_header
from torchcp.io.table.numbers import is_number
from torchcp.io.table.table import unguarded
from torchcp.runtime.files import PathLike

_NAME = (
    *names("name names classname labelname categoryname groupname nom nombre nome naam"),
    *LABEL,
    *names("classes categories groups topics intents"),
)
_DESCRIPTION = (*TEXT, *names("descriptions definition prompt beschreibung descripción"))
_BULLET = re.compile(r"^\s*([-*•]|\d+[.)])\s+")
_TITLE_ROWS = 5


def read_names(path: PathLike) -> dict[str, str]:
    """Return each name with its description, or with ``""``, in the file's order.

    In a .txt file, a description follows its name after a colon and a space, or a tab. A table's
    columns are found by their headers; without any, names come first and descriptions second.
    """
    grid = _read(Path(path))
    header, rows = (grid.header, grid.rows) if grid.header else _split_header(grid)
    columns = _columns(header or [], rows)
    found, lines = {}, dict[str, int]()
    for line, cells in rows:
        name, description = (_text(cells[at]) if at < len(cells) else "" for at in columns)
        place = f"{path}, {grid.unit} {line}"
        if (key := class_key(name)) is None:
            shown = f"{name!r} is no name" if name else "the name is blank"
            raise ValueError(f"{place}: {shown}. Name the class, or remove the row.")
        if lines.setdefault(key, line) != line:
            raise ValueError(f"{place}: {name!r} is on {grid.unit} {lines[key]} too. Keep one.")
        found[name] = description
    if len(found) < 2:
        raise ValueError(f"{path} needs two or more names, one on each line, not {list(found)}.")
    return found


def _read(path: Path) -> Grid:
    """Cut no line of a .txt file at a comma, which may be part of a name, unless its header is."""
    if _is_plain(path):
        lines = (_BULLET.sub("", line) for line in read_text(path).split("\n"))
        cells = (re.split(r"\t|:\s", line, maxsplit=1) for line in lines)
        rows = trimmed(enumerate(cells, start=1))
        first = re.split("[,;\t]", "\t".join(rows[0].cells)) if rows else []
        if len(first) < 2 or not _is_header(first):
            return Grid(path, rows)
    return read_grid(path, sheet_beside_items)


def _text(cell: str) -> str:
    return " ".join(unguarded(cell).split())


def _is_plain(path: Path) -> bool:
    return path.suffix.lower() == ".txt"


def _is_header(cells: list[str]) -> bool:
    return any(
        plain(cell) in _NAME or (len(cells) > 1 and plain(cell) in _DESCRIPTION) for cell in cells
    )


def _split_header(grid: Grid) -> tuple[list[str] | None, list[Row]]:
    rows = grid.rows
    for at, row in enumerate(rows[: 1 if _is_plain(grid.path) else _TITLE_ROWS]):
        # A class may be called "label", so a header under titles must stand out from them.
        above = rows[at - 1]
        stands_out = not at or row.line > above.line + 1 or len(row.cells) > len(above.cells)
        if stands_out and _is_header(row.cells):
            if at or {"name", "names", "description"}.isdisjoint(map(plain, row.cells)):
                warn_of_header(grid, row)
            return row.cells, [each for each in rows[at + 1 :] if each.cells != row.cells]
    return None, rows


def _columns(header: list[str], rows: list[Row]) -> tuple[int, int]:
    """Return the columns of the names and of the descriptions, which may lie past the last."""
    width = max((len(row.cells) for row in rows), default=1)
    worded = [
        at
        for at in range(width)
        if any(cell and not is_number(cell) for row in rows for cell in row.cells[at : at + 1])
    ]
    if not header:
        first, second, *_ = [*(worded or [0]), width, width]
        return first, second
    titles = {at: plain(header[at]) for at in worded if at < len(header)}
    description = next((at for at in titles if has_word(header[at], _DESCRIPTION)), width)
    named = [at for name in _NAME for at, title in titles.items() if title == name]
    return next((at for at in (*named, *worded) if at != description), 0), description

"""A table of text cells that remembers the line of each row."""

import re
import warnings
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from torchcp.io.files.grid import Grid, Row, Worksheet
from torchcp.io.files.rows import read_grid
from torchcp.io.infer.worksheets import sheet_beside_items
from torchcp.io.table.columns import distinct_names, is_known_name, plain
from torchcp.io.table.header import RowTest, split_header
from torchcp.runtime.files import PathLike

FORMULA = re.compile(r"'*\s*[=+\-@]")
"""The start of a cell that a spreadsheet would compute, behind any apostrophes that guard it."""

_LISTED = 12


@dataclass(frozen=True)
class Table:
    """Rows of equal width, without titles, empty rows, empty columns or stray spaces.

    Attributes:
        path: The file.
        header: The columns' names as typed, or ``None``.
        rows: Each row's ``line`` in the file and its ``cells``.
        header_row: The header with all its cells, if it is a row of the file.
        unit: What a message calls a line.
        worksheet: Where the table stands, if the file is a workbook.
    """

    path: Path
    header: list[str] | None
    rows: list[Row]
    header_row: Row | None = None
    unit: str = "line"
    worksheet: Worksheet | None = None

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.header or self.rows[0].cells)

    def find(self, names: Sequence[str], *, besides: Iterable[int | None] = ()) -> int | None:
        """Return the column with the earliest of ``names``, whatever its case and punctuation."""
        taken = set(besides)
        header = ["" if at in taken else plain(name) for at, name in enumerate(self.header or ())]
        name = next((name for name in names if name and name in header), None)
        if name is not None and header.count(name) > 1:
            message = f"has several columns named {name!r}, of which the first was taken."
            warnings.warn(f"{self.path} {message}", stacklevel=2)
        return None if name is None else header.index(name)

    def called(self, name: str) -> int | None:
        """Return the column that a user means by ``name``: as typed, or else loosely."""
        titles = [self.title(at) for at in range(self.width)]
        return titles.index(name) if titles.count(name) == 1 else self.find([plain(name)])

    def pick(self, name: str, flag: str) -> int:
        """Return the column that ``flag`` names, or raise with the names that there are."""
        if (column := self.called(name)) is None:
            raise ValueError(
                f"{self.path} has no column {name!r} for {flag}. "
                f"It has {self.listing(range(self.width))}."
            )
        return column

    def column(self, index: int) -> list[str]:
        """Return a column's cells, without the marks that kept them text in a spreadsheet."""
        cells = (row.cells[index] for row in self.rows)
        return [unguarded(cell) if cell and cell[0] in "'=" else cell for cell in cells]

    def namesakes(self, index: int) -> list[int]:
        """Return a column and, if it is the first of its name, the others of that name."""
        keys = [name.casefold() for name in self.header or [""] * self.width]
        if not keys[index] or keys.index(keys[index]) < index:
            return [index]
        return [at for at, key in enumerate(keys) if key == keys[index]]

    def title(self, index: int) -> str:
        """Return a column's name: ``Note (2)`` for a second ``Note``, ``column 3`` for none."""
        return self._titles[index] or f"column {index + 1}"

    def name(self, index: int) -> str:
        """Return what a message calls a column."""
        return f"column {self._titles[index]!r}" if self._titles[index] else self.title(index)

    def listing(self, columns: Sequence[int]) -> str:
        """Return the names of some columns, for a message."""
        shown = ", ".join(repr(self.title(at)[:60]) for at in columns[:_LISTED])
        return shown + (f" and {len(columns) - _LISTED} more" if len(columns) > _LISTED else "")

    def only(self, columns: Sequence[int]) -> "Table":
        """Return the table of some of the columns."""
        if list(columns) == list(range(self.width)):
            return self
        rows = [Row(line, [cells[at] for at in columns]) for line, cells in self.rows]
        return replace(self, header=self.header and [self.header[at] for at in columns], rows=rows)

    def without_header(self) -> "Table":
        """Return the table with its header as the first row, where it proves to be data."""
        rows = [Row(self.header_row.line if self.header_row else 0, self.header or []), *self.rows]
        return replace(self, header=None, rows=rows, header_row=None)

    def place(self, row: int) -> str:
        """Return where ``rows[row]`` stands in the file, such as ``line 7``."""
        return f"{self.unit} {self.rows[row].line}"

    def error(self, row: int, problem: str) -> ValueError:
        """Return the error to raise about ``rows[row]``."""
        return ValueError(f"{self.path}, {self.place(row)}: {problem}")

    @cached_property
    def _titles(self) -> list[str]:
        names = list(map(unguarded, self.header or [""] * self.width))
        return [name and title for name, title in zip(names, distinct_names(names), strict=True)]


def read_table(
    path: PathLike,
    *,
    is_data: RowTest | None = None,
    expected: Iterable[str] = (),
    spaces: bool = False,
    names: Collection[str] = (),
) -> Table:
    """Read CSV in any dialect and encoding, a workbook, JSON, JSON Lines or Parquet, as text.

    The arguments are those of :func:`~torchcp.io.files.rows.read_grid` and :func:`as_table`.
    """
    grid = read_grid(Path(path), sheet_beside_items, expected=expected, spaces=spaces)
    return as_table(grid, is_data=is_data, names=names)


def as_table(grid: Grid, *, is_data: RowTest | None = None, names: Collection[str] = ()) -> Table:
    """Find the header among a file's rows, and give all the rows below it one width.

    Args:
        grid: The rows.
        is_data: Tells a row of data from a title or a header. Without it, a header is a row that
            holds a familiar name, such as ``id`` or ``text``, or is unlike the rows below it.
        names: Names that the header is expected to hold.
    """
    if grid.header:
        return _squared(grid, grid.header, grid.rows)
    header, rows = split_header(grid, is_data, names)
    if header is None:
        return _squared(grid, None, rows)
    rows = [row for row in rows if row.cells != header.cells]  # Joined files repeat the header.
    return replace(_squared(grid, list(map(str, header.cells)), rows), header_row=header)


def unguarded(cell: str) -> str:
    """Undo the two ways of keeping a cell text in a spreadsheet.

    Example:
        >>> unguarded("'=1+1"), unguarded('="007"'), unguarded("'tis")
        ('=1+1', '007', "'tis")
    """
    if cell.startswith("'") and FORMULA.match(cell):
        return cell[1:]
    return cell[2:-1] if re.fullmatch(r'="[^"]*"', cell) else cell


def _too_wide(grid: Grid, line: int, cells: list[str], width: int) -> ValueError:
    if not grid.worksheet:
        return ValueError(
            f"{grid.path}, {grid.unit} {line}: {len(cells)} cells stand under {width} column "
            "names. Name every column, and put quotes around a cell that holds the separator."
        )
    from openpyxl.utils import get_column_letter

    return ValueError(
        f"{grid.path}, sheet {grid.worksheet.name!r}: cell {get_column_letter(len(cells))}{line} "
        f"holds {cells[-1][:60]!r}, in a column that has no name. Name the column in the header, "
        "or move the cell to another sheet."
    )


def _squared(grid: Grid, header: list[str] | None, rows: list[Row]) -> Table:
    widths = {len(row.cells) for row in rows}
    if header and widths == {len(header) + 1} and not any(map(is_known_name, header)):
        header = ["", *header]  # R leaves out the name of its row names.
    width = len(header) if header else max(widths, default=0)
    for line, cells in rows:
        if len(cells) > width:
            raise _too_wide(grid, line, cells, width)
        cells.extend([""] * (width - len(cells)))
    if not header and not rows:
        raise ValueError(
            f"{grid.path} holds no table. Separate its cells by commas, semicolons or tabs."
        )
    used = [c for c in range(width) if (header and header[c]) or any(r.cells[c] for r in rows)]
    return Table(grid.path, header, rows, None, grid.unit, grid.worksheet).only(used or [0])

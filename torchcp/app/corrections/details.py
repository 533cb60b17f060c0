"""Giving a user's table back, with columns added."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

from torchcp.io.files.cells import Typed, as_cell, with_numbers
from torchcp.io.files.writer import Cell, write_table
from torchcp.io.readers.sheet import Sheet
from torchcp.io.table.results import OWN, result_columns
from torchcp.io.table.table import Table, unguarded
from torchcp.runtime.files import PathLike, atomic_write

_Column = tuple[str, Sequence[Cell]]
_Added = Mapping[str, Sequence[Cell]]


def write_details(path: PathLike, items: Sheet | Sequence[str], added: _Added) -> None:
    """Write the items' own columns and then the ``added`` ones, in the format of the suffix.

    From one .xlsx file to another, the whole workbook comes back. Items that did not come from a
    table have the columns ``id`` and, for texts, ``text``.

    Args:
        path: The file to write.
        items: A sheet, or the items' ids.
        added: Columns by name, with a cell for each item; ``None`` is an empty one.
    """
    is_workbook = Path(path).suffix.lower() == ".xlsx"
    if is_workbook and isinstance(items, Sheet) and (table := items.table) and table.worksheet:
        from torchcp.io.files.workbooks.extending import can_extend

        if table.header_row and can_extend(table.worksheet):
            return _extend(path, table, added, again=items.is_output)
        warnings.warn(
            f"Of {table.path}, the output keeps the table's values, and no formulas, formats, "
            "macros or other sheets. To keep a workbook whole, save it as .xlsx, with a header.",
            stacklevel=2,
        )
    own = _own_columns(items) if isinstance(items, Sheet) else [("id", items)]
    header = [name + OWN if name in added else name for name, _ in own]
    columns = [*(cells for _, cells in own), *added.values()]
    return write_table(path, [*header, *added], zip(*columns, strict=True))


def _extend(path: PathLike, table: Table, added: _Added, *, again: bool) -> None:
    """Put the columns beside the table, or ``again`` where an earlier run put them."""
    from torchcp.io.files.workbooks.extending import Column, extend_workbook

    assert table.header_row is not None
    assert table.worksheet is not None
    top, names = table.header_row
    lines = [top, *(row.line for row in table.rows)]
    earlier = result_columns(names) if again else {}

    def column(name: str) -> Column:
        return dict(zip(lines, [name, *added.get(name, [None] * len(table.rows))], strict=True))

    with atomic_write(path) as scratch:
        extend_workbook(
            scratch,
            table.worksheet,
            [column(name) for name in added if name not in earlier],
            replaced={at + 1: column(name) for name, at in earlier.items()},
            renamed={at + 1: {top: name + OWN} for at, name in enumerate(names) if name in added},
        )


def _own_columns(sheet: Sheet) -> list[_Column]:
    table, roles = sheet.table, sheet.roles
    if table is None:
        ids: _Column = ("id", sheet.ids or range(len(sheet)))
        return [ids] if sheet.texts is None else [ids, ("text", sheet.texts)]
    names = table.header and list(map(unguarded, table.header))
    usual = {roles.id: "id", roles.text: "text", roles.label: "label"}
    names = names or [usual.get(at, table.title(at)) for at in range(table.width)]
    # Delimited text does not say what is a number, and the other formats do.
    is_typed = any(isinstance(cell, Typed) for cell in table.rows[0].cells)
    numeric = sheet.values is not None and sheet.values.shape[1] == len(roles.features)
    features = {column: at for at, column in enumerate(roles.features if numeric else ())}

    def cells_of(column: int) -> Sequence[Cell]:
        cells = table.column(column)
        if not is_typed and column not in roles.texts:
            cells = with_numbers(cells)
        if column in features and sheet.values is not None and not isinstance(cells[0], Typed):
            cells = list(map(as_cell, sheet.values[:, features[column]].tolist()))
        return [cell or None for cell in cells]

    return [(name, cells_of(at)) for at, name in enumerate(names)]

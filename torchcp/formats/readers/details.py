"""Giving a user's table back, with columns added."""

from collections.abc import Mapping, Sequence

from torchcp.formats.io.cells import Typed, as_cell, with_numbers
from torchcp.formats.io.writer import Cell, write_table
from torchcp.formats.readers.sheet import Sheet
from torchcp.formats.table.results import OWN
from torchcp.runtime.files import PathLike

_Column = tuple[str, Sequence[Cell]]


def write_details(
    path: PathLike, items: Sheet | Sequence[str], added: Mapping[str, Sequence[Cell]]
) -> None:
    """Write the items' own columns and then the ``added`` ones, in the format of the suffix.

    Items that did not come from a table have the columns ``id`` and, for texts, ``text``.

    Args:
        path: The file to write.
        items: A sheet, or the items' ids.
        added: Columns by name, with a cell for each item; ``None`` is an empty one.
    """
    own = _own_columns(items) if isinstance(items, Sheet) else [("id", items)]
    header = [name + OWN if name in added else name for name, _ in own]
    columns = [*(cells for _, cells in own), *added.values()]
    write_table(path, [*header, *added], zip(*columns, strict=True))


def _own_columns(sheet: Sheet) -> list[_Column]:
    table, roles = sheet.table, sheet.roles
    if table is None:
        ids: _Column = ("id", sheet.ids or range(len(sheet)))
        return [ids] if sheet.texts is None else [ids, ("text", sheet.texts)]
    names = table.header and [name and table.title(at) for at, name in enumerate(table.header)]
    usual = {roles.id: "id", roles.text: "text", roles.label: "label"}
    names = names or [usual.get(at, table.title(at)) for at in range(table.width)]
    # Delimited text does not say what is a number, and the other formats do.
    is_typed = any(isinstance(cell, Typed) for cell in table.rows[0].cells)
    numeric = sheet.values is not None and sheet.values.shape[1] == len(roles.features)
    features = {column: at for at, column in enumerate(roles.features if numeric else ())}

    def cells_of(column: int) -> Sequence[Cell]:
        cells = table.column(column)
        if not is_typed and column != roles.text:
            cells = with_numbers(cells)
        if column in features and sheet.values is not None and not isinstance(cells[0], Typed):
            cells = list(map(as_cell, sheet.values[:, features[column]].tolist()))
        return [cell or None for cell in cells]

    return [(name, cells_of(at)) for at, name in enumerate(names)]

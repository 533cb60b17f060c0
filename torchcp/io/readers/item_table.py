"""A table with one item on each row and something about it: a label, or its cluster."""

import difflib
import re
from collections.abc import Collection
from functools import partial
from pathlib import Path

from torchcp.io.files.grid import Row
from torchcp.io.files.rows import read_grid
from torchcp.io.infer import contents
from torchcp.io.infer.joining import Keys
from torchcp.io.infer.worksheets import sheet_beside_items, sheet_of_items
from torchcp.io.table.columns import LABEL, is_known_name, may_be_serial_name, plain
from torchcp.io.table.header import warn_of_header
from torchcp.io.table.table import Table, as_table
from torchcp.io.table.totals import without_totals


def read_item_table(path: Path, keys: Keys, names: Collection[str] = ()) -> Table:
    """Read the table, taking care that a first row with a slip in it does not pass for a header."""

    def is_data(cells: list[str]) -> bool:
        if len(cells) == 1:
            return not is_known_name(cells[0]) and keys.mentioned_in(cells)
        return keys.mentioned_in(cells) and not all(map(is_known_name, cells))

    own = keys.own.worksheet.name if keys.own and keys.own.worksheet else ""
    if own and keys.is_file(path):
        grid = read_grid(path, partial(sheet_of_items, chosen=own))
    else:
        grid = read_grid(path, partial(sheet_beside_items, own=own), expected=keys.ids.ids)
    if max(len(row.cells) for row in [*grid.rows, Row(0, grid.header or [])]) == 1:
        return as_table(grid, names=[*names, *LABEL[:2]])  # That header may stand under titles.
    table = as_table(grid, is_data=is_data, names=[*names, *keys.header])
    header = table.header
    if not header or not table.header_row or not table.rows:
        return table
    if not set(map(plain, header)).isdisjoint({*map(plain, [*names, *keys.header])} - {""}):
        return without_totals(table) if table.width > 2 else table
    if _is_slip(table, keys):
        return table.without_header()
    if not any(is_known_name(name) or may_be_serial_name(name) for name in header):
        warn_of_header(grid, table.header_row)
    return table


def _is_slip(table: Table, keys: Keys) -> bool:
    """Tell whether the header is like the rows below it, but for an id that no item has."""
    header = table.header or []
    unknown = [at for at, name in enumerate(header) if name and not is_known_name(name)]
    if len(unknown) == len(header) and any(header[at] in table.column(at) for at in unknown):
        return True
    for at in unknown if table.width == 2 else ():
        name, cells = header[at], table.column(at)
        if may_be_serial_name(name) or not contents.mostly(lambda c: keys.mentioned_in([c]), cells):
            continue
        is_like = re.search(r"\d|\.\w{3,4}$", name) is not None
        if is_like or difflib.get_close_matches(name, keys.ids.ids[:20_000], n=1, cutoff=0.65):
            return True
    return False

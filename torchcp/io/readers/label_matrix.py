"""Labels that fill a row: a matrix of 0 and 1 with a column for each class, or a list a line."""

import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchcp.io.files.grid import Grid, Row
from torchcp.io.files.rows import read_grid
from torchcp.io.infer.guessing import mention, named_id
from torchcp.io.infer.joining import Keys
from torchcp.io.infer.worksheets import sheet_beside_items
from torchcp.io.table.classes import Label, from_lists
from torchcp.io.table.columns import ID, LABEL, is_known_name, plain
from torchcp.io.table.numbers import is_number
from torchcp.io.table.table import Table, unguarded
from torchcp.runtime.files import PathLike

_WORDS = {"": False, "false": False, "no": False, "true": True, "yes": True, "x": True}
_TITLE_ROWS = 20


def from_matrix(
    place: PathLike, matrix: np.ndarray, count: int, names: Sequence[str] | None = None
) -> list[Label]:
    """Return each row's classes, which without ``names`` are the numbers of their columns."""
    if matrix.ndim != 2 or len(matrix) != count or matrix.dtype.kind not in "biuf":
        turned = " Transpose it." * (matrix.ndim == 2 and matrix.shape[1] == count != len(matrix))
        raise ValueError(
            f"{place} has shape {list(matrix.shape)} and type {matrix.dtype}. The labels of "
            f"{count} items are a vector, or a [{count}, classes] matrix of 0 and 1.{turned}"
        )
    if len(wrong := np.argwhere(~np.isin(matrix, (-1, 0, 1)))):
        row, column = wrong[0]
        raise ValueError(
            f"{place} has {matrix[row, column]} in row {row}, column {column} (from 0). A label "
            "matrix holds 1 where an item has a class, and else 0."
        )
    names = names or list(map(str, range(matrix.shape[1])))
    return from_lists(
        place, [[names[at] for at in np.flatnonzero(row == 1).tolist()] for row in matrix]
    )


def read_label_rows(path: Path, keys: Keys, id_column: str | None) -> list[Label] | None:
    """Return each item's classes, or ``None`` if the table is of neither kind."""
    if keys.is_file(path):
        return None
    with warnings.catch_warnings(record=True) as caught:  # Or the next reader would repeat them.
        warnings.simplefilter("always")
        grid = read_grid(path, sheet_beside_items, expected=keys.ids.ids)
        labels = _matrix(_cut_at_spaces(grid), keys, id_column) or _lists(grid, keys)
    for each in caught if labels else ():
        warnings.warn(each.message, stacklevel=2)
    return labels


def _flag(cell: str) -> bool | None:
    """Return what a cell of a label matrix says, or ``None`` if it is no such cell."""
    try:
        return {1.0: True, 0.0: False, -1.0: False}.get(float(cell.replace(",", ".")))
    except ValueError:
        return _WORDS.get(cell.lower())


def _cut_at_spaces(grid: Grid) -> Grid:
    """Cut the rows of a matrix whose cells only spaces separate, and leave its titles whole."""
    last = [row.cells for row in grid.rows[-3:]]
    if grid.header or any(len(cells) > 1 for cells in last):
        return grid
    words = [cells[0].split() for cells in last]
    first = int(len(words[0]) > 2)  # It may be an id.
    if not all(len(each) > 1 and None not in map(_flag, each[first:]) for each in words):
        return grid

    def cut(row: Row) -> Row:
        cells = " ".join(row.cells).removeprefix("#").split()  # NumPy writes a header as a comment.
        is_data = None not in map(_flag, cells[1:])
        return Row(row.line, cells) if is_data or len(cells) == len(words[0]) else row

    return grid._replace(rows=list(map(cut, grid.rows)))


def _matrix(grid: Grid, keys: Keys, id_column: str | None) -> list[Label] | None:
    if (table := _as_table(grid)) is None:
        return None
    columns = list(map(table.column, range(table.width)))
    flags = {cell: _flag(cell) for column in columns for cell in set(column)}
    odd = [[flags[cell] is None for cell in column] for column in columns]
    filled = [sum(map(bool, column)) for column in columns]
    titles, keyed = [plain(table.title(at)) for at in range(table.width)], named_id(table)
    others = [at for at in range(table.width) if 2 * sum(odd[at]) > filled[at]]
    if keyed is not None and (
        keyed in others or plain((table.header or [])[keyed]) in ("", *ID[:2])
    ):
        others = list(dict.fromkeys([keyed, *others]))
    classes = [at for at in range(table.width) if at not in others]
    wrong = [(odd[at].index(True), at) for at in classes if any(odd[at])]
    # Two columns of 0 and 1 are weak evidence: they may be a row number and a class.
    if (count := sum(bool(filled[at]) for at in classes)) < 3:
        is_bare = len(others) < 2 and not wrong and set(titles).isdisjoint(LABEL)
        if count < 2 or not is_bare or (not others and len(table.rows) < 3):
            return None
    if any(titles[at] in LABEL for at in others):
        return None
    if wrong:
        row, at = min(wrong)
        raise table.error(row, f"{table.name(at)} holds {columns[at][row][:60]!r}. Write 1 or 0.")
    if others[1:]:
        mention(table, classes[:3], "a label matrix", others[1:], "--label-column")
    names = {at: table.title(at) if table.header else str(n) for n, at in enumerate(classes)}
    rows = range(len(table.rows))
    lists = [[name for at, name in names.items() if flags[columns[at][row]]] for row in rows]
    return _by_item(table, keys, others[:1], id_column, from_lists(grid.path, lists))


def _as_table(grid: Grid) -> Table | None:
    """Return rows of one width without the empty columns, unless no row is mostly 0 and 1."""
    header, rows = (grid.header, grid.rows) if grid.header else _split(grid.rows)
    width = max(map(len, [header or (), *(row.cells for row in rows)]))
    if width < 2 or not rows:
        return None
    if header and len(header) == width - 1:  # R leaves out the name of its row names.
        header = ["", *header]
    header = header and [*header, *[""] * (width - len(header))]
    rows = [Row(line, [*cells, *[""] * (width - len(cells))]) for line, cells in rows]
    used = [at for at in range(width) if (header and header[at]) or any(x[at] for _, x in rows)]
    return Table(grid.path, header, rows, None, grid.unit).only(used)


def _split(rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
    """Return any header and the rows below it, or else those from the first row of data."""

    def is_data(cells: list[str]) -> bool:
        flags = [_flag(cell) is not None for cell in cells if cell]
        return 2 * sum(flags) >= len(flags) and not _counts_up(cells)

    top = [row.cells for row in rows[:_TITLE_ROWS]]
    if (first := next((at for at, cells in enumerate(top) if is_data(cells)), None)) is None:
        return None, []
    # A title is narrower than a header.
    width = Counter(len(row.cells) for row in rows[first:][:200]).most_common(1)[0][0]
    whole = [at for at in range(first) if len(top[at]) >= max(width, 2)]
    if not (found := whole or [at for at in range(first) if len(top[at]) == width - 1 > 1][-1:]):
        return None, rows[first:]
    header = top[found[0]]
    below = [row for row in rows[found[0] + 1 :] if row.cells != header]
    return [header[0].removeprefix("# "), *header[1:]], below


def _counts_up(cells: list[str]) -> bool:
    """Tell the header that pandas gives to unnamed columns."""
    numbers = cells[1:] if not cells[0] else cells
    return (
        len(cells) > 2
        and numbers == list(map(str, range(len(numbers))))
        and (len(numbers) > 2 or not cells[0])
    )


def _by_item(
    table: Table, keys: Keys, ids: list[int], id_column: str | None, labels: list[Label]
) -> list[Label]:
    if not ids:
        if len(labels) != keys.ids.count:
            raise ValueError(
                f"{table.path} is a label matrix of {len(labels)} rows and {table.width} columns, "
                f"for {keys.ids.count} items. Give each item a row, or add a column 'id'."
            )
        return labels
    if id_column and table.called(id_column) not in (None, ids[0]):
        raise ValueError(f"{table.path} has its ids in {table.name(ids[0])}, not in {id_column!r}.")
    found: list[Label] = [None] * keys.ids.count
    seen: dict[int, int] = {}
    for row, (item,) in enumerate(keys.lookup(table, ids).positions(table, ids)):
        if labels[earlier := seen.setdefault(item, row)] != labels[row]:
            raise table.error(row, f"{keys.ids.name(item)} is also on {table.place(earlier)}.")
        found[item] = labels[row]
    return found


def _lists(grid: Grid, keys: Keys) -> list[Label] | None:
    """Read a line for each item, such as ``sky;sea``, whose separator was taken for the table's."""
    count = keys.ids.count
    above, rows = (
        grid.rows[:-count],
        [list(map(unguarded, row.cells)) for row in grid.rows[-count:]],
    )
    if grid.header or len(rows) < count or len(above) > _TITLE_ROWS or max(map(len, rows)) < 2:
        return None
    first, later = {cells[0] for cells in rows}, {cell for cells in rows for cell in cells[1:]}
    is_title = (len(x.cells) == 1 and x.cells[0] not in first | later for x in above)
    # A column of ids repeats nothing.
    if len(first) == count or not all(is_title) or sum(map(is_known_name, rows[0])) > 1:
        return None
    is_ragged = len(set(map(len, rows))) > 1
    if not first & later or (all(keys.mentioned_in([x]) for x in first) and not is_ragged):
        return None
    if not is_ragged and all(map(is_number, later)) and len(rows[0]) > 3:
        return None
    return from_lists(grid.path, rows)

"""The classes of some or all of the items."""

import warnings
from pathlib import Path
from typing import NamedTuple

from torchcp.formats.infer import contents
from torchcp.formats.infer.corrections import corrected_names
from torchcp.formats.infer.guessing import choose_label, may_be_labels
from torchcp.formats.infer.joining import Join, Keys, Named
from torchcp.formats.io.arrays import is_array_file, read_arrays, split_key
from torchcp.formats.io.limits import explains_memory
from torchcp.formats.readers.item_table import read_item_table
from torchcp.formats.table.classes import as_classes
from torchcp.formats.table.columns import LABEL
from torchcp.formats.table.results import RESULTS, own_columns, result_columns
from torchcp.formats.table.table import Table
from torchcp.runtime.files import PathLike


class Labelling(NamedTuple):
    """Each item's class or ``None``, and the names of the ``id`` and ``label`` columns used."""

    labels: list[str | None]
    columns: dict[str, str]


def read_labels(
    path: PathLike, items: Named, *, id_column: str | None = None, label_column: str | None = None
) -> list[str | None]:
    """Return each item's class, and ``None`` for an item that has none.

    The file is a table of an item column and a label column, in which items may be missing. It may
    also be a single column, or an array, with an entry for every item. An empty cell, ``-1`` and
    ``?`` mean unlabelled, and letter case does not tell classes apart.

    Args:
        path: The table or array file.
        items: The items' ids, or their number if the table names them by row, from 0.
        id_column: The name of the column of items. By default, a guess.
        label_column: The name of the column of labels. By default, a guess.
    """
    return read_labelling(path, items, id_column=id_column, label_column=label_column).labels


@explains_memory
def read_labelling(
    path: PathLike,
    items: Named,
    *,
    id_column: str | None = None,
    label_column: str | None = None,
    original: PathLike | None = None,
) -> Labelling:
    """Read as :func:`read_labels` does, and tell which columns were used.

    The table may be the items' own, or an output with details in which the user has corrected
    names, clusters or labels. ``original``, the output before that, tells which cells those are.
    """
    keys = Keys(items)
    if is_array_file(path):
        if label_column:
            raise ValueError(f"--label-column is for tables. Pick an array as {path}:NAME.")
        return Labelling(_in_order(path, _array_cells(*split_key(path)), keys.ids.count), {})

    table = read_item_table(Path(path), keys, [name for name in (id_column, label_column) if name])
    if result_columns(table) and (label_column or "name") in RESULTS[:2]:
        own = own_columns(table)
        join = _join(own, keys, id_column, None)
        cells = corrected_names(table, keys, join.positions, label_column, original)
        used = {"label": label_column or "name"}
    else:
        own = table if keys.own is None or not keys.is_file(Path(path)) else keys.own
        column = _label_column(own, keys, id_column, label_column)
        join = _join(own, keys, id_column, column)
        cells, used = own.column(column), {"label": own.title(column)}
    labels = _by_item(own, keys, join.positions, as_classes(path, cells))
    if not any(labels):
        warnings.warn(f"{path} holds no labels.", stacklevel=2)
    return Labelling(labels, used if join.column is None else {"id": own.title(join.column)} | used)


def _label_column(table: Table, keys: Keys, key: str | None, chosen: str | None) -> int:
    if (column := choose_label(table, chosen or None)) is not None or table.width == 1:
        return column or 0
    if table is keys.own and keys.sheet is not None:
        roles = keys.sheet.roles
        taken = {roles.id, roles.text, *roles.features}
    else:
        join = keys.join(table, key, (), strict=False)
        taken = {join.column if join else 0}
    free = [at for at in range(table.width) if at not in taken]
    free = free or list(range(table.width))
    new = [at for at in free if table.title(at) not in keys.header]
    if len(free) == 1 or (len(new) == 1 and keys.header):
        return (new or free)[0]
    likely = [at for at in new or free if may_be_labels(table, at)]
    partial = [at for at in likely if contents.filled_share(table.column(at)) < 0.9]
    if len(found := partial or likely) != 1:
        raise ValueError(
            f"{table.path} has {table.width} columns, and the labels may be in "
            f"{table.listing(found or free)}. Name theirs with --label-column."
        )
    message = f"{table.name(found[0])} was taken for the labels. Choose with --label-column."
    warnings.warn(f"{table.path}: {message}", stacklevel=2)
    return found[0]


def _join(table: Table, keys: Keys, key: str | None, labels: int | None) -> Join:
    if table is keys.own and keys.sheet is not None:
        return Join(list(range(keys.ids.count)), keys.sheet.roles.id)
    if not table.rows:
        return Join([], None)
    if join := keys.join(table, key, [labels], strict=True):
        return join
    _check_count(table.path, len(table.rows), keys.ids.count)
    return Join(list(range(keys.ids.count)), None)


def _by_item(
    table: Table, keys: Keys, positions: list[int], classes: list[str | None]
) -> list[str | None]:
    labels: list[str | None] = [None] * keys.ids.count
    seen: dict[int, int] = {}
    for row, item in enumerate(positions):
        if classes[earlier := seen.setdefault(item, row)] != classes[row]:
            name = keys.ids.name(item)
            raise table.error(row, f"{name} has another label on {table.place(earlier)}.")
        labels[item] = classes[row]
    return labels


def _in_order(path: PathLike, cells: list[str], count: int) -> list[str | None]:
    _check_count(path, len(cells), count)
    return as_classes(path, cells)


def _check_count(path: PathLike, labels: int, items: int) -> None:
    if labels != items:
        raise ValueError(
            f"{path} has {labels} labels for {items} items, and no column that names the items. "
            "Write ? for an unlabelled item, or use two columns, 'id' and 'label'."
        )


def _array_cells(path: Path, key: str | None) -> list[str]:
    arrays = read_arrays(path)
    named = [name for name in arrays if name.lower() in (*LABEL, "y", "gnd")]
    found = [key] if key else named or list(arrays)
    array = arrays.get(found[0]) if len(found) == 1 else None
    if array is None or array.size != max(array.shape, default=0):
        raise ValueError(f"{path} has no single list of labels. Pick one as {path}:NAME.")
    return ["" if label != label else str(label) for label in array.ravel().tolist()]

"""The classes of some or all of the items."""

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from torchcp.formats.infer import contents
from torchcp.formats.infer.guessing import choose_label, may_be_labels
from torchcp.formats.infer.joining import Join, Keys, Named
from torchcp.formats.io.arrays import is_array_file, read_arrays, split_key
from torchcp.formats.io.limits import explains_memory
from torchcp.formats.readers.changes import Changes, find_changes, vouched_names
from torchcp.formats.readers.corrections import corrected_names, own_label_column
from torchcp.formats.readers.item_table import read_item_table
from torchcp.formats.readers.previous import Output, read_output
from torchcp.formats.table.classes import as_classes
from torchcp.formats.table.columns import LABEL, RESULTS
from torchcp.formats.table.results import own_columns, result_columns
from torchcp.formats.table.table import Table
from torchcp.runtime.files import PathLike


class Labelling(NamedTuple):
    """Each item's class or ``None``, the ``id`` and ``label`` columns used, and any changes."""

    labels: list[str | None]
    columns: dict[str, str]
    changes: Changes | None = None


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

    Example:
        ```python
        ids, values = read_features("customers.csv")
        model.fit(values, partial_labels=read_labels("known.csv", ids))
        ```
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
    names, clusters or labels. ``original``, the output before that, tells which cells those are,
    and the names that torchcp only guessed are then no labels.
    """
    keys = Keys(items)
    if is_array_file(path):
        if label_column:
            raise ValueError(f"--label-column is for tables. Pick an array as {path}:NAME.")
        return Labelling(_in_order(path, _array_cells(*split_key(path)), keys.ids.count), {})

    table = read_item_table(Path(path), keys, [name for name in (id_column, label_column) if name])
    if result_columns(table.header) and (label_column or "name") in RESULTS[:2]:
        is_apart = original is not None and not Path(original).samefile(path)
        earlier = read_output(original, items) if original and is_apart else None
        found = _from_output(table, keys, id_column, label_column, earlier)
    else:
        own = table if keys.own is None or not keys.is_file(Path(path)) else keys.own
        column = _label_column(own, keys, id_column, label_column)
        join = _join(own, keys, id_column, column)
        labels = _by_item(own, keys, join.positions, as_classes(path, own.column(column)))
        found = Labelling(labels, _used(own, join, own.title(column)))
    if not any(found.labels) and found.changes is None:
        warnings.warn(f"{path} holds no labels.", stacklevel=2)
    return found


def _from_output(
    table: Table, keys: Keys, key: str | None, chosen: str | None, earlier: Output | None
) -> Labelling:
    own = own_columns(table)
    join = _join(own, keys, key, None)
    by_item, used = partial(_by_item, own, keys, join.positions), _used(own, join, chosen or "name")
    cells = corrected_names(table, keys, join.positions, chosen, earlier)
    if earlier is None or not any(earlier.names):
        return Labelling(by_item(as_classes(table.path, cells)), used)
    names, column = by_item(cells), own_label_column(own, cells)
    changes = find_changes(earlier.names, names)
    labelled = by_item([""] * len(cells) if column is None else own.column(column))
    vouched = vouched_names(earlier, names, changes.changed, labelled)
    return Labelling(as_classes(table.path, vouched), used, changes)


def _used(table: Table, join: Join, label: str) -> dict[str, str]:
    return ({} if join.column is None else {"id": table.title(join.column)}) | {"label": label}


def _label_column(table: Table, keys: Keys, key: str | None, chosen: str | None) -> int:
    if (column := choose_label(table, chosen or None)) is not None or table.width == 1:
        return column or 0
    if table is keys.own and keys.sheet is not None:
        roles = keys.sheet.roles
        taken = {roles.id, *roles.texts, *roles.features}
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
    table: Table, keys: Keys, positions: list[int], classes: Sequence[str | None]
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

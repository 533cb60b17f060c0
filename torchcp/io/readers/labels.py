"""The classes of some or all of the items."""

import warnings
from collections.abc import Sequence, Set
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from torchcp.io.files.arrays import is_array_file, read_arrays, split_key
from torchcp.io.files.limits import explains_memory
from torchcp.io.infer import contents
from torchcp.io.infer.guessing import choose_label, may_be_labels
from torchcp.io.infer.joining import Join, Keys, Named
from torchcp.io.readers.item_table import read_item_table
from torchcp.io.readers.label_matrix import from_matrix, read_label_rows
from torchcp.io.readers.output_names import names_in_output
from torchcp.io.table.classes import Label, as_labels, from_lists, label_text, warn_of_lists
from torchcp.io.table.columns import LABEL, RESULTS
from torchcp.io.table.results import own_columns, result_columns
from torchcp.io.table.table import Table
from torchcp.runtime.files import PathLike


class Labelling(NamedTuple):
    """Each item's class or ``None``, and the ``id`` and ``label`` columns used."""

    labels: list[Any]
    columns: dict[str, str]


class JoinedRows(NamedTuple):
    """A table's rows, each with the item that it names."""

    table: Table
    keys: Keys
    join: Join

    def by_item(self, cells: Sequence[Any]) -> list[Any]:
        """Turn a cell for each row into one, or ``None``, for each item."""
        labels: list[Any] = [None] * self.keys.ids.count
        seen: dict[int, int] = {}
        for row, item in enumerate(self.join.positions):
            if cells[earlier := seen.setdefault(item, row)] != cells[row]:
                name, place = self.keys.ids.name(item), self.table.place(earlier)
                raise self.table.error(row, f"{name} has another label on {place}.")
            labels[item] = cells[row]
        return labels

    def columns(self, label: str) -> dict[str, str]:
        """Return the titles of the columns that were used."""
        column = self.join.column
        return ({} if column is None else {"id": self.table.title(column)}) | {"label": label}


@explains_memory
def read_labels(
    path: PathLike,
    items: Named,
    *,
    id_column: str | None = None,
    label_column: str | None = None,
    multilabel: bool | None = None,
) -> list[Any]:
    """Return each item's class, and ``None`` for an item that has none.

    The file is a table of an item column and a label column, in which items may be missing. It may
    also be a single column, or an array, with an entry for every item. An empty cell, ``-1`` and
    ``?`` mean unlabelled, and letter case does not tell classes apart.

    A matrix of 0 and 1 has a column for each class, and a cell such as ``sky;sea`` lists classes.
    If any item then has several, each gets a ``frozenset``, as the retriever and the metrics take.

    Args:
        path: The table or array file.
        items: The items' ids, or their number if the table names them by row, from 0.
        id_column: The name of the column of items. By default, a guess.
        label_column: The name of the column of labels. By default, a guess.
        multilabel: Whether a cell lists classes, or else is one name. By default, a guess.

    Example:
        ```python
        ids, values = read_features("customers.csv")
        model.fit(values, partial_labels=read_labels("known.csv", ids))
        ```
    """
    return _read(path, Keys(items), id_column, label_column, multilabel).labels


@explains_memory
def read_labelling(
    path: PathLike, items: Named, *, id_column: str | None = None, label_column: str | None = None
) -> Labelling:
    """Read one class an item, as a clustering needs, and tell which columns were used."""
    found = _read(path, Keys(items), id_column, label_column, multilabel=False)
    if found.columns.get("label") not in RESULTS:
        warn_of_lists(path, found.labels)
    return found


def _read(
    path: PathLike,
    keys: Keys,
    id_column: str | None,
    label_column: str | None,
    multilabel: bool | None,
) -> Labelling:
    labels: list[Label] | None
    if is_array_file(path):
        if label_column:
            raise ValueError(f"--label-column is for tables. Pick an array as {path}:NAME.")
        labels = _from_array(*split_key(path), keys.ids.count, multilabel)
    elif label_column or (labels := read_label_rows(Path(path), keys, id_column)) is None:
        return LabelTable.read(path, keys, id_column, label_column).labelling(multilabel)
    if multilabel is False:
        _check_single(path, labels, keys)
    return Labelling(labels, {})


@dataclass(frozen=True, eq=False)
class LabelTable:
    """A table of labels, the items' own table or an output, and the columns that were chosen."""

    table: Table
    keys: Keys
    id_column: str | None
    label_column: str | None

    @classmethod
    def read(
        cls, path: PathLike, keys: Keys, id_column: str | None, label_column: str | None
    ) -> Self:
        chosen = [name for name in (id_column, label_column) if name]
        return cls(read_item_table(Path(path), keys, chosen), keys, id_column, label_column)

    @property
    def is_output(self) -> bool:
        """Whether the labels are the names that a run gave to its clusters."""
        return (
            bool(result_columns(self.table.header)) and (self.label_column or "name") in RESULTS[:2]
        )

    def labelling(self, multilabel: bool | None = False) -> Labelling:
        """Return each item's class; see :func:`read_labels`."""
        if self.is_output:
            rows, title = self.output_rows(), self.label_column or "name"
            cells = names_in_output(self.table, self.keys, rows.join.positions, self.label_column)
        else:
            keys = self.keys
            own = keys.own if keys.own is not None and keys.is_file(self.table.path) else self.table
            column = _label_column(own, keys, self.id_column, self.label_column)
            rows = JoinedRows(own, keys, _join(own, keys, self.id_column, column))
            cells, title = own.column(column), own.title(column)
        # The names of a run's clusters are never lists.
        classes = as_labels(self.table.path, cells, False if self.is_output else multilabel)
        if not any(labels := rows.by_item(classes)):
            warnings.warn(f"{self.table.path} holds no labels.", stacklevel=2)
        return Labelling(labels, rows.columns(title))

    def output_rows(self) -> JoinedRows:
        """Join an output to the items, by the user's own columns."""
        own = own_columns(self.table)
        return JoinedRows(own, self.keys, _join(own, self.keys, self.id_column, None))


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


def _check_count(path: PathLike, labels: int, items: int) -> None:
    if labels != items:
        raise ValueError(
            f"{path} has {labels} labels for {items} items, and no column that names the items. "
            "Write ? for an unlabelled item, or use two columns, 'id' and 'label'."
        )


def _check_single(path: PathLike, labels: Sequence[Label], keys: Keys) -> None:
    for item, label in enumerate(labels):
        if isinstance(label, frozenset) and len(label) > 1:
            raise ValueError(
                f"{path} gives {keys.ids.name(item)} several classes ({label_text(label)}), and "
                "here an item takes one. Keep one for each item."
            )


def _from_array(path: Path, key: str | None, count: int, multilabel: bool | None) -> list[Label]:
    arrays = read_arrays(path)
    named = [name for name in arrays if name.lower() in (*LABEL, "y", "gnd")]
    found = [key] if key else named or list(arrays)
    if len(found) != 1 or found[0] not in arrays:
        listing = ", ".join(f"{name} {list(array.shape)}" for name, array in arrays.items())
        raise ValueError(f"{path} holds {listing or 'nothing'}. Pick the labels as {path}:NAME.")
    return array_labels(
        f"{path}:{found[0]}" if key or len(arrays) > 1 else path,
        arrays[found[0]],
        count,
        multilabel,
    )


def array_labels(
    place: PathLike, array: np.ndarray, count: int, multilabel: bool | None = None
) -> list[Label]:
    """Return the labels in a vector, or in a matrix of 0 and 1, which messages call ``place``."""
    is_vector = array.size == max(array.shape, default=0)
    if not is_vector or (array.ndim == 2 and len(array) == count == 1 < array.size):
        return from_matrix(place, array, count)
    _check_count(place, array.size, count)
    if array.dtype == object:  # Such as MATLAB's cells, each with a list of classes.
        lists = (x if isinstance(x, Set) else np.ravel(x).tolist() for x in array.flat)
        return from_lists(place, [[str(x) for x in each if x is not None] for each in lists])
    cells = ["" if label != label else str(label) for label in array.ravel().tolist()]
    return as_labels(place, cells, multilabel)

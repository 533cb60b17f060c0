"""A file of items: their ids, texts or features, labels, and the cells that they came from."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from torchcp.data.decoding import read_document
from torchcp.io.files.arrays import is_array_file, split_key
from torchcp.io.files.delimited import split_rows
from torchcp.io.files.grid import Grid, trimmed
from torchcp.io.files.limits import explains_memory
from torchcp.io.files.rows import read_grid
from torchcp.io.files.workbooks.reading import is_workbook
from torchcp.io.infer import contents, guessing
from torchcp.io.infer.feature_columns import feature_id, feature_table, read_values
from torchcp.io.infer.kinds import grid_holds_texts
from torchcp.io.infer.matrices import array_features
from torchcp.io.infer.text_columns import choose_texts
from torchcp.io.infer.worksheets import sheet_of_items
from torchcp.io.readers.documents import list_texts, read_lines
from torchcp.io.table.classes import as_classes
from torchcp.io.table.ids import read_ids
from torchcp.io.table.results import is_output, own_columns
from torchcp.io.table.table import Table, as_table
from torchcp.io.table.texts import joined_texts
from torchcp.io.table.totals import without_totals
from torchcp.runtime.files import PathLike


@dataclass(frozen=True)
class Roles:
    """The places of a table's columns by what they were used for."""

    id: int | None = None
    texts: Sequence[int] = ()
    label: int | None = None
    features: Sequence[int] = ()
    id_was_chosen: bool = False
    texts_were_chosen: bool = False

    @property
    def text(self) -> int | None:
        """The main column of texts, which stands behind any subject."""
        return self.texts[-1] if self.texts else None


@dataclass(frozen=True, eq=False)
class Sheet:
    """The items of a file or a folder. They have ``texts`` or ``values``, never both.

    Attributes:
        path: Where they came from.
        ids: A name for each, or ``None`` if they go by row number.
        texts: Their texts, with ``""`` for a blank one.
        values: Their ``[items, D]`` features.
        labels: The classes in the table's own column of labels, with ``None`` for unlabelled.
        table: The user's own cells, row for row, if the file is a table.
        roles: Which of its columns were used.
        is_output: Whether it had the columns that a run adds, which ``table`` is without.
    """

    path: Path
    ids: list[str] | None
    texts: list[str] | None = None
    values: np.ndarray | None = None
    labels: list[str | None] | None = None
    table: Table | None = None
    roles: Roles = field(default_factory=Roles)
    is_output: bool = False

    def __len__(self) -> int:
        return len(self.texts or ()) if self.values is None else len(self.values)

    @property
    def columns(self) -> dict[str, str | list[str]]:
        """The names of the columns used: those of ``id``, ``text``, ``label`` and ``features``."""
        if self.table is None:
            return {}
        title, roles = self.table.title, self.roles
        single = {"id": roles.id, "text": roles.text, "label": roles.label}
        used: dict[str, str | list[str]] = {r: title(c) for r, c in single.items() if c is not None}
        if len(roles.texts) > 1:
            used["text"] = list(map(title, roles.texts))
        return used | ({"features": list(map(title, roles.features))} if roles.features else {})

    def unused_label_columns(self, labels: Sequence[str | None]) -> list[str]:
        """Return the columns that seem to hold a label for an item that has none in ``labels``."""
        if (table := self.table) is None:
            return []
        unlabelled = [row for at, row in enumerate(table.rows) if not (labels and labels[at])]
        used = {self.roles.id, *self.roles.texts, self.roles.label, *self.roles.features}
        likely = guessing.label_columns(table, besides=used)
        if self.roles.label is None:
            likely += guessing.begun_labels(table, besides=used.union(likely))
        return [table.title(at) for at in likely if any(row.cells[at] for row in unlabelled)]


@dataclass(frozen=True)
class _Choice:
    id: str | None
    texts: Sequence[str]
    label: str | None
    sheet: str | None
    beside: Sequence[PathLike]

    @property
    def names(self) -> list[str]:
        return [name for name in (self.id, *self.texts, self.label) if name]

    def read(self, path: Path, *, spaces: bool = False) -> Grid:
        return read_grid(path, partial(sheet_of_items, chosen=self.sheet), spaces=spaces)


@explains_memory
def read_sheet(
    path: PathLike,
    *,
    id_column: str | None = None,
    text_column: str | Sequence[str] | None = None,
    label_column: str | None = None,
    sheet: str | None = None,
    beside: Sequence[PathLike] = (),
    kind: Literal["texts", "features"] | None = None,
    allow_blank: bool = True,
) -> Sheet:
    """Read texts or features from a table, an array file, a .txt file or a folder of those.

    A column that is not named is guessed from the header and the cells, and ``""`` means none.

    Args:
        path: The file or folder.
        id_column: The column of ids.
        text_column: The column of texts, or several to join. HTML is read as its text.
        label_column: The column of labels. The guess is one that is named as labels are and is at
            most half filled in; a full one is more likely the truth to compare with.
        sheet: The name of a workbook's sheet. By default, a guess.
        beside: Files that name these items, such as labels. A column that one shares holds the ids.
        kind: What the items are, if that is not to be guessed.
        allow_blank: Whether a blank text gets a warning, rather than an error.
    """
    texts = [text_column] if isinstance(text_column, str) else text_column or ()
    choice = _Choice(id_column, list(filter(None, texts)), label_column, sheet, beside)
    file = Path(path)
    if sheet is not None and file.exists() and not (file.is_file() and is_workbook(file)):
        raise ValueError(f"--sheet names a sheet of a workbook, and {path} is no workbook.")
    if kind != "texts" and is_array_file(path):
        _check_no_columns(file, choice)
        ids, values = array_features(*split_key(path))
        return Sheet(file, ids, values=values)
    if kind != "features" and file.is_dir():
        _check_no_columns(file, choice)
        found = _from_folder(file, allow_blank)
    else:
        found = _from_file(file, choice, kind)
    if found.texts is not None:
        _check_texts(found, allow_blank)
    return found


def _check_no_columns(path: Path, choice: _Choice) -> None:
    # The ids' column may be meant for a table beside this file.
    given = {"id": not choice.beside and choice.id, "text": choice.texts, "label": choice.label}
    if role := next((role for role, name in given.items() if name), None):
        raise ValueError(f"--{role}-column names a column of a table, and {path} is no table.")


def _from_folder(path: Path, allow_blank: bool) -> Sheet:
    ids = list_texts(path)
    return Sheet(path, ids, [read_document(path / name, allow_blank=allow_blank) for name in ids])


def _from_file(path: Path, choice: _Choice, kind: str | None) -> Sheet:
    is_plain = path.suffix.lower() == ".txt" and not choice.texts
    if is_plain and kind != "features":
        lines = read_lines(path)
        if kind == "texts" or _are_sentences(path, lines):
            return _from_lines(path, lines, choice)
    grid = choice.read(path, spaces=kind == "features" or is_plain)
    if kind is None and not is_plain:
        kind = "texts" if choice.texts or grid_holds_texts(grid) else "features"
        if kind == "features" and all(len(row.cells) == 1 for row in grid.rows[-5:]):
            grid = choice.read(path, spaces=True)
    return _from_texts(grid, choice) if kind == "texts" else _from_features(grid, choice)


def _are_sentences(path: Path, lines: list[str]) -> bool:
    return grid_holds_texts(Grid(path, trimmed(split_rows(path, _top(lines), spaces=False))))


def _top(lines: list[str]) -> str:
    return "\n".join(line.replace('"', "") for line in lines[:50])


def _from_lines(path: Path, lines: list[str], choice: _Choice) -> Sheet:
    """Read a text per line, unless the file is a spreadsheet's "Unicode text": a table in tabs."""
    if len(lines) > 1 and contents.mostly(lambda line: "\t" in line, lines, 0.9):
        grid = choice.read(path)
        if as_table(grid, names=choice.names).header:
            return _from_texts(grid, choice)
    _check_no_columns(path, choice)
    return Sheet(path, None, lines)


def _from_texts(grid: Grid, choice: _Choice) -> Sheet:
    whole = without_totals(as_table(grid, names=choice.names))
    if not (table := own_columns(whole) if is_output(whole) else whole).rows:
        raise ValueError(f"{table.path} holds no texts.")
    label = _own_labels(table, choice)
    ids = table.pick(choice.id, "--id-column") if choice.id else table.find(("id", "ids"))
    if table.header is None and table.width > 1 and not choice.texts:
        ids, texts = _bare_columns(table, choice)
    else:
        texts = choose_texts(table, choice.texts, besides=[ids, label])
        ids = guessing.choose_id(table, choice.id, besides=[*texts, label], beside=choice.beside)
    if ids is None and choice.id is None:
        ids = guessing.unnamed_serial(table, besides=[*texts, label, *_counts(table)])
    joined = joined_texts(table, texts, whole=bool(choice.texts))
    sheet = Sheet(table.path, None, joined, is_output=table is not whole)
    return _with_columns(
        sheet, table, Roles(ids, texts, label, (), choice.id is not None, bool(choice.texts))
    )


def _counts(table: Table) -> list[int]:
    """Return the columns of whole numbers behind the first, which are likelier sums than ids."""
    return [at for at, cell in enumerate(table.rows[0].cells) if at and cell.isdecimal()]


def _bare_columns(table: Table, choice: _Choice) -> tuple[int | None, list[int]]:
    """Without a header, only ids or numbers show that the separator does not cut a sentence."""
    cells = list(map(table.column, range(table.width)))
    ids = 0 if choice.id is None else guessing.choose_id(table, choice.id)
    if table.width == 2 and sum(map(len, cells[0])) <= sum(map(len, cells[1])):
        return ids, [1]
    is_keyed = contents.mostly(contents.is_code, cells[0], 0.9)
    if is_keyed or sum(map(contents.holds_words, cells)) == 1:
        if choice.id is None and not (is_keyed and contents.distinct_share(cells[0]) > 0.9):
            ids = None
        return ids, choose_texts(table, (), besides=[ids])
    if len(table.rows) == 1:
        raise table.error(0, "this seems a header, and no rows stand under it.")
    raise table.error(
        0, "which column is the text? Add a header, or pass one as --text-column 'column 1'."
    )


def _from_features(grid: Grid, choice: _Choice) -> Sheet:
    whole = without_totals(feature_table(grid, choice.names))
    table = own_columns(whole) if is_output(whole) else whole
    label = _own_labels(table, choice)
    ids = feature_id(table, choice.id, besides=[label], beside=choice.beside)
    columns, values = read_values(table, besides=[ids, label])
    sheet = Sheet(table.path, None, values=values, is_output=table is not whole)
    return _with_columns(sheet, table, Roles(ids, (), label, columns, choice.id is not None))


def _own_labels(table: Table, choice: _Choice) -> int | None:
    if choice.label is not None:
        return guessing.choose_label(table, choice.label)
    named = guessing.label_columns(table)
    full = [at for at in named if not 0 < contents.filled_share(table.column(at)) <= 0.5]
    return guessing.choose_label(table, None, besides=full)


def _with_columns(sheet: Sheet, table: Table, roles: Roles) -> Sheet:
    ids = None if roles.id is None else read_ids(table, roles.id)
    labels = None if roles.label is None else as_classes(table.path, table.column(roles.label))
    return replace(sheet, ids=ids, labels=labels, table=table, roles=roles)


def _check_texts(sheet: Sheet, allow_blank: bool) -> None:
    if not any(texts := sheet.texts or []):
        raise ValueError(f"{sheet.path} holds no texts.")
    if not (blank := [row for row, text in enumerate(texts) if not text]):
        return
    if sheet.table and not allow_blank:
        raise sheet.table.error(blank[0], "the text is empty. Fill it in or remove the row.")
    places = [sheet.table.place(row) if sheet.table else (sheet.ids or [])[row] for row in blank]
    more = f" and {len(blank) - 5:,} more" if len(blank) > 5 else ""
    warnings.warn(
        f"{sheet.path}, {', '.join(places[:5])}{more}: the text is empty, so the item is left out.",
        stacklevel=2,
    )

"""Which columns of a table are features, and which one holds the ids."""

import re
import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from torchcp.io.files.cells import as_vector
from torchcp.io.files.grid import Grid
from torchcp.io.infer import contents
from torchcp.io.infer.contents import INTEGER
from torchcp.io.infer.guessing import Taken, choose_id, unnamed_serial
from torchcp.io.table.columns import (
    CLASS,
    VECTOR,
    has_word,
    is_id_name,
    is_known_name,
    is_serial_name,
)
from torchcp.io.table.numbers import is_numeric_row, read_numbers
from torchcp.io.table.table import Table, as_table
from torchcp.runtime.files import PathLike


def feature_table(grid: Grid, names: Collection[str]) -> Table:
    """Return the table in a file of features, whose header may itself be numbers."""

    def is_data(cells: list[str]) -> bool:
        return is_numeric_row(cells) or any(as_vector(cell) is not None for cell in cells[:20])

    table = _with_numbered_header(as_table(grid, is_data=is_data, names=names))
    if not table.rows:
        raise ValueError(f"{grid.path} has a header and no rows of features.")
    return table


def feature_id(
    table: Table, chosen: str | None, *, besides: Taken, beside: Sequence[PathLike]
) -> int | None:
    """Return the column of ids, which must not pass for a feature."""
    column = choose_id(table, chosen, besides=besides, beside=beside)
    if column is not None or chosen is not None:
        return column
    if table.width > 1 and 0 not in besides and _starts_with_ids(table):
        return 0
    return _serial_among_features(table, besides) if table.header else None


def read_values(table: Table, besides: Taken) -> tuple[list[int], np.ndarray]:
    """Return the columns of features and their values: one column of lists, or many of numbers."""
    if (column := vector_column(table, besides)) is not None:
        return [column], _read_vectors(table, column)
    columns = _feature_columns(table, besides)
    return columns, read_numbers(table, columns)


def vector_column(table: Table, besides: Taken = ()) -> int | None:
    """Return the column that holds each item's features as one list, if there is one."""
    top = replace(table, rows=table.rows[:5])
    free = (at for at in range(table.width) if at not in besides)
    found = [at for at in free if contents.holds_vectors(top.column(at))]
    found.sort(key=lambda at: not has_word(table.title(at), VECTOR))
    if len(found) > 1:
        message = (
            f"{table.name(found[0])} was taken for the features, not {table.listing(found[1:])}"
        )
        warnings.warn(f"{table.path}: {message}.", stacklevel=2)
    return found[0] if found else None


def _read_vectors(table: Table, column: int) -> np.ndarray:
    vectors: list[np.ndarray] = []
    for row, vector in enumerate(map(as_vector, table.column(column))):
        if vector is None or not np.isfinite(vector).all():
            problem = "is not a list of finite numbers. Correct it or remove the row"
            raise table.error(row, f"{table.name(column)} {problem}.")
        if vectors and len(vector) != len(vectors[0]):
            problem = f"holds {len(vector)} numbers, and {len(vectors[0])} on {table.place(0)}"
            raise table.error(row, f"{table.name(column)} {problem}. Use one length throughout.")
        vectors.append(vector)
    return np.stack(vectors, dtype=np.result_type(vectors[0], np.float32))


def _feature_columns(table: Table, besides: Taken) -> list[int]:
    """Leave out pandas' unnamed index, the labels, serial numbers, words and sparse notes."""
    counter = 0 if table.header and not table.header[0] else None
    others = [at for at in range(table.width) if at not in (*besides, counter)]
    labels = table.find(CLASS)
    # In a few bare rows, a column without a number may as well be a slip.
    telling = table.header is not None or len(table.rows) >= 10
    columns, reasons, some = [], [], contents.sample(table.rows)
    for at in others:
        cells = (row.cells[at] for row in table.rows)
        if at == labels:
            reasons.append((at, ""))
        elif telling and not any(is_numeric_row([cell]) for cell in cells):
            is_text = contents.holds_prose(table.column(at))
            reasons.append((at, " To use its texts instead, pass --text-column." * is_text))
        elif telling and contents.filled_share([row.cells[at] for row in some]) < 0.5:
            reasons.append((at, " It is mostly empty; if it holds labels, pass --label-column."))
        elif _holds_serials(table, at):
            reasons.append((at, " It seems to hold ids; if it is a feature, rename it."))
        else:
            columns.append(at)
    if not columns:
        raise ValueError(
            f"{table.path} has no columns of numbers that are features, and none that reads as "
            f"texts. It has {table.listing(range(table.width))}. Name texts with --text-column."
        )
    for at, remedy in reasons:
        message = f"{table.path}: {table.name(at)} is left out of the features.{remedy}"
        warnings.warn(message, stacklevel=2)
    return columns


def _holds_serials(table: Table, column: int) -> bool:
    """Tell ``Customer No`` from ``Floor number`` and ``Mach number``."""
    name = table.title(column)
    if not is_serial_name(name):
        return False
    cells = [cell for cell in table.column(column) if cell]
    is_large = max(map(len, cells), default=0) > 2
    return (is_id_name(name) or is_large) and all(map(contents.is_code, cells))


def _serial_among_features(table: Table, besides: Taken) -> int | None:
    """Take numbers that differ in every row for ids if they look dealt out, and else ask."""
    first = next((at for at in range(table.width) if at not in besides), 0)
    whole = [at for at, cell in enumerate(table.rows[0].cells) if contents.is_code(cell)]
    # Among many columns of counts, only the first is suspect.
    suspects = whole if len(whole) <= 3 else [first]
    column = unnamed_serial(table, besides={*besides, *(set(range(table.width)) - set(suspects))})
    if column is None or table.width - len(set(besides) - {None}) < 2:
        return None
    cells = table.column(column)
    if not all(map(INTEGER.fullmatch, cells)):
        return column
    numbers = [int(cell[:30]) for cell in cells]
    is_dense = max(numbers) - min(numbers) < 2 * len(numbers)
    is_dealt = is_dense or numbers == sorted(numbers) or len(set(map(len, cells))) == 1
    name = table.name(column)
    if is_dealt and column == first and len(table.title(column)) > 1:
        message = f"{name} was taken for the ids. If it is a feature, pass --id-column ''."
        warnings.warn(f"{table.path}: {message}", stacklevel=2)
        return column
    message = f"{name} was taken for a feature. If it holds ids, name it with --id-column."
    warnings.warn(f"{table.path}: {message}", stacklevel=2)
    return None


def _with_numbered_header(table: Table) -> Table:
    """Recognise the header that pandas gives to unnamed columns: 0, 1, 2 and so on."""
    if table.header is not None or len(table.rows) < 2:
        return table
    first, rest = table.rows[0], table.rows[1:]
    numbers = [cell for cell in first.cells if cell and not _is_id_header(cell)]
    named = len(numbers) < table.width
    counts = [[str(start + at) for at in range(len(numbers))] for start in (0, 1)]
    if not (named and numbers in counts):
        whole = all(INTEGER.fullmatch(cell) for row in rest[:20] for cell in row.cells)
        if numbers != counts[0] or len(numbers) < (8 if whole else 2):
            return table
        warnings.warn(f"{table.path}, {table.place(0)} was read as column names.", stacklevel=2)
    return replace(table, header=list(map(str, first.cells)), header_row=first, rows=rest)


def _is_id_header(cell: str) -> bool:
    return is_known_name(cell) or is_serial_name(cell)


def _starts_with_ids(table: Table) -> bool:
    cells = table.column(0)
    padded = any(re.fullmatch(r"0\d+", cell) for cell in cells)
    worded = 2 * sum(is_numeric_row([cell]) for cell in cells) <= len(cells)
    if padded or (worded and not contents.holds_vectors(cells)):
        return table.header is None or contents.distinct_share(cells) > 0.95 or len(cells) < 10
    if table.header is not None or len(set(cells)) < len(cells):
        return False
    whole = [all(map(INTEGER.fullmatch, table.column(at))) for at in range(min(table.width, 9))]
    if not whole[0] or any(whole[1:]):
        return False
    if cells in ([str(start + at) for at in range(len(cells))] for start in (0, 1)):
        return True
    raise table.error(
        0,
        "the whole numbers in column 1 may be ids or a feature. "
        "Pass --id-column 'column 1', or --id-column '' for a feature.",
    )

"""The clusters of an earlier output."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchcp.io.files.limits import explains_memory
from torchcp.io.infer.joining import Keys, Named
from torchcp.io.readers.item_table import read_item_table
from torchcp.io.table.numbers import whole_number
from torchcp.io.table.results import own_columns, result_columns
from torchcp.io.table.table import Table
from torchcp.runtime.files import PathLike

_LARGEST = 10_000_000  # Clusters are listed by number, so an absurd one would fill the memory.


class Output(NamedTuple):
    """Each item's cluster, name and confidence, or -1, ``""`` and 0 where it had none."""

    clusters: np.ndarray
    names: list[str]
    confidence: list[float]


def read_previous(path: PathLike, items: Named) -> np.ndarray:
    """Return each item's cluster in an earlier output, and -1 for an item that had none."""
    return read_output(path, items).clusters


@explains_memory
def read_output(path: PathLike, items: Named) -> Output:
    """Read an earlier output, passing over those of its items that are no longer there."""
    keys = Keys(items)
    table = read_item_table(Path(path), keys, ["cluster"])
    added = result_columns(table.header)
    if (column := added.get("cluster", table.called("cluster"))) is None:
        raise ValueError(f"{path} has no column 'cluster'. Give --previous an earlier output.")
    join = keys.join(own_columns(table), None, [] if added else [column], strict=False)
    in_order = range(keys.ids.count if len(table.rows) == keys.ids.count else 0)
    positions = in_order if join is None else join.positions
    if max(positions, default=-1) < 0:
        raise ValueError(f"{path} names none of these items. Give --previous an output for them.")
    rows = {item: row for row, item in enumerate(positions)}

    def by_item(name: str) -> list[str]:
        cells = table.column(added[name]) if name in added else None
        return [cells[rows[x]] if cells and x in rows else "" for x in range(keys.ids.count)]

    numbers = _numbers(table, column)
    clusters = [numbers[rows[item]] if item in rows else -1 for item in range(keys.ids.count)]
    confidence = list(map(_confidence, by_item("confidence")))
    return Output(np.array(clusters, dtype=np.int64), by_item("name"), confidence)


def _numbers(table: Table, column: int) -> list[int]:
    numbers = []
    for row, cell in enumerate(table.column(column)):
        number = whole_number(cell) if cell else -1
        if number is None or not -1 <= number <= _LARGEST:
            raise table.error(row, f"{cell[:60]!r} is no cluster's number. Write one, or nothing.")
        numbers.append(number)
    return numbers


def _confidence(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return 0.0

"""The clusters of an earlier output."""

from pathlib import Path

import numpy as np

from torchcp.formats.infer.joining import Keys, Named
from torchcp.formats.io.limits import explains_memory
from torchcp.formats.readers.item_table import read_item_table
from torchcp.formats.table.numbers import whole_number
from torchcp.formats.table.results import own_columns, result_columns
from torchcp.runtime.files import PathLike

_LARGEST = 10_000_000  # Clusters are listed by number, so an absurd one would fill the memory.


@explains_memory
def read_previous(path: PathLike, items: Named) -> np.ndarray:
    """Return each item's cluster in an earlier output, and -1 for an item that had none.

    Items of the output that are no longer there are passed over.
    """
    keys = Keys(items)
    table = read_item_table(Path(path), keys, ["cluster"])
    column = result_columns(table).get("cluster", table.called("cluster"))
    if column is None:
        raise ValueError(f"{path} has no column 'cluster'. Give --previous an earlier output.")
    own = own_columns(table)
    join = keys.join(own, None, [column] if own is table else [], strict=False)
    in_order = range(keys.ids.count if len(table.rows) == keys.ids.count else 0)
    positions = in_order if join is None else join.positions
    if max(positions, default=-1) < 0:
        raise ValueError(f"{path} names none of these items. Give --previous an output for them.")
    clusters = np.full(keys.ids.count, -1, dtype=np.int64)
    for row, (item, cell) in enumerate(zip(positions, table.column(column), strict=True)):
        number = whole_number(cell) if cell else -1
        if number is None or not -1 <= number <= _LARGEST:
            raise table.error(row, f"{cell[:60]!r} is no cluster's number. Write one, or nothing.")
        if item >= 0:
            clusters[item] = number
    return clusters

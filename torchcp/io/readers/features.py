"""One row of numbers per item, from an array file or a table."""

from typing import NamedTuple

import numpy as np

from torchcp.io.readers.sheet import read_sheet
from torchcp.runtime.files import PathLike


class Features(NamedTuple):
    """What :func:`read_features` returns.

    Attributes:
        ids: A name for each item, or ``None`` if they go by row number.
        values: Their ``[items, D]`` features.

    Example:
        ```python
        ids, values = read_features("customers.csv")
        ```
    """

    ids: list[str] | None
    values: np.ndarray


def read_features(
    path: PathLike, *, id_column: str | None = None, label_column: str | None = None
) -> Features:
    """Read .npy, .npz, .safetensors, .pt, .mat, or a table with an optional column of ids.

    The values are finite, and float32 unless they were written out or stored as float64.

    Args:
        path: The file. ``FILE:NAME`` picks one of several matrices in it.
        id_column: The name of a table's column of ids; ``""`` for none. By default, a guess.
        label_column: The name of a column of labels, to leave out of the features.

    Example:
        ```python
        ids, values = read_features("customers.xlsx", id_column="Customer No")
        images = read_features("data.mat:I_tr").values
        ```
    """
    sheet = read_sheet(path, id_column=id_column, label_column=label_column or "", kind="features")
    assert sheet.values is not None
    return Features(sheet.ids, sheet.values)

"""The public names of :mod:`torchcp.formats`: readers of users' files, and a writer of tables."""

import sys
from importlib import import_module

from torchcp.formats import (
    Features,
    Pairs,
    Texts,
    read_features,
    read_labels,
    read_pairs,
    read_texts,
    write_table,
)

__all__ = [
    "Features",
    "Pairs",
    "Texts",
    "read_features",
    "read_labels",
    "read_pairs",
    "read_texts",
    "write_table",
]

# Version 0.1.0 had these as submodules, and programs may import them under that name.
for _path in (
    *("io.arrays", "io.decoding", "io.delimited", "io.limits", "io.writer"),
    *("table.columns", "table.ids", "table.numbers", "table.table"),
    *("readers.collection", "readers.features", "readers.labels", "readers.pairs", "readers.texts"),
    "io.workbooks.reading",
):
    _name = "workbook" if "workbooks" in _path else _path.partition(".")[2]
    globals()[_name] = sys.modules[f"{__name__}.{_name}"] = import_module(
        f"torchcp.formats.{_path}"
    )

"""The public names of :mod:`torchcp.io`: readers of users' files, and a writer of tables."""

from torchcp.io import (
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

__path__: list[str] = []  # It was a package, and `torchcp.moved` still serves its submodules.

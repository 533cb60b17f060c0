"""From the cells of a column of labels to classes."""

import warnings
from collections.abc import Sequence

from torchcp.data.decoding import folded
from torchcp.io.table.numbers import whole_number
from torchcp.runtime.files import PathLike

_UNLABELLED = ("", "-1", "-100", "?", "-")
_PERHAPS_UNLABELLED = ("na", "n/a", "#n/a", "nan", "null")


def as_classes(path: PathLike, cells: Sequence[str]) -> list[str | None]:
    """Give every class its first spelling, and every way of saying "unlabelled" ``None``."""
    spelling: dict[str, str] = {}
    classes: dict[str, str | None] = {}
    for cell in dict.fromkeys(cells):
        typed, key = _spelt(cell), class_key(cell)
        classes[cell] = None if key is None else spelling.setdefault(key, typed)
        if key is None and folded(typed).rstrip(".") in _PERHAPS_UNLABELLED:
            warnings.warn(f"{path}: {cell!r} was read as no label, not as a class.", stacklevel=3)
        elif classes[cell] not in (None, typed):
            warnings.warn(f"{path}: {cell!r} was read as {classes[cell]!r}.", stacklevel=3)
    return [classes[cell] for cell in cells]


def class_key(cell: str) -> str | None:
    """Return what all spellings of a class share, or ``None`` if the cell says "unlabelled"."""
    key = folded(_spelt(cell)).rstrip(".")
    return None if key in _UNLABELLED + _PERHAPS_UNLABELLED else key


def _spelt(cell: str) -> str:
    number = whole_number(cell) if "." in cell else None
    return str(cell if number is None else number)

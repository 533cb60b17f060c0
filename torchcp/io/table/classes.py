"""From the cells of a column of labels to classes."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence

from torchcp.data.decoding import folded
from torchcp.io.files.cells import Vector
from torchcp.io.table.numbers import whole_number
from torchcp.runtime.files import PathLike

_UNLABELLED = ("", "-1", "-100", "?", "-")
_PERHAPS_UNLABELLED = ("na", "n/a", "#n/a", "nan", "null")
_BRACKETS = re.compile(r"\[(.*)\]|\{(.*)\}|\((['\"].*)\)", re.DOTALL)
_QUOTED = re.compile(r"""'([^']*)'|"([^"]*)"|([^\s,'"][^,]*)""")

Label = str | frozenset[str] | None
"""An item's class, the set of its classes if any item has several, or ``None`` for unlabelled."""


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


def as_labels(path: PathLike, cells: Sequence[str], multilabel: bool | None = None) -> list[Label]:
    """Do what :func:`as_classes` does, but read cells such as ``sky;sea`` as several classes.

    Args:
        path: The file, for messages.
        cells: One for each row.
        multilabel: Whether cells are lists. Unless given, they are if they show it.
    """
    lists = None if multilabel is False else listed_classes(path, cells, surely=bool(multilabel))
    return list(as_classes(path, cells)) if lists is None else from_lists(path, lists)


def from_lists(path: PathLike, lists: Sequence[Sequence[str]]) -> list[Label]:
    """Return each list as a set, or as its one class if none has more."""
    words = list(dict.fromkeys(word for each in lists for word in each))
    spelling = dict(zip(words, as_classes(path, words), strict=True))
    sets = [frozenset(filter(None, map(spelling.get, each))) for each in lists]
    if all(len(each) < 2 for each in sets):
        return [min(each, default=None) for each in sets]
    return [each or None for each in sets]


def listed_classes(
    path: PathLike, cells: Sequence[str], *, surely: bool = False
) -> list[list[str]] | None:
    """Return the classes in each cell, or ``None`` if the cells are no lists.

    Brackets make a list. So does a separator, if a class that it cuts off is found in another cell
    too. Commas and spaces also stand inside names, so they need more: a class that moves about.
    """
    texts = [str(cell.value) if isinstance(cell, Vector) else cell for cell in cells]
    distinct = [text for text in dict.fromkeys(texts) if class_key(text) is not None]
    if distinct and all(map(_BRACKETS.fullmatch, distinct)):
        return _as_columns([_in_brackets(text) if class_key(text) else [] for text in texts])
    for mark in (";", "|", "\t", "\n", ",", " "):
        if not any(mark in text for text in distinct):
            continue
        lists = [_parts(text, mark) for text in distinct]
        if (surely and mark != " ") or _are_lists(path, lists, mark):
            return _as_columns([_parts(text, mark) for text in texts])
    return None


def warn_of_lists(path: PathLike, labels: Sequence[str | None]) -> None:
    """Say so if cells that list several classes have each been taken for one."""
    cells = [label for label in dict.fromkeys(labels) if label]
    with warnings.catch_warnings(action="ignore"):
        lists = listed_classes(path, cells) or [[]] * len(cells)
    if several := [cell for cell, each in zip(cells, lists, strict=True) if len(each) > 1]:
        warnings.warn(
            f"{path}: {several[0]!r} seems to list several classes. Here an item takes one, so "
            "each such combination is a class of its own.",
            stacklevel=3,
        )


def _parts(text: str, mark: str) -> list[str]:
    return [word for part in text.split(mark) if (word := part.strip().strip('"'))]


def _in_brackets(text: str) -> list[str]:
    inner = text[1:-1]
    if not re.search(r"[,'\"]", inner):  # NumPy prints numbers without commas.
        return inner.split() if re.fullmatch(r"[\d\s.]*", inner) else [inner.strip()]
    return ["".join(groups).strip() for groups in _QUOTED.findall(inner)]


def _are_lists(path: PathLike, lists: list[list[str]], mark: str) -> bool:
    lists = [list(map(folded, each)) for each in lists]
    cells = Counter(word for each in {tuple(x) for x in lists} for word in set(each))
    several = [each for each in lists if len(each) > 1 and max(map(cells.__getitem__, each)) > 1]
    if not several or mark not in ", ":
        return bool(several)
    if mark == " " and all(whole_number(word) is not None for word in cells):
        return True
    first, later = {each[0] for each in lists}, {word for each in lists for word in each[1:]}
    if mark == "," and first & later:
        return True
    if mark == "," or len(several) > len(cells):
        warnings.warn(
            f"{path}: {mark.join(several[0])!r} was read as one class. If a cell lists several, "
            "put semicolons between them.",
            stacklevel=4,
        )
    return False


def _as_columns(lists: list[list[str]]) -> list[list[str]]:
    """Read lists of 0 and 1, all of one length, as the rows of a label matrix."""
    numbers = {word: whole_number(word) for each in lists for word in each}
    if len({len(each) for each in lists if each}) != 1 or not set(numbers.values()) <= {0, 1}:
        return lists
    if max(map(len, lists)) < 2:
        return lists
    return [[str(at) for at, word in enumerate(each) if numbers[word]] for each in lists]


def classes_in(label: object) -> frozenset[object]:
    """Return the classes of any label: none, one or several."""
    return label if isinstance(label, frozenset) else frozenset([label]) - {None}


def label_text(label: object) -> object:
    """Return a set of classes as a cell would hold it, and any other label as it is."""
    return "; ".join(sorted(map(str, label))) if isinstance(label, frozenset) else label


def class_key(cell: str) -> str | None:
    """Return what all spellings of a class share, or ``None`` if the cell says "unlabelled"."""
    key = folded(_spelt(cell)).rstrip(".")
    return None if key in _UNLABELLED + _PERHAPS_UNLABELLED else key


def _spelt(cell: str) -> str:
    number = whole_number(cell) if "." in cell else None
    return str(cell if number is None else number)

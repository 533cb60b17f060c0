"""Tables of must-links and cannot-links."""

import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchcp.data.pairs import Pairs
from torchcp.io.files.limits import explains_memory
from torchcp.io.infer import contents
from torchcp.io.infer.joining import Keys, Named
from torchcp.io.table.columns import LINK, WEIGHT, is_known_name, plain
from torchcp.io.table.ids import Lookup
from torchcp.io.table.links import WORDS, answer, is_answer
from torchcp.io.table.numbers import read_numbers, whole_number
from torchcp.io.table.table import Table, read_table
from torchcp.runtime.files import PathLike

_WEIGHT = re.compile(r"0?[.,]\d+|[01]([.,]0+)?|[\d.,]+ ?%")
_NEARLY_HALF = 0.49  # One slip in two rows should be reported as a slip.
_COUNTERS = ("", "id", "pair", "pairid", "index", "row", "no", "nr")


class _Answers(NamedTuple):
    """The rows of a table that have an answer, and row for row what they say."""

    table: Table
    pairs: list[list[int]]
    links: list[bool | None]
    weights: np.ndarray


@explains_memory
def read_pairs(path: PathLike | Sequence[PathLike], items: Named) -> Pairs:
    """Read a table of two item columns, a link column and an optional weight in [0, 1].

    A link is ``must`` or ``cannot``, ``must-link`` or ``cannot-link``, ``ML`` or ``CL``, 1 or -1,
    ``same`` or ``different``, in any letter case. A row whose link is empty, ``?`` or ``unsure`` is
    passed over.

    Args:
        path: The table, or several that are to be read as one.
        items: The items' ids, or their number if the table names them by row, from 0.

    Example:
        ```python
        pairs = read_pairs("pairs.csv", ["cat.jpg", "dog.jpg", "pup.jpg"])
        pairs.must_link  # [[1, 2]], from the row "dog.jpg,pup.jpg,same"
        ```
    """
    keys = Keys(items)
    paths = [path] if isinstance(path, str | os.PathLike) else path
    files = [_read(Path(each), keys) for each in paths]
    for file in files:
        if set(file.links) <= {None}:
            message = f"{file.table.path} holds no pairs with a link of 'must' or 'cannot'."
            warnings.warn(message, stacklevel=3)
    _check_consistent(files, keys.ids)
    pairs = np.array([pair for file in files for pair in file.pairs], dtype=np.int64).reshape(-1, 2)
    weights = np.concatenate([np.empty(0), *(file.weights for file in files)])
    links = [link for file in files for link in file.links]
    must, cannot = (np.array([link is kind for link in links], bool) for kind in (True, False))
    return Pairs(pairs[must], pairs[cannot], weights[must], weights[cannot])


@explains_memory
def read_answers(path: PathLike, items: Named) -> list[tuple[int, int, bool | None]]:
    """Return the two items and the answer of each row that has one; ``None`` is "can't say"."""
    file = _read(Path(path), Keys(items))
    return [(i, j, link) for (i, j), link in zip(file.pairs, file.links, strict=True)]


def _read(path: Path, keys: Keys) -> _Answers:
    def is_data(cells: list[str]) -> bool:
        # An item may be called "a", as a column may, and a column "same", as a link may.
        named = any(map(is_known_name, cells)) and not any(map(_is_link, cells))
        return len(cells) > 1 and keys.mentioned_in(cells) and not named

    table = read_table(path, is_data=is_data, expected=keys.ids.ids, spaces=True)
    first, second, link, weight = _find_columns(table, keys)
    if table.header and table.header_row and _is_slip(table.header[link], table.column(link)):
        table = table.without_header()
    table = replace(table, rows=[row for row in table.rows if row.cells[link]])
    pairs = keys.lookup(table, [first, second]).positions(table, [first, second])
    links = _read_links(table, link)
    weights = np.ones(len(pairs)) if weight is None else _read_weights(table, weight)
    return _Answers(table, pairs, links, weights)


def _is_link(cell: str) -> bool:
    """Tell a link from a column's name, as ``y`` and ``No`` may well be."""
    return answer(cell) is not None and plain(cell) not in ("y", "n")


def _is_slip(name: str, column: list[str]) -> bool:
    """Tell a pair of unknown ids from a header such as ``a,b,must_link`` over 1 and -1."""
    over_words = plain("".join(column[:1])) in WORDS
    is_word = plain(name) in WORDS and not is_known_name(name) and over_words
    return is_word or whole_number(name) in (1, -1) or (_is_link(name) and name in column)


def _find_columns(table: Table, keys: Keys) -> tuple[int, int, int, int | None]:
    if table.width < 3:
        line = f", {table.place(0)}" if table.rows else ""
        raise ValueError(
            f"{table.path}{line}: a pair needs three columns: two items, then 'must' or 'cannot'."
        )
    sample = [row.cells for row in contents.sample(table.rows)]
    weight = table.find(WEIGHT)
    free = [at for at in range(table.width) if at != weight]
    if table.header and len(free) > 3 and plain(table.header[0]) in _COUNTERS:
        free = [at for at in free if at]

    link = table.find(LINK, besides=set(range(table.width)) - set(free))
    if link is None:
        # Row numbers and weights can be 1 too, so the usual place wins unless it holds no links.
        usual = free[min(2, len(free) - 1)]
        places = (usual, *reversed(free))
        linked = (at for at in places if contents.mostly(is_answer, table.column(at), _NEARLY_HALF))
        link = next(linked, usual)
    free.remove(link)
    if len(free) < 2:
        raise ValueError(f"{table.path} needs two columns of items beside the link and the weight.")

    def is_unlikely(at: int) -> tuple[bool, bool]:
        # A column with some unknown ids is still an item column, whose faults are to be reported.
        is_named = plain(table.title(at)) in ("first", "second")
        return not is_named, not any(keys.mentioned_in([cells[at]]) for cells in sample)

    first, second, *others = sorted(free, key=is_unlikely)
    if weight is None and table.header is None and link + 1 in others:
        weight = link + 1
    for at in others if weight is None else ():
        if contents.mostly(_WEIGHT.fullmatch, [cells[at] for cells in sample]):
            message = f"{table.path}: {table.name(at)} is not used. If it weighs the pairs, "
            warnings.warn(message + "name it 'weight'.", stacklevel=3)
    return first, second, link, weight


def _read_links(table: Table, column: int) -> list[bool | None]:
    cells = table.column(column)
    answers = {cell: answer(cell) for cell in set(cells) if is_answer(cell)}
    for row, cell in enumerate(cells):
        if cell not in answers:
            advice = "Write must or cannot, yes or no, 1 or -1, or ? if you can't say"
            raise table.error(row, f"{cell[:60]!r} is no link. {advice}.")
    return [answers[cell] for cell in cells]


def _read_weights(table: Table, column: int) -> np.ndarray:
    weights = read_numbers(table, [column], blank="1")[:, 0]
    if len(wrong := np.flatnonzero((weights < 0) | (weights > 1))):
        row = int(wrong[0])
        raise table.error(row, f"the weight {weights[row]:g} is not between 0 and 1. Rescale it.")
    return weights


def _check_consistent(files: list[_Answers], lookup: Lookup) -> None:
    """Refuse here what ``Constraints`` would, since only here are the lines and the ids known."""
    seen: dict[tuple[int, int], tuple[_Answers, int]] = {}
    for file in files:
        for row, (pair, link) in enumerate(zip(file.pairs, file.links, strict=True)):
            if link is None:
                continue
            first, second = sorted(pair)
            if first == second and not link:
                problem = f"a cannot-link parts {lookup.name(first)} from itself."
                raise file.table.error(row, problem)
            other, earlier = seen.setdefault((first, second), (file, row))
            if other.links[earlier] != link:
                where = "" if other is file else f" of {other.table.path}"
                raise file.table.error(
                    row,
                    f"{lookup.name(first)} and {lookup.name(second)} are both a must-link and a "
                    f"cannot-link, here and on {other.table.place(earlier)}{where}. Remove one.",
                )

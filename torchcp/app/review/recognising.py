"""Knowing the rows of an input again by their content, where they have no ids of their own."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchcp.data.decoding import folded
from torchcp.io.collection.items import Items
from torchcp.io.readers.sheet import Roles
from torchcp.io.table.table import read_table

HEADER = ["id", "content", "cells", "absent"]  # Version 1.
_DROPPED_BITS = 7  # Of a float32's 23, which leaves five digits: a spreadsheet rounds as it saves.


class Fingerprint(NamedTuple):
    """An item's id in the review's files, with hashes of its text or features and of its row."""

    id: str
    content: str
    cells: str
    absent: str = ""


def goes_by_row(items: Items) -> bool:
    """Tell whether the ids are row numbers, or a column that counts the rows and may be redone."""
    first = int(items.ids[0] == "1")
    return all(name == str(row) for row, name in enumerate(items.ids, start=first))


def fingerprints(items: Items) -> list[Fingerprint]:
    found = zip(items.ids, _parts(items), strict=True)
    return [Fingerprint(name, _hash(content), _hash(cells)) for name, (content, cells) in found]


def read_fingerprints(path: Path) -> list[Fingerprint]:
    if not path.exists():
        return []
    if (table := read_table(path, names=HEADER)).header != HEADER:
        raise ValueError(f"{path} has other columns than a review writes. Rename it.")
    return list(map(Fingerprint, *map(table.column, range(table.width))))


def ids_hold(earlier: Sequence[Fingerprint], now: Sequence[Fingerprint]) -> bool:
    """Tell whether every content that stands on one row, then and now, has kept its id."""

    def unique(rows: Sequence[Fingerprint]) -> dict[str, str]:
        counts = Counter(row.content for row in rows)
        return {row.content: row.id for row in rows if counts[row.content] == 1}

    before = unique(earlier)
    return all(before.get(content, name) == name for content, name in unique(now).items())


def recognise(
    earlier: Sequence[Fingerprint],
    now: Sequence[Fingerprint],
    groups: np.ndarray,
    captions: Sequence[str],
) -> np.ndarray:
    """Return the row that each earlier item has now, or -1.

    Whole rows are matched first, so that the other cells tell copies of a text apart, and items
    that were there last time before those that were absent. Copies are matched in order, provided
    that it makes no difference to their ``groups``.
    """
    places, free = np.full(len(earlier), -1), set(range(len(now)))
    for key, absent in product(("cells", "content"), ("", "yes")):
        waiting = [x for x, row in enumerate(earlier) if places[x] < 0 and row.absent == absent]
        candidates = _by(key, now, sorted(free))
        for digest, old in _by(key, earlier, waiting).items():
            new = candidates.get(digest, [])
            is_certain = len(old) == len(new) if key == "cells" else old == new
            if new and not is_certain and len(set(groups[old])) > 1:
                raise ValueError(
                    f"The review has copies of {captions[new[0]]} in different groups, and cannot "
                    "tell which is which now that the input has changed. Start it with the input "
                    "that it had, and put the copies in one group."
                )
            places[old[: len(new)]] = new[: len(old)]
            free -= set(new[: len(old)])
    return places


def _by(key: str, rows: Sequence[Fingerprint], among: Iterable[int]) -> dict[str, list[int]]:
    found = defaultdict(list)
    for at in among:
        found[getattr(rows[at], key)].append(at)
    return found


def _parts(items: Items) -> Iterator[tuple[list[str | bytes], list[str | bytes]]]:
    """Yield each row's content, and all of it. A joined text would depend on the other rows."""
    table, roles = (items.sheet.table, items.sheet.roles) if items.sheet else (None, Roles())
    others = sorted(set(range(table.width if table else 0)).difference(roles.features))
    columns = {at: table.column(at) for at in others if table}
    values = items.vectors.cpu().float().numpy()
    for row in range(len(items)):
        cells = [column[row] for column in columns.values()]
        if items.contents:
            content = [columns[at][row] for at in roles.texts] or [str(items.contents[row])]
            yield [*content], [*content, *cells]
        else:
            bits = (values[row] + 0).astype("<f4").view("<u4")  # The sum turns -0 into 0.
            rounded = (bits + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS
            yield [rounded.tobytes()], [bits.tobytes(), *cells]


def _hash(parts: Iterable[str | bytes]) -> str:
    encoded = (x if isinstance(x, bytes) else folded(x).encode(errors="replace") for x in parts)
    return hashlib.blake2b(b"\0".join(encoded), digest_size=8).hexdigest()

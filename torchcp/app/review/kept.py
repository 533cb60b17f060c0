"""The table of the groups that a review was left with."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from torchcp.io.collection.items import Items
from torchcp.io.infer.joining import Keys
from torchcp.io.table.table import Table, read_table

HEADER = ["id", "cluster", "confidence", "checked"]  # Version 0.2 wrote the first two.
_LARGEST_NUMBER = 1_000_000  # As for the learner, which lists groups by number.


class Kept(NamedTuple):
    """The table's columns. A new item has the number -1 and no confidence."""

    ids: np.ndarray
    numbers: np.ndarray
    confidence: np.ndarray
    checked: np.ndarray

    @classmethod
    def nothing(cls, ids: list[str]) -> Self:
        size = len(ids)
        blanks = np.full(size, -1), np.full(size, np.nan), np.zeros(size, dtype=bool)
        return cls(np.array(ids, dtype=object), *blanks)

    @classmethod
    def read(cls, path: Path, items: Items, *, has_work: bool) -> Self:
        """Return a row for each item, and then one for each that has since left the input.

        Groups that no work went into are passed over, so that another encoder can be tried.
        """
        if not path.exists():
            return cls.nothing(items.ids)
        table = read_table(path, names=HEADER)
        if table.header not in (HEADER, HEADER[:2]):
            raise ValueError(f"{path} has other columns than a review writes. Rename it.")
        cells = [[*row.cells[1:], "", ""][:3] for row in table.rows]
        if not has_work and not any(checked for *_, checked in cells):
            return cls.nothing(items.ids)
        places, gone = _join(table, items)
        kept = cls.nothing([*items.ids, *gone])
        for row, (item, (number, confidence, checked)) in enumerate(
            zip(places, cells, strict=True)
        ):
            if number and not (number.isdecimal() and int(number) <= _LARGEST_NUMBER):
                raise table.error(
                    row, f"{number[:60]!r} is no group's number. Write one, or nothing."
                )
            if number:
                kept.numbers[item], kept.checked[item] = int(number), bool(checked)
                with suppress(ValueError):  # The learner fills in what is missing.
                    kept.confidence[item] = float(confidence)
        return kept

    def rows(self) -> list[tuple]:
        return [
            (name, number if number >= 0 else None, sure if sure >= 0 else None, "yes" * checked)
            for name, number, sure, checked in zip(*(each.tolist() for each in self), strict=True)
        ]


def _join(table: Table, items: Items) -> tuple[list[int], list[str]]:
    """Return each row's item, and the ids that are gone, which are numbered after the others."""
    join = Keys(items.keys).join(table, "id", (), strict=False)
    places = np.array(join.positions if join else [], dtype=int)
    gone = np.array(table.column(0), dtype=object)[places < 0].tolist()
    # Without ids, a missing row has shifted all those below it.
    if gone and (len(gone) == len(places) or not items.named):
        raise ValueError(
            f"{table.path} is of a review of other items, such as {gone[0]!r}. Give the input that "
            "it had, or name a new file for --answers."
        )
    if gone:
        warnings.warn(
            f"The input lacks {len(gone):,} of the items reviewed, such as {gone[0]!r}. What you "
            "said of them is kept, in case they come back.",
            stacklevel=2,
        )
    places[places < 0] = len(items) + np.arange(len(gone))
    return places.tolist(), gone

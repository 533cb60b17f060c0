"""The table of the groups that a review was left with."""

from collections import Counter
from collections.abc import Container, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from torchcp.io.infer.joining import Keys, Named
from torchcp.io.table.classes import class_key
from torchcp.io.table.table import Table, read_table

# The header is the format's version: 1 had the first two columns, and 2 the first four.
HEADER = ["id", "cluster", "confidence", "checked", "name"]
_LARGEST_NUMBER = 1_000_000  # As for the learner, which lists groups by number.


class Kept(NamedTuple):
    """Some items' rows of the table. A new item has the number -1 and no confidence.

    Attributes:
        names: The name that each item's group was given, or ``""``.
        labelled: Whether the item has that name as a label of its own.
    """

    ids: np.ndarray
    numbers: np.ndarray
    confidence: np.ndarray
    checked: np.ndarray
    names: np.ndarray
    labelled: np.ndarray

    @classmethod
    def nothing(cls, ids: list[str]) -> Self:
        blanks = np.array([-1]), np.array([np.nan]), [False], np.array([""], object), [False]
        return cls(np.array(ids, dtype=object), *(np.repeat(each, len(ids)) for each in blanks))

    @classmethod
    def read(cls, path: Path, ids: list[str], keys: Named, *, has_work: bool) -> Self | None:
        """Return a row for each of ``ids``, and then one for each other item of the table.

        Groups that no work went into are passed over, so that another encoder can be tried.
        """
        if not path.exists():
            return None
        table = read_table(path, names=HEADER)
        if table.header not in (HEADER, HEADER[:4], HEADER[:2]):
            raise ValueError(f"{path} has other columns than a review writes. Rename it.")
        columns = [table.column(at) for at in range(1, table.width)]
        columns += [[""] * len(table.rows)] * (len(HEADER) - table.width)
        if not has_work and not any(columns[2]):
            return None
        places, gone = _join(table, ids, keys)
        kept = cls.nothing([*ids, *gone])
        for row, (item, number, confidence, checked, name) in enumerate(
            zip(places, *columns, strict=True)
        ):
            if number and not (number.isdecimal() and int(number) <= _LARGEST_NUMBER):
                raise table.error(
                    row, f"{number[:60]!r} is no group's number. Write one, or nothing."
                )
            if number:
                kept.numbers[item], kept.checked[item] = int(number), bool(checked)
                kept.names[item] = name
                with suppress(ValueError):  # The learner fills in what is missing.
                    kept.confidence[item] = float(confidence)
        return kept

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(*(column[rows] for column in self))

    def group_names(self) -> dict[int, str]:
        """Return each named group's name: the commonest label in it, or else the stored name."""
        rows = zip(self.numbers.tolist(), self.names, self.labelled.tolist(), strict=True)
        votes = Counter(row for row in rows if row[0] >= 0 and row[1])
        ranked = sorted(votes, key=lambda row: (row[2], votes[row]))
        return {number: name for number, name, _ in ranked}

    def following(self, given: Mapping[int, str], shown: Container[int]) -> Self:
        """Return absent items with the numbers and names that their groups have now.

        A group that has no member among the ``shown`` ones stays as it was.
        """
        homes = {class_key(name): number for number, name in given.items()}
        own = zip(self.numbers.tolist(), self.names, strict=True)
        numbers = [homes.get(class_key(name), number) for number, name in own]
        names = self.names.copy()
        for row, number in enumerate(numbers):
            names[row] = given.get(number, "") if number in shown else names[row]
        # A sure item may come back with the old name as its label in the input, and must not split.
        outdated = (self.names != "") & (self.names != names) & (self.confidence == 1)
        labelled = (self.labelled | outdated) & (names != "")
        return self._replace(numbers=np.array(numbers, dtype=int), names=names, labelled=labelled)

    def labels(self) -> list[tuple[str, str]]:
        return list(zip(self.ids[self.labelled], self.names[self.labelled], strict=True))

    def rows(self) -> list[tuple]:
        return [
            (item, number if number >= 0 else None, sure if sure >= 0 else None, "yes" * mark, name)
            for item, number, sure, mark, name, _ in zip(*(x.tolist() for x in self), strict=True)
        ]


def _join(table: Table, ids: list[str], keys: Named) -> tuple[list[int], list[str]]:
    """Return each row's item, and the ids that are gone, which are numbered after the others."""
    join = Keys(keys).join(table, "id", (), strict=False)
    places, stored = np.array(join.positions if join else [], dtype=int), table.column(0)
    # A path may be spelt otherwise, but a/1.jpg that has left is not the 1.jpg that is still there.
    claims = Counter(places.tolist())
    places[[claims[x] > 1 and ids[x] != name for x, name in zip(places, stored, strict=True)]] = -1
    gone = np.array(stored, dtype=object)[places < 0].tolist()
    places[places < 0] = len(ids) + np.arange(len(gone))
    return places.tolist(), gone

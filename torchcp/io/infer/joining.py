"""Finding the items that another table speaks of: by a column that both share, or by their ids."""

import warnings
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from torchcp.data.decoding import folded
from torchcp.io.infer import contents
from torchcp.io.infer.guessing import Taken, key_columns, named_id, names_column
from torchcp.io.readers.sheet import Sheet
from torchcp.io.table.columns import ID, is_serial_name, plain
from torchcp.io.table.ids import Lookup
from torchcp.io.table.table import Table

Named = Sheet | Sequence[str] | int
"""Items as a table can name them: a sheet, ids, or the number of items that go by row from 0."""

_ROW_NUMBER = ("row", "index", "idx", "rownumber")


class Join(NamedTuple):
    """Each row's item, or -1 for an unknown one, and the column that told, if one did."""

    positions: list[int]
    column: int | None


class Keys:
    """The ways to name some items: their ids and, for a sheet, its other columns."""

    def __init__(self, items: Named) -> None:
        self.items = items
        self.sheet = items if isinstance(items, Sheet) else None
        self.own = self.sheet.table if self.sheet is not None else None
        self.ids = Lookup((items.ids or len(items)) if isinstance(items, Sheet) else items)

    @property
    def header(self) -> list[str]:
        """The names of the sheet's columns."""
        return (self.own.header or []) if self.own else []

    def is_file(self, path: Path) -> bool:
        """Tell whether ``path`` is the table that the items came from."""
        return self.own is not None and path.is_file() and path.samefile(self.own.path)

    def mentioned_in(self, cells: Sequence[str]) -> bool:
        """Tell whether any of the cells names an item, in any of the ways."""
        return any(lookup.mentioned_in(cells) for lookup in (self.ids, *self._others.values()))

    def lookup(self, table: Table, columns: Sequence[int]) -> Lookup:
        """Return the way in which ``columns`` name items: as their header says, or as they fit."""
        name = table.title(columns[0])
        if (shared := self._shared(name)) is not None and self.own and self.sheet is not None:
            return self.ids if shared == self.sheet.roles.id else Lookup(self.own.column(shared))
        cells = {cell for at in columns for cell in table.column(at)} - {""}
        if not self.ids.ids and is_serial_name(name) and "0" not in cells and cells:
            message = f"{table.name(columns[0])} was read as row numbers from 0"
            warnings.warn(f"{table.path}: {message}, as the items have no ids.", stacklevel=2)
        for way, other in self._others.items():
            if not all(map(other.matches, cells)) or not cells:
                continue
            if not other.ids and plain(name) in _ROW_NUMBER:
                return other
            from_zero = not other.ids and "0" in cells and not self.ids.matches("0")
            if from_zero or not any(map(self.ids.matches, cells)):
                warnings.warn(f"{table.path} names the items by {way}.", stacklevel=2)
                return other
        return self.ids

    def join(self, table: Table, key: str | None, besides: Taken, *, strict: bool) -> Join | None:
        """Find each row's item, or return ``None`` if the table has no way of naming items.

        Args:
            table: A table with one item on each row.
            key: The name of the column that holds the items, if the user gave one.
            besides: Columns that hold something else.
            strict: Whether an unknown item is an error.
        """
        column = self._key_column(table, key, besides)
        if column is None:
            return self._by_contents(table, besides, strict)
        lookup = self.lookup(table, [column])
        if lookup.ids and self._is_copy(table):  # A spreadsheet opens 007 in a CSV as 7.
            lookup = Lookup(lookup.ids, unpadded=True)
        if strict:
            return Join([item for (item,) in lookup.positions(table, [column])], column)
        found = map(lookup.matches, table.column(column))
        return Join([items[0] if len(items) == 1 else -1 for items in found], column)

    @cached_property
    def _others(self) -> dict[str, Lookup]:
        """The ways that a file may use when it was written without the guess at the ids in mind."""
        if self.sheet is None or self.own is None or self.sheet.roles.id_was_chosen:
            return {}
        used = (self.sheet.roles.id, *self.sheet.roles.texts)
        keys = key_columns(self.own, besides=used)
        others = {self.own.name(at): Lookup(self.own.column(at)) for at in keys}
        if self.sheet.roles.id is not None and self.own.header and named_id(self.own) is None:
            others["row number, from 0"] = Lookup(self.ids.count)
        return others

    def _is_copy(self, table: Table) -> bool:
        """Tell whether a table has all the sheet's columns, as an output with details does."""
        return bool(self.header) and set(self.header) <= set(table.header or ())

    def _shared(self, name: str) -> int | None:
        """Return the sheet's column of that name. Outputs call any column of ids ``id``."""
        if plain(name) in ID[:2] or self.sheet is None:
            return None
        roles = self.sheet.roles
        found = [at for at, title in enumerate(self.header) if names_column(name, title)]
        found = [at for at in found if at not in (*roles.texts, *roles.features[:1000])]
        return roles.id if roles.id in found else next(iter(found), None)

    def _key_column(self, table: Table, key: str | None, besides: Taken) -> int | None:
        if key and (table.called(key) is not None or not self.own):
            return table.pick(key, "--id-column")
        free = [at for at in range(table.width) if at not in besides]
        if self.own and self.sheet is not None and table.header:
            own = self.own
            shared = {at: self._shared(table.title(at)) for at in free}
            if ids := [at for at in free if shared[at] == self.sheet.roles.id is not None]:
                return ids[0]
            if (exact := table.find(ID[:2], besides=besides)) is not None and self.ids.ids:
                return exact
            # A customer or a date may stand in both files too, but repeats itself.
            variety = {
                at: contents.distinct_share(own.column(column))
                for at, column in shared.items()
                if column is not None
            }
            best = max(variety, key=variety.__getitem__, default=None)
            if best is not None and variety[best] > 0.9:
                return best
            free = [at for at in free if table.title(at) not in self.header]
        return self._fitting_column(table, free)

    def _fitting_column(self, table: Table, free: list[int]) -> int | None:
        """Return the column in which most cells name an item; of equals, the likeliest by name."""
        others = set(range(table.width)) - set(free)
        named = named_id(table, besides=others)
        is_exact = named is not None and plain(table.title(named)) in ID[:2]
        # Without ids, any whole number would pass for a row's.
        if is_exact or (not self.ids.ids and (named is not None or table.width > 2)):
            return named
        likely = [*key_columns(table, besides=others), *([] if named is None else [named])]
        hits = {
            at: len({c for c in contents.sample(table.column(at)) if self.mentioned_in([c])})
            for at in dict.fromkeys([*likely, *free[:20]])
        }
        best = max(hits, key=hits.__getitem__, default=None)
        if best is not None and not hits[best]:  # Its first cell is then reported as unknown.
            return best if named is not None or table.width == 2 else None
        return best

    def _by_contents(self, table: Table, besides: Taken, strict: bool) -> Join | None:
        """Match rows by their text or their features, so that a table may have been sorted."""
        if self.sheet is None or self.own is None or not table.header:
            return None
        roles = self.sheet.roles
        theirs = roles.texts or roles.features[:20]
        ours = [table.called(self.own.title(at)) for at in theirs]
        columns = [at for at in ours if at is not None and at not in besides]
        if len(columns) < len(theirs):
            return None
        places = {key: at for at, key in enumerate(_row_keys(self.own, theirs))}
        positions = [places.get(key, -1) for key in _row_keys(table, columns)]
        if -1 in positions and strict:
            if len(positions) == self.ids.count and 2 * positions.count(-1) > len(positions):
                return None  # The numbers were rounded on the way, so only their order is left.
            row = positions.index(-1)
            raise table.error(row, f"no item has this {table.listing(columns)}. Give the rows ids.")
        return Join(positions, columns[0] if roles.texts else None)


def _row_keys(table: Table, columns: Sequence[int]) -> list[tuple[tuple[str, ...], int]]:
    """Return each row's cells, as a spreadsheet leaves them, and how often they came before."""
    seen: Counter[tuple[str, ...]] = Counter()
    keys = []
    for cells in zip(*map(table.column, columns), strict=True):
        key = tuple(map(_comparable, cells))
        keys.append((key, seen[key]))
        seen[key] += 1
    return keys


def _comparable(cell: str) -> str:
    try:
        return f"{float(cell.replace(',', '.')):.6g}"
    except ValueError:
        return folded(cell)

"""Items' ids: reading them from a table, and finding the item that a cell names."""

import difflib
import re
from collections.abc import Iterator, Sequence
from functools import cached_property

from torchcp.data.decoding import folded
from torchcp.io.table.numbers import whole_number
from torchcp.io.table.table import Table, unguarded


def read_ids(table: Table, column: int) -> list[str]:
    """Return a column as typed, provided that every row has an id of its own."""
    ids = table.column(column)
    other = "or name another column with --id-column ('' for none)."
    seen: dict[str, int] = {}
    for row, name in enumerate(ids):
        if not name:
            raise table.error(row, f"the id in {table.name(column)} is empty. Fill it in, {other}")
        if (first := seen.setdefault(name, row)) != row:
            problem = f"the id {name!r} is also on {table.place(first)}"
            raise table.error(row, f"{problem}. Rename or remove one, {other}")
    return list(map(str, ids))


def without_extension(name: str) -> str:
    """Drop a file's extension, or the dotless ``txt`` of the Pascal Sentences downloader."""
    return re.sub(r"(?<=[^/])(\.[a-z][a-z\d]{1,3}|txt)$", "", name, flags=re.IGNORECASE)


class Lookup:
    """Finds items by id, or by row number from 0 when they are only counted.

    An id typed exactly wins. Otherwise letter case, the direction of slashes, leading folders and
    the extension may differ, as long as just one item fits. With ``unpadded``, so may a number's
    leading zeros.

    Example:
        >>> Lookup(["cats/Tom.jpg", "dogs/Rex.jpg"]).matches("rex")
        [1]
    """

    def __init__(self, items: Sequence[str] | int, *, unpadded: bool = False) -> None:
        self._unpadded = unpadded
        self.ids = [] if isinstance(items, int) else list(items)
        self.count = items if isinstance(items, int) else len(items)
        self._exact = {name: at for at, name in enumerate(self.ids)}
        for at, name in enumerate(self.ids if len(self._exact) < self.count else ()):
            if self._exact.get(name) != at:  # A column that serves as a key may repeat a value.
                self._exact.pop(name, None)

    def name(self, position: int) -> str:
        """Return what a message calls an item."""
        return repr(self.ids[position]) if self.ids else f"row {position}"

    def matches(self, cell: str, *, longer: bool = True) -> list[int]:
        """Return the positions of all the items that ``cell`` may stand for.

        With ``longer``, it may be a path from a folder above that of the ids.
        """
        if not self.ids:
            number = whole_number(cell)
            return [number] if number is not None and 0 <= number < self.count else []
        if cell in self._exact:
            return [self._exact[cell]]
        loose = _loose(cell)
        for aliases in self._aliases:
            if loose in aliases:
                return aliases[loose]
        whole = self._aliases[0]
        return next((whole[end] for end in _endings(loose) if longer and end in whole), [])

    def mentioned_in(self, cells: Sequence[str]) -> bool:
        """Tell whether any of the cells names an item, or tries to."""
        if not self.ids:
            return any(whole_number(cell) is not None for cell in cells)
        return any(self.matches(unguarded(cell)) for cell in cells)

    def positions(self, table: Table, columns: Sequence[int]) -> list[list[int]]:
        """Return the item that each cell of ``columns`` names, row by row."""
        rows = list(zip(*map(table.column, columns), strict=True))
        found = {cell: self.matches(cell) for cell in {cell for row in rows for cell in row}}
        for row, cells in enumerate(rows):
            for column, cell in zip(columns, cells, strict=True):
                if not cell:
                    raise table.error(row, f"{table.name(column)} is empty. Name an item there.")
                if len(found[cell]) != 1:
                    from_zero = [0] in found.values()
                    raise table.error(row, self._problem(cell, found[cell], from_zero))
        return [[found[cell][0] for cell in cells] for cells in rows]

    @cached_property
    def _aliases(self) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
        """Map loose spellings to items: of whole ids first, then of their parts."""
        whole: dict[str, list[int]] = {}
        parts: dict[str, list[int]] = {}
        for at, name in enumerate(map(_loose, self.ids)):
            whole.setdefault(name, []).append(at)
            for part in {*_endings(name), *_endings(without_extension(name))}:
                parts.setdefault(part, []).append(at)
            if self._unpadded and name.isdecimal() and name.startswith("0"):
                parts.setdefault(name.lstrip("0") or "0", []).append(at)
        return whole, parts

    def _problem(self, cell: str, matches: list[int], from_zero: bool) -> str:
        if len({self.ids[at] for at in matches}) == 1:
            return f"{len(matches)} items have the id {cell!r}. Give each its own."
        if matches:
            return f"{cell!r} may be {' or '.join(map(self.name, matches[:3]))}. Write it in full."
        if self.ids:
            return f"no item has the id {cell[:200]!r}. {self._hint(cell)}"
        rule = (
            f"The {self.count} items have no ids, so they go by row number, 0 to {self.count - 1}"
        )
        if whole_number(cell) == self.count and not from_zero:
            return f"there is no row {cell}: the numbers seem to start at 1. {rule}; subtract 1."
        return f"there is no row {cell[:200]!r}. {rule}."

    def _hint(self, cell: str) -> str:
        if padded := [name for name in self.ids if name.lstrip("0") == cell.lstrip("0")]:
            return (
                f"If it is {padded[0]!r}, a spreadsheet lost its zeros: format the column as text."
            )
        if close := difflib.get_close_matches(cell[:200], self.ids[:20_000], n=1, cutoff=0.8):
            return f"The nearest is {close[0]!r}."
        return f"The ids look like {self.ids[0]!r}."


def pair_by_name(images: Sequence[str], texts: Sequence[str]) -> list[tuple[int, int]]:
    """Pair each image with the texts whose path, less its extension, ends most like its own.

    Example:
        >>> pair_by_name(["img/a/1.jpg", "img/b/1.jpg"], ["txt/b/1.txt", "txt/a/1.txt", "c/1.txt"])
        [(0, 1), (1, 0)]
    """
    lookup = Lookup(images)
    claims: dict[int, list[tuple[int, int]]] = {}
    for row, name in enumerate(texts):
        for end in (name, *_endings(without_extension(name))):
            if len(found := lookup.matches(end, longer=False)) == 1:
                claims.setdefault(found[0], []).append((end.count("/"), row))
                break
    return sorted(
        (image, row) for image, own in claims.items() for depth, row in own if depth == max(own)[0]
    )


def _loose(name: str) -> str:
    name = folded(name).replace("\\", "/")
    if re.fullmatch(r"[1-9]\d{0,2}([,. ]\d{3})+", name):  # As a spreadsheet may show a number.
        return re.sub(r"\D", "", name)
    return re.sub(r"^(\d+)\.0$", r"\1", name)  # pandas writes 17 so in a column that has gaps.


def _endings(path: str) -> Iterator[str]:
    parts = path.split("/")
    return ("/".join(parts[start:]) for start in range(len(parts)))

"""From one or more columns of a table to each row's text."""

from collections import Counter
from collections.abc import Iterator, Sequence

from torchcp.formats.io.decoding import folded
from torchcp.formats.io.markup import shown_text
from torchcp.formats.table.table import Table

# A cell that stands on one row in twenty, and on three at least, is a set phrase.
_PHRASE_SHARE, _PHRASE_ROWS = 0.05, 3


def joined_texts(table: Table, columns: Sequence[int], *, whole: bool) -> list[str]:
    """Return the text that each row shows in ``columns``, a cell to a line.

    Unless they are wanted ``whole``, a row that has words of its own goes without set phrases such
    as "See subject" or "Contact form", by which unrelated rows would be grouped.
    """
    shown = [list(_shown(table, column)) for column in columns]
    if len(shown) == 1:
        return shown[0]
    counts = Counter(folded(cell) for cells in shown for cell in cells)
    often = max(_PHRASE_SHARE * len(table.rows), _PHRASE_ROWS)

    def join(cells: Sequence[str]) -> str:
        own = [] if whole else [cell for cell in cells if cell and counts[folded(cell)] < often]
        return "\n".join(own or filter(None, cells))

    return list(map(join, zip(*shown, strict=True)))


def _shown(table: Table, column: int) -> Iterator[str]:
    for row, cell in enumerate(table.column(column)):
        try:
            yield shown_text(str(cell))
        except ValueError as error:
            raise table.error(row, f"{error}. Shorten the cell or remove the row.") from error

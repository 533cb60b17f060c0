"""From one or more columns of a table to each row's text."""

from collections import Counter
from collections.abc import Iterator, Sequence

from torchcp.data.decoding import folded
from torchcp.io.files.markup import shown_text
from torchcp.io.table.table import Table

# A line that stands on one row in twenty, and on three at least, is a set phrase.
_PHRASE_SHARE, _PHRASE_ROWS = 0.05, 3


def joined_texts(table: Table, columns: Sequence[int], *, whole: bool) -> list[str]:
    """Return the text that each row shows in ``columns``, a cell to a line.

    Unless they are wanted ``whole``, a row that has words of its own goes without set phrases, by
    which unrelated rows would be grouped: "See subject", a signature, the headings of a template.
    """
    shown = zip(*(_shown(table, column) for column in columns), strict=True)
    texts = ["\n".join(filter(None, cells)) for cells in shown]
    return texts if whole or len(columns) == 1 else _without_set_phrases(texts)


def _without_set_phrases(texts: list[str]) -> list[str]:
    rows = [{folded(line): line for line in text.split("\n")} for text in texts]
    counts = Counter(key for lines in rows for key in lines)
    often = max(_PHRASE_SHARE * len(rows), _PHRASE_ROWS)
    own = ([line for key, line in lines.items() if key and counts[key] < often] for lines in rows)
    return ["\n".join(lines) or text for lines, text in zip(own, texts, strict=True)]


def _shown(table: Table, column: int) -> Iterator[str]:
    for row, cell in enumerate(table.column(column)):
        try:
            yield shown_text(str(cell))
        except ValueError as error:
            raise table.error(row, f"{error}. Shorten the cell or remove the row.") from error

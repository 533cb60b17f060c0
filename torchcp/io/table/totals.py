"""The sums, means and footnotes that people put under a table."""

import warnings
from dataclasses import replace

import numpy as np

from torchcp.io.infer.contents import count_words, holds_words
from torchcp.io.table.columns import names, plain, words_of
from torchcp.io.table.numbers import is_number, read_numbers
from torchcp.io.table.table import Table

_TOTAL = names(
    "total totals subtotal grandtotal sum average mean summe gesamt gesamtsumme gesamtergebnis "
    "mittelwert somme totalgénéral moyenne suma promedio soma totale totaal summa razem celkem "
    "toplam итого всего 合計 合计 总计 總計 합계"
)
_MOST_ROWS = 4  # A sum, a mean and two notes, say.
_CHECKED_COLUMNS = 8


def without_totals(table: Table) -> Table:
    """Leave out last rows that are called a total, add up the rows above them, or are notes."""
    for _ in range(_MOST_ROWS):
        if len(table.rows) < 3:
            break
        is_total = _is_called_total(table) or _adds_up(table)
        if not is_total and not _is_footnote(table):
            break
        kind = "total" if is_total else "footnote"
        message = f"{table.path}, {table.place(-1)}: what seems a {kind} is left out."
        warnings.warn(message, stacklevel=2)
        table = replace(table, rows=table.rows[:-1])
    return table


def _is_called_total(table: Table) -> bool:
    """Tell a row of numbers and one word, such as "Total", in a column that has no other such."""
    cells = table.rows[-1].cells
    worded = [at for at, cell in enumerate(cells) if cell and not is_number(cell)]
    if len(worded) != 1 or table.width == 1:
        return False
    at, cell = worded[0], cells[worded[0]]
    is_first = not any(cells[:at])
    is_counted = count_words(cell) <= 2 and "".join(words_of(cell)[:1]) in _TOTAL[:2]
    is_total = plain(cell) in _TOTAL or (is_counted and not any(cells[at + 1 :]))
    return is_first and is_total and table.column(at).count(cell) == 1


def _is_footnote(table: Table) -> bool:
    """Tell a sentence that stands alone in a first column of other things."""
    first, *others = table.rows[-1].cells
    is_alone = bool(others) and not any(others) and count_words(first) > 2
    return is_alone and not holds_words(table.column(0)[:-1])


def _adds_up(table: Table) -> bool:
    """Tell a row in which every number is its column's sum, whatever the row is called."""
    cells = table.rows[-1].cells
    columns = [at for at, cell in enumerate(cells[:50]) if is_number(cell)][-_CHECKED_COLUMNS:]
    if len(table.rows) < 6 or len(columns) < 2 or any(count_words(cell) > 2 for cell in cells):
        return False
    try:
        values = read_numbers(table, columns, blank="0")
    except ValueError:
        return False
    sums, last = values[:-1].sum(axis=0), values[-1]
    # Cells may be rounded. In centred columns every row is minus the sum, and zeros prove nothing.
    agree = np.isclose(sums, last, rtol=1e-3, atol=1e-6)
    stands_out = np.abs(last) > np.abs(values[:-1]).max(axis=0)
    return bool(agree[columns[0] == 0 :].all() and (agree & stands_out).any())

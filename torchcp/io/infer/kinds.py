"""Telling a table of texts from a table of features."""

from itertools import zip_longest

from torchcp.io.files.grid import Grid
from torchcp.io.infer import contents
from torchcp.io.table.columns import MESSAGE, TEXT, VECTOR, has_word, is_serial_name, plain
from torchcp.io.table.numbers import is_number, is_numeric_row

_MANY_COLUMNS = 16  # A table this wide may be features that have a description beside them.


def grid_holds_texts(grid: Grid) -> bool:
    """Tell by the first rows whether the items are texts. Embeddings win over the texts beside."""
    rows = [row.cells for row in grid.rows[:50]]
    top = [grid.header] if grid.header else rows[:5]
    columns = [list(cells) for cells in zip_longest(*rows[len(rows) // 3 :], fillvalue="")]
    names = [[row[at] for row in top if at < len(row)] for at in range(len(columns))]
    prose = [at for at, cells in enumerate(columns) if contents.is_full_of_prose(cells)]
    lists = [at for at, cells in enumerate(columns) if contents.holds_vectors(cells)]
    if lists and (not prose or any(has_word(name, VECTOR) for at in lists for name in names[at])):
        return False
    if any(plain(cell) in TEXT for cells in top if len(cells) < _MANY_COLUMNS for cell in cells):
        return True
    if prose and len(columns) > 1:
        is_named = any(has_word(name, (*TEXT, *MESSAGE)) for at in prose for name in names[at])
        numbers = [at for at, cells in enumerate(columns) if contents.mostly(is_number, cells)]
        measures = [at for at in numbers if at and not any(map(is_serial_name, names[at]))]
        if _is_form(columns, prose):  # Its whole numbers are ratings and counts.
            is_named = True
            measures = [at for at in measures if not contents.mostly(str.isdecimal, columns[at])]
        if len(measures) < (_MANY_COLUMNS // 2 if is_named else 2):
            return True
    return 2 * sum(map(_is_features, rows[:30])) < len(rows[:30])


def _is_form(columns: list[list[str]], prose: list[int]) -> bool:
    """Tell dated records in which people wrote freely."""
    is_dated = any(contents.mostly(contents.is_date, cells) for cells in columns)
    return is_dated and not all(contents.holds_choices(columns[at]) for at in prose)


def _is_features(cells: list[str]) -> bool:
    if len(cells) > 1:
        return is_numeric_row(cells)
    words = cells[0].split()  # Spaces may separate numbers, but a sentence may hold some too.
    return all(is_numeric_row([word]) for word in words[1:20] or words)

"""Which columns hold the ids and the labels, by their names and their contents.

Each function takes the user's choice first: a name, ``""`` for no column, or ``None`` to guess.
"""

import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from torchcp.io.files.rows import read_grid
from torchcp.io.infer import contents
from torchcp.io.infer.worksheets import sheet_beside_items
from torchcp.io.table import columns as known
from torchcp.io.table.columns import has_word, plain, words_of
from torchcp.io.table.numbers import is_number
from torchcp.io.table.table import Table
from torchcp.runtime.files import PathLike

Taken = Collection[int | None]

_NEARLY_ALL = 0.9
_TELLING_ROWS = 10  # In fewer, any column may be free of repeats by chance.


def named_id(table: Table, *, besides: Taken = ()) -> int | None:
    """Return the column that the header alone names as ids, or its unnamed first one."""
    if table.header is None:
        return None
    free = [at for at in range(table.width) if at not in besides]
    found = (
        table.find(known.ID[:2], besides=besides),
        next((at for at in free if known.is_id_name(table.header[at])), None),
        table.find(known.ID, besides=besides),
        0 if 0 in free and not table.header[0] else None,
    )
    return next((at for at in found if at is not None), None)


def key_columns(table: Table, *, besides: Taken = ()) -> list[int]:
    """Return the columns that are named as ids are and repeat no value, the likeliest first."""
    ranks = {at: _id_rank(name, at) for at, name in enumerate(table.header or ())}
    named = [at for at, rank in ranks.items() if rank and at not in besides]
    return [at for at in sorted(named, key=ranks.__getitem__) if _can_be_key(table, at, ranks[at])]


def choose_id(
    table: Table, chosen: str | None, *, besides: Taken = (), beside: Sequence[PathLike] = ()
) -> int | None:
    """Return the column of ids: by its name, or as the one that a file ``beside`` this shares."""
    if chosen is not None:
        return table.pick(chosen, "--id-column") if chosen else None
    if (exact := table.find(known.ID[:2], besides=besides)) is not None:
        return exact
    if keys := key_columns(table, besides=besides):
        if rivals := [at for at in keys[1:] if known.is_serial_name(table.title(at))]:
            mention(table, keys[:1], "the ids", rivals, "--id-column")
        return keys[0]
    if (shared := _shared_key(table, besides, beside)) is not None:
        return shared
    # A few repeats are slips, which reading the ids will name. Many make it another kind of column.
    few = max(len(table.rows) // 20, 1)
    named = named_id(table, besides=besides)
    if named is not None and _repeats(table, named) <= few:
        return named
    for at, name in enumerate(table.header or ()):
        if at not in besides and known.is_serial_name(name) and 0 < _repeats(table, at) <= few:
            _mention_repeat(table, at)
    return None


def unnamed_serial(table: Table, *, besides: Taken = ()) -> int | None:
    """Return the first column of codes or whole numbers of which no two are the same."""
    if len(table.rows) < _TELLING_ROWS:
        return None
    free = (at for at in range(table.width) if at not in besides)
    unnamed = (at for at in free if not has_word(table.title(at), known.MEASURE))
    return next((at for at in unnamed if _is_serial(table.column(at))), None)


def choose_label(table: Table, chosen: str | None, *, besides: Taken = ()) -> int | None:
    """Return the column that is named as labels are, preferring one that holds any."""
    if chosen is not None:
        return table.pick(chosen, "--label-column") if chosen else None
    named = label_columns(table, besides=besides)
    filled = [at for at in named if any(table.column(at))]
    if len(filled) > 1:
        mention(table, filled[:1], "the labels", filled[1:], "--label-column")
    return next(iter(filled or named), None)


def label_columns(table: Table, *, besides: Taken = ()) -> list[int]:
    """Return the columns with a name such as ``label`` or ``My category``, the likeliest first."""
    ranks = {}
    for at, name in enumerate(table.header or ()):
        whole, last = plain(name), "".join(words_of(name)[-1:])
        if at not in besides and (whole in known.LABEL or last in known.LABEL):
            ranks[at] = known.LABEL.index(whole) if whole in known.LABEL else len(known.LABEL)
    return sorted(ranks, key=ranks.__getitem__)


def may_be_labels(table: Table, column: int) -> bool:
    """Tell whether a column holds words that repeat or are missing, and is no status or remark."""
    cells = [cell for cell in table.column(column) if cell]
    repeats = len(set(cells)) < len(table.rows) * 0.7
    is_other = has_word(table.title(column), (*known.DETAIL, *known.REMARK, *known.REPLY))
    return repeats and contents.holds_words(cells) and not is_other


def begun_labels(table: Table, *, besides: Taken = ()) -> list[int]:
    """Return the columns, under any name, in which a few rows seem to have been given a label."""
    some = contents.sample(table.rows)
    free = (at for at in range(table.width) if at not in besides)
    sparse = (at for at in free if contents.filled_share([row.cells[at] for row in some]) <= 0.5)
    return [
        at
        for at in sparse
        if may_be_labels(table, at) and not contents.holds_prose(table.column(at))
    ]


def names_column(name: str, title: str) -> bool:
    """Tell whether ``name`` is a column's ``title``, perhaps as one end of a pair.

    Example:
        >>> names_column("ticket_no_2", "Ticket No"), names_column("Ticket type", "Ticket")
        (True, False)
    """
    name, title = plain(name), plain(title)
    if not title or title not in name:
        return False
    ends = ("1", "2", "a", "b", "first", "second", "left", "right") if len(title) > 2 else ()
    return name.replace(title, "", 1) in ("", *ends)


def mention(
    table: Table, taken: Sequence[int], role: str, rivals: Sequence[int], flag: str
) -> None:
    """Warn of a guess, with what else it could have been and the flag that settles it."""
    names = " with ".join(map(table.name, taken))
    warnings.warn(
        f"{table.path}: {names} was taken for {role}, not {table.listing(rivals)}. "
        f"Choose with {flag}.",
        stacklevel=2,
    )


def _mention_repeat(table: Table, column: int) -> None:
    seen = {"": -1}
    row = next(
        at for at, cell in enumerate(table.column(column)) if seen.setdefault(cell, at) != at
    )
    warnings.warn(
        f"{table.path}: {table.name(column)} is not the ids, as it is empty or repeats on "
        f"{table.place(row)}. Items go by row number from 0, unless --id-column names a column.",
        stacklevel=2,
    )


def _id_rank(name: str, position: int) -> int:
    """Return 1 for the likeliest name of ids, more for less likely ones, and 0 for any other."""
    is_bare_counter = len(plain(name)) <= 2  # "No" and "#" count the rows, as an index does.
    if known.is_serial_name(name) and not is_bare_counter:
        return 1
    if plain(name) in known.ID:
        return 3 + known.ID.index(plain(name))
    if known.may_be_serial_name(name) and not is_bare_counter:
        return 2
    return 3 + len(known.ID) if known.is_serial_name(name) or not (name or position) else 0


def _can_be_key(table: Table, column: int, rank: int) -> bool:
    cells = table.column(column)
    if contents.distinct_share(cells) < 1:
        return False
    if rank > 2 and not known.is_serial_name(table.title(column)):
        return True
    if rank == 2 and len(cells) < _TELLING_ROWS and column:
        return False
    is_measure = any(is_number(c) and not _is_whole(c) for c in contents.sample(cells))
    return known.is_id_name(table.title(column)) or not (is_measure or contents.holds_prose(cells))


def _is_whole(cell: str) -> bool:
    return cell.removesuffix(".0").isdecimal()


def _repeats(table: Table, column: int) -> int:
    return len(table.rows) - len(set(table.column(column)) - {""})


def _is_serial(cells: list[str]) -> bool:
    return contents.mostly(contents.is_code, cells, _NEARLY_ALL) and (
        contents.distinct_share(cells) == 1
    )


def _shared_key(table: Table, besides: Taken, others: Sequence[PathLike]) -> int | None:
    free = [at for at, name in enumerate(table.header or ()) if name and at not in besides]
    for top in _top_cells(others) if free else ():
        shared = [at for at in free if any(names_column(c, table.title(at)) for c in top)]
        if len(shared) == 1 and not _repeats(table, shared[0]):
            return shared[0]
    return None


def _top_cells(paths: Sequence[PathLike]) -> Iterator[set[str]]:
    for path in paths:
        # What is wrong with such a file is reported when it is read for its own sake.
        with suppress(ValueError, OSError, ImportError), warnings.catch_warnings(action="ignore"):
            grid = read_grid(Path(path), sheet_beside_items)
            rows = [grid.header or [], *(row.cells for row in grid.rows[:5])]
            yield {cell for cells in rows for cell in cells[:50] if len(cell) < 60}

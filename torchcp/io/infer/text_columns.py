"""Which columns hold the texts: those in which people wrote freely, and said the most."""

from collections.abc import Sequence

from torchcp.io.infer import contents
from torchcp.io.infer.guessing import Taken, mention
from torchcp.io.table import columns as known
from torchcp.io.table.columns import has_word, plain, words_of
from torchcp.io.table.table import Table

_Columns = dict[int, list[str]]

_BODY = (*known.TEXT, *known.MESSAGE)
_CERTAIN = ("text", "caption")
_CAPITALISED = 0.9  # The share of cells in Title Case from which a column is one of names.


def choose_texts(table: Table, chosen: Sequence[str], *, besides: Taken = ()) -> list[int]:
    """Return the ``chosen`` columns, or else the likeliest one, with any subject before it."""
    if chosen:
        picked = (table.pick(name, "--text-column") for name in chosen)
        return list(dict.fromkeys(at for column in picked for at in table.namesakes(column)))
    free = {at: table.column(at) for at in range(table.width) if at not in besides}
    columns = [_likeliest(table, free)]
    subject = next((at for at in free if _is_subject(table.title(at), free[at])), None)
    if subject == columns[0]:
        bodies = [at for at in free if at != subject and _is_body(table.title(at), free[at])]
        columns += [_likeliest(table, {at: free[at] for at in bodies})] if bodies else []
    elif subject is not None and plain(table.title(columns[0])) not in _CERTAIN:
        columns.insert(0, subject)
    _mention_rivals(table, columns, free)
    return columns


def choose_text(table: Table, chosen: str | None, *, besides: Taken = ()) -> int:
    """Return the ``chosen`` column, or else the likeliest one alone."""
    if chosen:
        return table.pick(chosen, "--text-column")
    free = {at: table.column(at) for at in range(table.width) if at not in besides}
    _mention_rivals(table, [column := _likeliest(table, free)], free)
    return column


def _likeliest(table: Table, free: _Columns) -> int:
    def merit(at: int) -> tuple[int, ...]:
        name, cells = table.title(at), free[at]
        is_named = plain(name) in _BODY
        return (
            plain(name) in _CERTAIN,
            not contents.holds_choices(cells),
            not (has_word(name, known.REPLY) and len(said) > 1),  # Alone, it is a survey's answer.
            plain(name) in known.TEXT or contents.filled_share(cells) > 0.5,
            is_named or contents.holds_prose(cells),
            -known.TEXT.index(plain(name)) if plain(name) in known.TEXT else -len(known.TEXT),
            is_named,
            has_word(name, _BODY),
            not has_word(name, (*known.DETAIL, *known.ID)),
            contents.information(cells),
        )

    named = [at for at in free if plain(table.title(at)) in _BODY]
    found = [at for at in free if _may_be_text(table, at, free)]
    prose = [at for at in found if contents.holds_prose(free[at])]
    said = {at for at in found if at in (*prose, *named)}
    if not prose:
        # Without sentences anywhere, the header is all that there is to go by.
        if filled := [at for at in named if any(free[at]) and plain(table.title(at)) in known.TEXT]:
            return max(filled, key=merit)
        found = [] if any(not any(free[at]) for at in named) else found
    if found:
        return max(found, key=merit)
    blank = [at for at in named if not any(free[at])]
    problem = f"no texts in {table.name(blank[0])}" if blank else "no column that reads as texts"
    raise ValueError(
        f"{table.path} has {problem}. It has {table.listing(range(table.width))}. "
        "Add the texts, or name their column with --text-column."
    )


def _may_be_text(table: Table, column: int, free: _Columns) -> bool:
    name, cells = table.title(column), free[column]
    if not any(cells) or contents.mostly(contents.is_date, cells):
        return False
    if len(free) == 1 and (table.width == 1 or not has_word(name, known.DETAIL)):
        return table.width == 1 or contents.mostly(lambda c: " " in c or c.isalpha(), cells)
    if not contents.holds_words(cells):
        return False
    if has_word(name, (*_BODY, *known.REMARK)):
        return True
    is_capitalised = contents.mostly(str.istitle, cells, _CAPITALISED)
    if contents.holds_prose(cells):
        return not (is_capitalised and has_word(name, known.DETAIL))
    # A word or two: products or firms, perhaps, but not a state, or who wrote on a date.
    is_dated = any(contents.mostly(contents.is_date, other) for other in free.values())
    is_detail = has_word(name, (*known.DETAIL, *known.LABEL)) or (is_dated and is_capitalised)
    return not is_detail and contents.distinct_share(cells) > 0.2


def _is_subject(name: str, cells: list[str]) -> bool:
    """Tell ``Subject`` and ``Ticket title`` from ``Job title``, and from "Mr" and "Ms"."""
    own = "".join(word for word in words_of(name) if word not in known.CARRIER)
    return (
        own in known.SUBJECT and contents.holds_words(cells) and not contents.holds_choices(cells)
    )


def _is_body(name: str, cells: list[str]) -> bool:
    """Tell sentences that go with a subject from an agent's reply, a remark or an address."""
    is_other = has_word(name, (*known.REPLY, *known.REMARK, *known.DETAIL))
    is_free = (
        not is_other
        and not contents.holds_choices(cells)
        and not contents.mostly(str.istitle, cells)
    )
    return contents.holds_prose(cells) and (plain(name) in _BODY or is_free)


def _mention_rivals(table: Table, columns: list[int], free: _Columns) -> None:
    """Name the other columns of sentences, and if the choice holds none, those of words."""
    name, cells = table.title(columns[-1]), free[columns[-1]]
    others = {at: other for at, other in free.items() if at not in columns}
    if plain(name) in _CERTAIN:
        rivals = table.namesakes(columns[-1])[1:]
    elif has_word(name, (*_BODY, *known.REMARK)) or contents.holds_prose(cells):
        rivals = [at for at in others if contents.is_full_of_prose(others[at])]
    else:
        rivals = [at for at in others if contents.holds_words(others[at])]
    if rivals:
        mention(table, columns, "the texts", rivals, "--text-column")

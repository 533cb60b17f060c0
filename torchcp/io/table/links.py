"""The ways in which people write "same", "different" and "can't say"."""

from torchcp.io.table.columns import names, plain
from torchcp.io.table.numbers import whole_number

_MUST = names("must mustlink ml same similar")
_CANNOT = names("cannot cannotlink cantlink cl different dissimilar")
_YES = names("yes y true match ja oui sí sim tak да はい 是 wahr vrai verdadero gleich")
_NO = names("no n false notsame nein non não nee nej nie нет いいえ 否 falsch faux falso anders")
_UNSURE = names(
    "unsure u cantsay cannotsay canttell cannottell dontknow notsure unknown unclear maybe skip na"
)

WORDS = dict.fromkeys(_MUST, True) | dict.fromkeys(_CANNOT, False)
_ANSWERS = WORDS | dict.fromkeys(_YES, True) | dict.fromkeys(_NO, False) | dict.fromkeys(_UNSURE)


def is_answer(cell: str) -> bool:
    """Tell whether a cell spells an answer, which "can't say" is too."""
    return whole_number(cell) in (1, -1) or plain(cell) in _ANSWERS or set(cell) in ({"?"}, {"-"})


def answer(cell: str) -> bool | None:
    """Return ``True`` for a must-link, ``False`` for a cannot-link, and ``None`` for neither.

    Example:
        >>> answer("Must-Link"), answer("−1"), answer("can’t say")
        (True, False, None)
    """
    number = whole_number(cell)
    return number == 1 if number in (1, -1) else _ANSWERS.get(plain(cell))

"""What the words that a person types into a search box match."""

import re
import unicodedata
from collections.abc import Iterable, Mapping

from torchcp.data.decoding import folded

_ACCENTS = re.compile("[\u0300-\u036f]")  # Not the marks of scripts that spell with them.


def searchable(text: str) -> str:
    """Return a text without letter case and accents.

    Example:
        >>> searchable("Café  ZÜRICH")
        'cafe zurich'
    """
    return folded(_ACCENTS.sub("", unicodedata.normalize("NFKD", text)))


def named_like(find: str, names: Mapping[int, str], numbers: Iterable[int]) -> list[int]:
    """Return those of the groups that ``find`` may mean: by its whole name or number first.

    Example:
        >>> named_like("Card", {0: "lost card", 1: "cards", 2: "card", 3: "cluster 3"}, range(4))
        [2, 1, 0]
    """
    wanted = searchable(find)

    def fits(number: int) -> tuple[bool, ...]:
        is_unnamed = names[number] == f"cluster {number}"
        name = f"group {number}" if is_unnamed else searchable(names[number])
        return (
            folded(find) == folded(names[number]),
            wanted == name,
            wanted in (f"group {number}", f"#{number}", str(number)),
            name.startswith(wanted),
            name.startswith(wanted) if is_unnamed else wanted in name,  # "up" is in every "Group".
        )

    return sorted((x for x in numbers if any(fits(x))), key=fits, reverse=True)

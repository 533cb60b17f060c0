"""Telling equal names apart, be they of columns, items, clusters or files."""

from collections import Counter
from collections.abc import Callable, Iterable


class FreeNames:
    """Hands each name back, with a number if its ``key`` is taken.

    Example:
        >>> list(map(FreeNames(["id"]), ["Note", "Note (2)", "Note", "id"]))
        ['Note', 'Note (2)', 'Note (3)', 'id (2)']
    """

    def __init__(self, taken: Iterable[str] = (), *, key: Callable[[str], str] = str) -> None:
        self._taken, self._key, self._clashes = set(map(key, taken)), key, Counter[str]()

    def __call__(self, stem: str, suffix: str = "") -> str:
        name = wanted = f"{stem}{suffix}"
        while self._key(name) in self._taken:
            self._clashes[wanted] += 1
            name = f"{stem} ({self._clashes[wanted] + 1}){suffix}"
        self._taken.add(self._key(name))
        return name

"""What a person changed in an output, and which of its names therefore count as labels."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial
from heapq import nlargest
from typing import NamedTuple

from torchcp.app.corrections.previous import Output
from torchcp.io.table.classes import class_key

_ANCHORS = 3  # Enough to say which group a name stands for, and too few to hold it in place.


class Changes(NamedTuple):
    """How an edited output differs from the one that was written.

    Attributes:
        before: Each item's name as it was written.
        changed: Whether a person gave the item another.
        renamed: The new name, by the old one, of each group whose rows were all given that name.
    """

    before: list[str]
    changed: list[bool]
    renamed: dict[str, str]


def find_changes(before: list[str], after: Sequence[str | None]) -> Changes:
    """Compare each item's names. ``None`` is a row that was deleted, and ``""`` an emptied cell."""
    pairs = list(zip(before, after, strict=True))
    changed = [new != old and class_key(new or "") is not None for old, new in pairs]
    became = defaultdict(list)
    for (old, new), is_changed in zip(pairs, changed, strict=True):
        became[old].append(new if is_changed else None)
    alike = {old: new[0] for old, new in became.items() if len(new) > 1 == len(set(new))}
    return Changes(before, changed, {old: new for old, new in alike.items() if old and new})


def vouched_names(
    earlier: Output, after: Sequence[str | None], changed: list[bool], own: Sequence[str | None]
) -> list[str]:
    """Return the names that a person stands behind, and ``""`` for those that were guessed.

    Those are the names that were changed, and those that were labels already: they have a
    confidence of 1, or stand in the table's ``own`` column of labels too. Someone who has emptied
    most names stands behind all that are left.
    """
    names = [old if new is None else new for old, new in zip(earlier.names, after, strict=True)]
    is_sifted = 2 * sum(map(bool, after)) < sum(map(bool, earlier.names))
    kept = [
        changed[item] or sure == 1 or name == own[item] or (is_sifted and bool(after[item]))
        for item, (name, sure) in enumerate(zip(names, earlier.confidence, strict=True))
    ]
    for item in _anchors(earlier, names, changed, kept):
        kept[item] = True
    return [name if keep else "" for name, keep in zip(names, kept, strict=True)]


def _anchors(earlier: Output, names: list[str], changed: list[bool], kept: list[bool]) -> list[int]:
    """Return the surest members of the unlabelled groups that rows were moved into, and out of.

    Without the first, a moved row would carry its new group's name away and not join it. Without
    the second, it would take all of its old group along.
    """
    stayed, moves = defaultdict(list), []
    for item, (old, new) in enumerate(zip(earlier.names, names, strict=True)):
        if changed[item]:
            moves.append((class_key(old), class_key(new)))
        else:
            stayed[class_key(new)].append(item)
    bare = {name for name, items in stayed.items() if name and not any(kept[x] for x in items)}
    left = Counter(old for old, new in moves if new in bare)
    groups = {new for _, new in moves} | {old for old in left if left[old] < len(stayed[old])}
    surest = partial(nlargest, _ANCHORS, key=earlier.confidence.__getitem__)
    return [item for name in groups & bare for item in surest(stayed[name])]

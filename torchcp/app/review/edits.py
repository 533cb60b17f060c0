"""What the user can do to the groups. Each edit returns new ones, and moves nothing else.

An edit also labels a few items, which tells the learner to keep it through later answers.
"""

import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchcp.app.review.groups import Groups
from torchcp.io.table.classes import class_key

_LONGEST_NAME = 120


def name(groups: Groups, number: int, typed: str) -> Groups:
    """Change a group's labels, or give its most typical member the first."""
    old = groups.given.get(number)
    rows = [row for row, label in groups.record.labels.items() if label == old]
    rows = rows or [int(groups.members[number][0])]
    return groups.with_labels(dict.fromkeys(rows, _usable(groups, typed, own=old)))


def check(groups: Groups, number: int, checked: bool) -> Groups:
    """Mark the members that are shown as right, or take the mark off all."""
    absent = groups.absent
    absent = absent._replace(checked=absent.checked & (checked | (absent.numbers != number)))
    marks = np.where(groups.numbers == number, checked, groups.checked)
    return replace(groups, checked=marks, absent=absent)


def move(groups: Groups, rows: Sequence[int], number: int) -> Groups:
    """Put items in a group. A checked one stays checked."""
    anchors = _anchors(groups, {number, *groups.numbers[rows].tolist()}, rows)
    moved = _moved(groups, rows, number, checked=groups.is_checked(number))
    return moved.with_labels(anchors | dict.fromkeys(rows, groups.label_of(number)))


def split(groups: Groups, rows: Sequence[int], typed: str) -> Groups:
    """Make a new group of items, under this name or else one that is found for it."""
    sources = set(groups.numbers[rows].tolist())
    fresh = int(groups.absent.numbers.max(initial=max(groups.members))) + 1
    if len(sources) == 1 and len(set(rows)) == len(groups.members[min(sources)]):
        raise ValueError("That is the whole group. Select the items that are to leave it.")
    anchored = groups.with_labels(_anchors(groups, sources, rows))
    moved = _moved(anchored, rows, fresh, checked=False)
    if not typed.strip():
        staying = {row: x for row, x in moved.record.labels.items() if moved.numbers[row] != fresh}
        typed = replace(moved, record=replace(moved.record, labels=staying)).names[fresh]
    return moved.with_labels(dict.fromkeys(rows, _usable(anchored, typed)))


def merge(groups: Groups, numbers: Sequence[int]) -> Groups:
    """Label every member alike: with fewer labels, the learner could part them again."""
    if len(set(numbers)) < 2:
        raise ValueError("Select at least two groups to merge.")
    by_size = sorted(set(numbers), key=lambda number: -len(groups.members[number]))
    named = (x for x in by_size if groups.given.get(x, f"cluster {x}") != f"cluster {x}")
    kept, rows = next(named, by_size[0]), np.flatnonzero(np.isin(groups.numbers, by_size)).tolist()
    absent, joins = groups.absent, np.isin(groups.absent.numbers, by_size)
    absent = absent._replace(
        numbers=np.where(joins, kept, absent.numbers), labelled=absent.labelled | joins
    )
    merged = _moved(replace(groups, absent=absent), rows, kept, checked=False)
    merged = check(merged, kept, all(map(groups.is_checked, by_size)))
    return merged.with_labels(dict.fromkeys(rows, groups.label_of(kept)))


def _moved(groups: Groups, rows: Sequence[int], number: int, *, checked: bool) -> Groups:
    numbers, marks = groups.numbers.copy(), groups.checked.copy()
    numbers[rows], marks[rows] = number, checked
    return replace(groups, numbers=numbers, checked=marks)


def _anchors(groups: Groups, numbers: set[int], leaving: Sequence[int]) -> dict[int, str]:
    """Label more typical members than leave, since in a new fit a group goes by most labels."""
    anchors: dict[int, str] = {}
    for number in numbers:
        rows = groups.members[number]
        staying = rows[~np.isin(rows, leaving)].tolist()
        free = [row for row in staying if row not in groups.record.labels]
        needed = len(rows) - len(staying) + (len(free) == len(staying))
        anchors |= dict.fromkeys(free[:needed], groups.label_of(number))
    return anchors


def _usable(groups: Groups, typed: str, own: str | None = None) -> str:
    """Return a name that will read back from the labels' file as a class of its own."""
    typed = " ".join(typed.split())
    if len(typed) > _LONGEST_NAME:
        raise ValueError(f"A name may have up to {_LONGEST_NAME} characters.")
    if any(unicodedata.category(each) in ("Cc", "Cs") for each in typed):
        raise ValueError("A name cannot hold control characters.")
    if class_key(typed) is None:
        raise ValueError(f"“{typed}” would be read as no name at all. Choose another.")
    for other in set(groups.given.values()) - {own}:
        if class_key(other) == class_key(typed):
            raise ValueError(f"Another group is named “{other}”. Merge them, or vary the name.")
    return typed

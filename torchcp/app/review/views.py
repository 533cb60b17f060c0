"""What the page is sent, as JSON can hold it. Items go by their rows."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchcp.app.review.finding import named_like
from torchcp.app.review.groups import Groups
from torchcp.app.review.record import Answer
from torchcp.app.review.session import Session
from torchcp.io.collection.items import Items

Json = dict[str, Any]

PAGE = 48  # Fills rows of 2, 3, 4, 6 or 8.
_COMPANIONS, _SAMPLES, _FEATURES, _MOST_BARS = 6, 6, 12, 60
_DIGIT_KEYS = 9
_MOST_TARGETS = 100  # Typing finds the others.
_LONG_TEXT, _SHORT_TEXT = 5000, 600


def state(session: Session) -> Json:
    """Describe the review as a whole, and its next questions."""
    # Read first: a round that ends meanwhile must not look like one that found no question.
    busy, version = session.learning.is_busy, session.version
    questions, groups = session.questions(), session.learning.groups
    items, answers = session.collection.items, session.record.answers
    largest = sorted(groups.members, key=lambda number: -len(groups.members[number]))[:_MOST_BARS]
    return {
        "name": session.collection.name,
        "file": None if session.store.temporary else session.store.path.name,
        "kind": items.modality or "features",
        "items": len(items),
        "skipped": len(session.collection.listed) - len(items),
        "version": version,
        "busy": busy,
        "failure": session.learning.failure,
        "undoable": session.undoable,
        "answers": len(answers),
        "groups": len(groups.members),
        "sizes": [[number, len(groups.members[number])] for number in sorted(largest)],
        "checked": {
            "items": int(groups.checked.sum()),
            "groups": sum(map(groups.is_checked, groups.members)),
        },
        "suspects": len(_suspects(session)),
        "change": session.learning.advice.change,
        "questions": [[_side(groups, row, pair) for row in pair] for pair in questions],
    }


def overview(session: Session, page: int, find: str) -> Json:
    """List a page of the groups that have ``find`` in their name, their number or an item."""
    groups = session.learning.settle()
    matches = session.matching(find) if find else np.zeros_like(groups.checked)
    holding = np.unique(groups.numbers[matches]).tolist()
    found = list(dict.fromkeys(named_like(find, groups.names, groups.names) + holding))

    def card(number: int) -> Json:
        rows = groups.members[number][matches[groups.members[number]]].tolist()
        samples = rows[:_SAMPLES] or groups.samples(number, _SAMPLES)
        return _group(groups, number, samples) | {"matches": len(rows)}

    shown, paging = _paged(found, page)
    counts = {"doubtful": len(groups.doubtful), "matches": int(matches.sum())}
    return paging | counts | {"groups": list(map(card, shown))}


def targets(session: Session, row: int, find: str) -> Json:
    """List the groups that an item could be moved to: the best name first, and then the nearest."""
    groups = session.learning.settle()
    if row not in range(len(groups.items)):
        raise ValueError(f"The collection has no item {row}.")
    found = named_like(find, groups.names, groups.nearest_to(row))[:_MOST_TARGETS]
    return {"targets": [_group(groups, x, groups.samples(x, 4)) for x in found]}


def members(session: Session, number: int | None, page: int, find: str, *, backwards: bool) -> Json:
    """List a page of a group, of the items that hold ``find``, or else of the doubtful ones."""
    groups = session.learning.settle()
    about: Json = {}
    if number is None:
        rows = np.concatenate(list(groups.members.values())) if find else groups.doubtful
    elif number in groups.members:
        rows = groups.members[number][:: -1 if backwards else 1]
        about = {"group": _group(groups, number)} | _neighbours(groups, number)
    else:
        return {"gone": True}
    listed = rows[session.matching(find)[rows]] if find else rows
    shown, paging = _paged(listed, page)
    # In the order of their numbers, so that a few groups keep their keys from view to view.
    nearby = sorted(groups.nearest_to(rows[0])[:_DIGIT_KEYS]) if len(rows) else []
    about["nearby"] = [_group(groups, other) for other in nearby]
    about["rows"] = listed.tolist()
    return paging | about | {"members": [_member(groups, int(row)) for row in shown]}


def answers(session: Session, page: int) -> Json:
    """List a page of the answers: those that look wrong, and then the others from the newest."""
    groups = session.learning.settle()
    suspects = _suspects(session)
    marked = set(suspects)
    others = [each for each in reversed(session.record.answers.values()) if each not in marked]
    shown, paging = _paged(suspects + others, page)
    return paging | {
        "answers": [
            {
                "sides": [_member(groups, row) for row in each[:2]],
                "same": each.same,
                "suspect": each in marked,
            }
            for each in shown
        ]
    }


def _paged(rows: Any, page: int) -> tuple[Any, Json]:
    pages = max(math.ceil(len(rows) / PAGE), 1)
    page = min(page, pages - 1)
    return rows[page * PAGE : (page + 1) * PAGE], {"page": page, "pages": pages, "total": len(rows)}


def _suspects(session: Session) -> list[Answer]:
    pairs = session.learning.advice.suspects
    found = (session.record.answers.get(frozenset(pair)) for pair in pairs)
    return [answer for answer in found if answer and answer.same is not None]


def _neighbours(groups: Groups, number: int) -> Json:
    """Name the groups before and after one, and the next that is still to check, in a ring."""
    others = sorted(set(groups.members) - {number}, key=lambda other: (other < number, other))
    return {
        "previous": next(reversed(others), None),
        "next": next(iter(others), None),
        "unchecked": next((other for other in others if not groups.is_checked(other)), None),
    }


def _group(groups: Groups, number: int, samples: Sequence[int] = ()) -> Json:
    rows = groups.members[number]
    return {
        "number": number,
        "name": groups.names[number],
        "size": len(rows),
        "doubtful": int(groups.is_doubtful[rows].sum()),
        "checked": int(groups.checked[rows].sum()),
        "samples": [_item(groups, row) for row in samples],
    }


def _member(groups: Groups, row: int) -> Json:
    number = int(groups.numbers[row])
    return _item(groups, row) | {
        "group": {"number": number, "name": groups.names[number]},
        "doubtful": bool(groups.is_doubtful[row]),
        "checked": bool(groups.checked[row]),
    }


def _side(groups: Groups, row: int, pair: Sequence[int]) -> Json:
    """Describe one item of a question, with a few others of its group."""
    number = int(groups.numbers[row])
    others = [other for other in groups.samples(number, 2 * _COMPANIONS + 2) if other not in pair]
    if groups.numbers[pair[0]] == groups.numbers[pair[1]]:  # Then they get different companions.
        others = others[pair.index(row) :: 2] or others
    return _item(groups, row, _LONG_TEXT) | {
        "group": _group(groups, number),
        "companions": [_item(groups, other) for other in others[:_COMPANIONS]],
    }


def _item(groups: Groups, row: int, longest: int = _SHORT_TEXT) -> Json:
    items, item = groups.items, {"row": int(row), "id": groups.captions[row]}
    if items.modality == "image":
        return item
    text = str(items.contents[row]) if items.modality else _features(items, row)
    return item | {"text": text[:longest] + "…" * (len(text) > longest)}


def _features(items: Items, row: int) -> str:
    values, names = items.vectors[row].tolist(), items.columns.get("features", ())
    shown = [f"{value:.4g}" for value in values[:_FEATURES]]
    if len(names) == len(values):
        shown = [f"{name} {value}" for name, value in zip(names, shown, strict=False)]
    return " · ".join(shown) + " …" * (len(values) > _FEATURES)

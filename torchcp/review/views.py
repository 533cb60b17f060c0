"""What the page is sent, as JSON can hold it. Items go by their rows."""

import math
from collections.abc import Sequence
from typing import Any

from torchcp.collection.items import Items
from torchcp.formats.io.decoding import folded
from torchcp.review.groups import DOUBTFUL, Groups
from torchcp.review.record import Answer
from torchcp.review.session import Session

Json = dict[str, Any]

PAGE = 48  # Fills rows of 2, 3, 4, 6 or 8.
_COMPANIONS, _SAMPLES, _FEATURES, _MOST_BARS = 6, 6, 12, 60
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
        "suspects": len(_suspects(session, groups)),
        "change": groups.change,
        "questions": [[_side(groups, row, pair) for row in pair] for pair in questions],
    }


def overview(session: Session, page: int, find: str) -> Json:
    """List a page of the groups whose name or number holds ``find``."""
    groups = session.learning.settle()
    found = [
        x for x, name in groups.names.items() if folded(find) in folded(f"{name} group {x} #{x}")
    ]
    shown, paging = _paged(found, page)
    cards = [_group(groups, number, samples=_SAMPLES) for number in shown]
    return paging | {"doubtful": len(groups.doubtful()), "groups": cards}


def targets(session: Session, row: int) -> Json:
    """List the groups that an item could be moved to, the nearest first."""
    groups = session.learning.settle()
    if row not in range(len(groups.items)):
        raise ValueError(f"The collection has no item {row}.")
    return {"targets": [_group(groups, number, samples=4) for number in groups.nearest_to(row)]}


def members(session: Session, number: int | None, page: int, *, doubtful_first: bool) -> Json:
    """List a page of one group, or without a number of the doubtful items of all groups."""
    groups = session.learning.settle()
    if number is not None and number not in groups.members:
        return {"gone": True}
    rows = groups.doubtful() if number is None else groups.members[number]
    shown, paging = _paged((rows[::-1] if doubtful_first and number is not None else rows), page)
    return paging | {
        "group": None if number is None else _group(groups, number),
        "members": [_member(groups, int(row)) for row in shown],
    }


def answers(session: Session, page: int) -> Json:
    """List a page of the answers: those that look wrong, and then the others from the newest."""
    groups = session.learning.settle()
    suspects = _suspects(session, groups)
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


def _suspects(session: Session, groups: Groups) -> list[Answer]:
    found = (session.record.answers.get(frozenset(pair)) for pair in groups.suspects)
    return [answer for answer in found if answer and answer.same is not None]


def _group(groups: Groups, number: int, samples: int = 0) -> Json:
    rows = groups.members[number]
    return {
        "number": number,
        "name": groups.names[number],
        "size": len(rows),
        "doubtful": int((groups.confidence[rows] < DOUBTFUL).sum()),
        "samples": [_item(groups.items, row) for row in groups.samples(number, samples)],
    }


def _member(groups: Groups, row: int) -> Json:
    number = int(groups.numbers[row])
    return _item(groups.items, row) | {
        "group": {"number": number, "name": groups.names[number]},
        "confidence": round(float(groups.confidence[row]), 2),
        "doubtful": bool(groups.confidence[row] < DOUBTFUL),
    }


def _side(groups: Groups, row: int, pair: Sequence[int]) -> Json:
    """Describe one item of a question, with a few others of its group."""
    number = int(groups.numbers[row])
    others = [other for other in groups.samples(number, 2 * _COMPANIONS + 2) if other not in pair]
    if groups.numbers[pair[0]] == groups.numbers[pair[1]]:  # Then they get different companions.
        others = others[pair.index(row) :: 2] or others
    return _item(groups.items, row, _LONG_TEXT) | {
        "group": _group(groups, number),
        "companions": [_item(groups.items, other) for other in others[:_COMPANIONS]],
    }


def _item(items: Items, row: int, longest: int = _SHORT_TEXT) -> Json:
    item = {"row": int(row), "id": items.ids[row] if items.named else f"row {items.ids[row]}"}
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

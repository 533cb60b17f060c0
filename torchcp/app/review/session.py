"""One review: every change goes to the disk, then to the learner, and can be taken back."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from torchcp.active.learner import ActiveClustering
from torchcp.app.inputs.collection import Collection
from torchcp.app.review.adviser import Adviser
from torchcp.app.review.finding import searchable
from torchcp.app.review.groups import Groups
from torchcp.app.review.learning import Learning
from torchcp.app.review.record import Answer, Pair, Record
from torchcp.app.review.store import Store
from torchcp.app.workflows.clustering.clusters import Clusters

_SHOWN = 2  # The question on the page, and the next, whose pictures the page is fetching.
_UNDO_DEPTH = 200


class StaleError(ValueError):
    """A change that was asked for on the sight of an older state."""


class _Step(NamedTuple):
    """A kind of change, and how things stood before it."""

    what: str
    record: Record
    groups: Groups


class Session:
    """What the page's requests call. Any thread may.

    Attributes:
        collection: The items, with the pairs and labels that came with them.
        record: The answers and labels so far. Each change is on the disk before it stands here.
        version: Counts the changes, so that a tab cannot edit what it has not seen.
    """

    def __init__(self, collection: Collection, store: Store, learner: ActiveClustering) -> None:
        self.collection, self.store, self.version = collection, store, 0
        self._history: deque[_Step] = deque(maxlen=_UNDO_DEPTH)
        self._shown: list[tuple[int, int]] = []
        self._lock = threading.RLock()
        adviser = Adviser(learner)
        record, kept, absent = store.open(collection)
        groups = adviser.start(collection, store.captions, record, kept, absent)
        store.save(record, groups)
        self.record = groups.record
        self.learning = Learning(adviser, groups, store.save_groups)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.learning.settle()
        self.learning.stop()

    @property
    def undoable(self) -> str | None:
        """What :meth:`undo` would take back. Of an earlier run, that is only the answers."""
        if self._history:
            return self._history[-1].what
        return "answer" if self.record.answers else None

    def questions(self) -> list[tuple[int, int]]:
        """Return the next questions. A round never replaces those that the page has been given."""
        with self._lock:
            ready: dict[Pair, tuple[int, int]] = {}
            for first, second in (*self._shown, *self.learning.advice.questions):
                ready.setdefault(frozenset((first, second)), (first, second))
            unasked = [pair for pair in ready.values() if not self.record.settles(*pair)]
            if len(unasked) <= 2 * _SHOWN:
                self.learning.hurry()
            self._shown = unasked[:_SHOWN]
            return self._shown

    def matching(self, find: str) -> np.ndarray:
        """Mark the items that have every word of ``find`` in their text or their id."""
        words = searchable(find).split()
        return np.array([all(word in text for word in words) for text in self._searchable])

    def answer(self, answer: Answer) -> None:
        """Take an answer, or a change of mind."""
        with self._lock:
            if answer.first == answer.second:
                raise ValueError("A question is about two different items.")
            if self.record.goes_against(answer):
                raise ValueError("You have placed both items otherwise. Move one under Groups.")
            if earlier := self.record.answers.get(answer.pair):
                answer = earlier._replace(same=answer.same)
            if answer != earlier:
                step = _Step("change" if earlier else "answer", self.record, self.learning.groups)
                self._change(self.record.with_answer(answer))
                self._history.append(step)

    def edit(self, version: int, what: str, how: Callable[[Groups], Groups]) -> int:
        """Change the groups as they stood at ``version``. Count the answers that this reverses."""
        with self._lock:
            self._check(version)
            step = _Step(what, self.record, self.learning.settle())
            with self.learning.paused() as adviser:
                groups = adviser.rated(how(replace(step.groups, record=self.record)))
                self._change(groups.record, groups)
            self._history.append(step)
            self._shown = []
            self.learning.settle()
            return len(self.record.answers_since(step.record))

    def undo(self, version: int) -> str:
        """Take back the last change and return its kind. An answer's question is asked again."""
        with self._lock:
            self._check(version)
            if not (what := self.undoable):
                raise ValueError("There is nothing to undo.")
            undone = self.record
            with self.learning.paused():
                if self._history:
                    self._change(self._history[-1].record, self._history[-1].groups)
                    self._history.pop()
                else:
                    self._change(undone.without_last_answer())
            if what == "answer":
                self._shown = [next(reversed(undone.answers.values()))[:2], *self._shown]
            else:
                self._shown = []
                self.learning.settle()
            return what

    @contextmanager
    def clusters(self) -> Iterator[Clusters]:
        """Yield the groups as the workflow writes them, with every change so far in them."""
        with self._lock:
            if self.learning.failure:  # Its cause, such as a full disk, may have passed.
                self.learning.follow(self.record)
        self.learning.settle()
        with self.learning.paused() as adviser:
            if self.learning.failure:
                raise ValueError(f"The groups are not up to date. {self.learning.failure}")
            groups = self.learning.groups
            yield Clusters(groups.said.applied_to(self.collection), adviser.model(groups))

    @cached_property
    def _searchable(self) -> list[str]:
        items = self.collection.items
        ids = items.ids if items.named else [""] * len(items)
        texts = items.contents if items.modality == "text" else [""] * len(items)
        return [searchable(f"{name} {text}") for name, text in zip(ids, texts, strict=True)]

    def _check(self, version: int) -> None:
        if version != self.version:
            raise StaleError("Another tab made a change, which this one now shows. Try again.")

    def _change(self, record: Record, groups: Groups | None = None) -> None:
        """Save a change and pass it on. With ``groups``, the learning must be paused."""
        self.store.save(record, groups)
        self.record, self.version = record, self.version + 1
        if groups:
            self.learning.groups = groups
        self.learning.follow(record)

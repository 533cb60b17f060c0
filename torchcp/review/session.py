"""One review: every change goes to the disk, then to the learner, and can be taken back."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from torchcp.active.learner import ActiveClustering
from torchcp.collection.guided import Collection
from torchcp.review.groups import Groups, Labels
from torchcp.review.learning import UNDO_DEPTH, Learning
from torchcp.review.record import Answer, Pair, Record
from torchcp.review.store import Store
from torchcp.workflows.clustering.clusters import Clusters
from torchcp.workflows.clustering.questions import fit_learner

_SHOWN = 2  # The question on the page, and the next, whose pictures the page is fetching.


class StaleError(ValueError):
    """A change that was asked for on the sight of an older state."""


class Effects(NamedTuple):
    """What else an edit did: the items that the learner moved, and the answers that it reversed."""

    followed: int
    reversed: int


class Session:
    """What the page's requests call. Any thread may.

    Attributes:
        collection: The items, with the pairs and labels that came with them.
        record: What is on the disk.
        version: Counts the changes, so that a tab cannot edit what it has not seen.
    """

    def __init__(self, collection: Collection, store: Store, learner: ActiveClustering) -> None:
        self.collection, self.store, self.version = collection, store, 0
        self.record = store.open(collection)
        guided = self.record.applied_to(collection)
        if store.previous is not None:
            guided = replace(guided, previous=store.previous)
        unsure = [each[:2] for each in self.record.answers.values() if each.same is None]
        fit_learner(guided, learner, unsure=unsure)
        self._history: deque[tuple[Record, str]] = deque(maxlen=UNDO_DEPTH)
        self._shown: list[tuple[int, int]] = []
        self._noted = np.empty(0)
        self._lock = threading.RLock()
        self.learning = Learning(learner, collection.items, self.record, self._note_numbers)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.learning.stop()

    @property
    def undoable(self) -> str | None:
        """What :meth:`undo` would take back. Of an earlier run, that is only the answers."""
        if self._history:
            return self._history[-1][1]
        return "answer" if self.record.answers else None

    def questions(self) -> list[tuple[int, int]]:
        """Return the next questions. A round never replaces those that the page has been given."""
        with self._lock:
            ready: dict[Pair, tuple[int, int]] = {}
            for first, second in (*self._shown, *self.learning.questions):
                ready.setdefault(frozenset((first, second)), (first, second))
            unasked = [pair for pair in ready.values() if not self.record.settles(*pair)]
            if len(unasked) <= 2 * _SHOWN:
                self.learning.hurry()
            self._shown = unasked[:_SHOWN]
            return self._shown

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
                self._change(self.record.with_answer(answer), "change" if earlier else "answer")

    def edit(self, version: int, what: str, labels_for: Callable[[Groups], Labels]) -> Effects:
        """Change the groups as they stood at ``version``."""
        with self._lock:
            self._check(version)
            before, groups = self.record, self.learning.settle()
            after = before.with_labels(labels_for(groups))
            self._change(after, what)
            self._shown = []
            moved = np.flatnonzero(self.learning.settle().numbers != groups.numbers).tolist()
            return Effects(
                followed=sum(row not in after.labels for row in moved),
                reversed=len(after.answers_since(before)),
            )

    def undo(self, version: int) -> str:
        """Take back the last change and return its kind. An answer's question is asked again."""
        with self._lock:
            self._check(version)
            if not (what := self.undoable):
                raise ValueError("There is nothing to undo.")
            undone = self.record
            earlier = self._history[-1][0] if self._history else undone.without_last_answer()
            self.store.save(earlier)
            if self._history:
                self._history.pop()
            self.record, self.version = earlier, self.version + 1
            self.learning.follow(earlier, undone=undone)
            if what == "answer":
                self._shown = [next(reversed(undone.answers.values()))[:2], *self._shown]
            else:
                self.learning.settle()
            return what

    @contextmanager
    def clusters(self) -> Iterator[Clusters]:
        """Yield the groups as the workflow writes them, with every change so far in them."""
        with self.learning.lent() as (learner, heard):
            if self.learning.failure:
                raise ValueError(f"The groups are not up to date. {self.learning.failure}")
            yield Clusters(heard.applied_to(self.collection), learner)

    def _check(self, version: int) -> None:
        if version != self.version:
            raise StaleError("Another tab made a change, which this one now shows. Try again.")

    def _change(self, record: Record, what: str) -> None:
        self.store.save(record)
        self._history.append((self.record, what))
        self.record, self.version = record, self.version + 1
        self.learning.follow(record)

    def _note_numbers(self, groups: Groups) -> None:
        # On a full disk the next answer fails and says so; the numbers can wait.
        with suppress(OSError):
            if not np.array_equal(groups.numbers, self._noted):
                self.store.save_groups(groups.numbers)
                self._noted = groups.numbers

"""The learner on a thread of its own, so that no answer waits for a refit."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from torchcp.active.learner import ActiveClustering
from torchcp.collection.items import Items
from torchcp.review.groups import Groups
from torchcp.review.record import Record
from torchcp.workflows.clustering.names import Words

_READY = 40  # Questions kept ready: more than the quickest hand answers during a round.
_BATCH, _PAUSE = 5, 3.0  # A round starts after so many changes, or so many seconds after one.
UNDO_DEPTH = 200


class Learning:
    """Keeps a fitted ``ActiveClustering`` in step with the newest :class:`Record`.

    Attributes:
        groups: The results of the last round.
        questions: The pairs that it would ask about, best first.
        failure: Why the last round failed, if it did.
    """

    def __init__(
        self,
        learner: ActiveClustering,
        items: Items,
        record: Record,
        after_round: Callable[[Groups], None],
    ) -> None:
        self._learner, self._items, self._after_round = learner, items, after_round
        self._words = Words([each for each in items.contents if isinstance(each, str)])
        self._told = deque([record], maxlen=UNDO_DEPTH)
        self._wanted = self._done = record
        self._undone: list[Record] = []
        self._waiting, self._deadline, self._stopped = 0, 0.0, False
        self._changed, self._in_use = threading.Condition(), threading.Lock()
        self.failure: str | None = None
        self._publish(record)
        self._thread = threading.Thread(target=self._run, name="learner", daemon=True)
        self._thread.start()

    @property
    def is_busy(self) -> bool:
        return self._done is not self._wanted

    def follow(self, record: Record, *, undone: Record | None = None) -> None:
        """Take note of a new record, which may come of taking the one before it back."""
        with self._changed:
            if not self._waiting:
                self._deadline = time.monotonic() + _PAUSE
            self._wanted, self._waiting = record, self._waiting + 1
            self._undone += [undone] if undone else []
            self._changed.notify_all()

    def hurry(self) -> None:
        """Start the next round without waiting for more answers."""
        with self._changed:
            self._deadline = 0.0
            self._changed.notify_all()

    def settle(self) -> Groups:
        """Wait until the learner has heard everything, and return its groups."""
        with self._changed:
            while self.is_busy and not self._stopped:
                self.hurry()
                self._changed.wait(0.1)
            return self.groups

    @contextmanager
    def lent(self) -> Iterator[tuple[ActiveClustering, Record]]:
        """Yield the settled learner and what it has heard. No round starts meanwhile."""
        self.settle()
        with self._in_use:
            yield self._learner, self._told[-1]

    def stop(self) -> None:
        with self._changed:
            self._stopped = True
            self._changed.notify_all()
        self._thread.join()

    def _run(self) -> None:
        while work := self._next_round():
            record, undone = work
            try:
                with self._in_use:
                    self._take_back(undone)
                    self._tell(record)
                    self._publish(record)
                self.failure = None
            except Exception as error:  # The page shows it, and the answers are safe on the disk.
                self.failure = f"{type(error).__name__}: {error}"
            with self._changed:
                self._done = record
                self._changed.notify_all()
            self._after_round(self.groups)

    def _next_round(self) -> tuple[Record, list[Record]] | None:
        with self._changed:
            while not self._stopped:
                left = self._deadline - time.monotonic()
                if self._waiting >= _BATCH or (self._waiting and left <= 0):
                    undone, self._undone, self._waiting = self._undone, [], 0
                    return self._wanted, undone
                self._changed.wait(left if self._waiting else None)
        return None

    def _take_back(self, undone: list[Record]) -> None:
        """Undo whole rounds, which restores the groups exactly. Telling the opposite would not."""
        with suppress(ValueError):  # The learner remembers no further back.
            while len(self._told) > 1 and self._told[-1] in undone:
                self._learner.undo()
                self._told.pop()

    def _tell(self, record: Record) -> None:
        answers, relabelled = record.answers_since(self._told[-1]), {}
        if record.labels != self._told[-1].labels:
            relabelled["partial_labels"] = record.label_list(len(self._items))
        if answers or relabelled:
            pairs = np.array([each[:2] for each in answers], dtype=np.int64).reshape(-1, 2)
            self._learner.tell(pairs, [each.same for each in answers], **relabelled)
            self._told.append(record)

    def _publish(self, record: Record) -> None:
        groups = Groups.of(self._learner, self._items, self._words, record.labels)
        _ = groups.members, groups.names  # Computed here, so that no question waits for them.
        self.questions: list[list[int]] = self._learner.ask(_READY).tolist()
        self.groups = groups

"""The learner on a thread of its own, so that no answer waits for a refit."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torchcp.app.review.adviser import Adviser
from torchcp.app.review.groups import Groups
from torchcp.app.review.record import Record

_BATCH, _PAUSE = 5, 3.0  # A round starts after so many changes, or so many seconds after one.


class Learning:
    """Keeps the groups in step with the newest :class:`Record`, round by round.

    Attributes:
        groups: The latest. They are saved before they stand here, so whatever was seen is kept.
        advice: The learner's, after the last round.
        failure: Why the last round failed, if it did.
    """

    def __init__(self, adviser: Adviser, groups: Groups, save: Callable[[Groups], None]) -> None:
        self._adviser, self._save, self._wanted = adviser, save, groups.record
        self._waiting, self._deadline, self._stopped = 0, 0.0, False
        self._changed, self._in_use = threading.Condition(), threading.Lock()
        self.failure: str | None = None
        self.groups, self.advice = groups, adviser.advice(groups)
        self._thread = threading.Thread(target=self._run, name="learner", daemon=True)
        self._thread.start()

    @property
    def is_busy(self) -> bool:
        return self._waiting > 0

    def follow(self, record: Record) -> None:
        """Take note of a change."""
        with self._changed:
            if time.monotonic() > self._deadline:
                self._deadline = time.monotonic() + _PAUSE
            self._wanted, self._waiting = record, self._waiting + 1
            self._changed.notify_all()

    def hurry(self) -> None:
        """Start the next round without waiting for more answers."""
        with self._changed:
            self._deadline = 0.0
            self._changed.notify_all()

    def settle(self) -> Groups:
        """Wait until the learner has taken every answer, and return the groups."""
        with self._changed:
            while self.is_busy and not self._stopped:
                self.hurry()
                self._changed.wait(0.1)
            return self.groups

    @contextmanager
    def paused(self) -> Iterator[Adviser]:
        """Lend the adviser between two rounds. Meanwhile, ``groups`` may be set."""
        with self._in_use:
            yield self._adviser

    def stop(self) -> None:
        with self._changed:
            self._stopped = True
            self._changed.notify_all()
        self._thread.join()

    def _run(self) -> None:
        while changes := self._next_round():
            try:
                with self._in_use:
                    self._round(self._wanted)
                self.failure = None
            except Exception as error:  # The page shows it, and the answers are safe on the disk.
                self.failure = f"{type(error).__name__}: {error}"
            with self._changed:
                self._waiting -= changes
                self._changed.notify_all()

    def _next_round(self) -> int:
        """Wait until a round is due. Return the number of changes that it takes in, or 0 to end."""
        with self._changed:
            while not self._stopped:
                left = self._deadline - time.monotonic()
                if self._waiting >= _BATCH or (self._waiting and left <= 0):
                    return self._waiting
                self._changed.wait(left if self._waiting else None)
        return 0

    def _round(self, record: Record) -> None:
        if record.answers != self.groups.record.answers:
            groups = self._adviser.after(self.groups, record)
            _ = groups.members, groups.names  # Computed here, so that no question waits for them.
            self._save(groups)
            self.groups = groups
        self.advice = self._adviser.advice(self.groups)

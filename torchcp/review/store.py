"""The files of a review: the answers, and beside them the labels and the groups' numbers."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from torchcp.collection.guided import Collection
from torchcp.formats import check_table_path, read_answers, read_labels, read_previous, write_table
from torchcp.formats.table.table import read_table
from torchcp.review.record import Answer, Record
from torchcp.workflows.outputs import check_writable, write_clusters, written_together

_HEADER = ["first", "second", "link"]
_LINKS = {True: "must", False: "cannot", None: "unsure"}


def files_of(answers: Path) -> tuple[Path, Path, Path]:
    """Return the paths of the answers, the labels and the groups."""
    return answers, answers.with_suffix(".labels.csv"), answers.with_suffix(".groups.csv")


def check_files(answers: Path, inputs: Sequence[Path]) -> None:
    """Refuse files that cannot be written, or that the run reads as something else."""
    check_table_path(answers)
    for path in files_of(answers):
        check_writable({"--answers": path}, inputs)


@contextmanager
def claimed(answers: Path) -> Iterator[None]:
    """Keep other processes from these files. The system frees the lock if this one dies."""
    real = answers.resolve()
    real.parent.mkdir(parents=True, exist_ok=True)
    try:
        # By stem, since answers.csv and answers.xlsx would share their labels.
        held = FileLock(real.with_name(f".{real.stem}.lock"), timeout=0).acquire()
    except Timeout:
        raise ValueError(
            f"Another `torchcp review` is using {answers}. Stop it, or name another file."
        ) from None
    with held:
        yield


class Store:
    """Reads the files once, and from then on replaces each whole, so that it always reads.

    The files name items by id, and a :class:`Record` by the model's row. What they say of an item
    that is left out today, as blank or unreadable, is written back as it was.
    """

    def __init__(self, path: Path, collection: Collection, *, temporary: bool = False) -> None:
        """Read and check the files. The collection need not be encoded yet."""
        self.temporary = temporary
        self.path, self.labels_path, self.groups_path = files_of(path)
        self._stamps = {each: _stamp(each) for each in (self.path, self.labels_path)}
        keys = collection.listed.keys
        self._answers = _read_own_answers(self.path, collection)
        self._labels: Sequence[str | None] = []
        if self.labels_path.exists() and read_table(self.labels_path).rows:
            self._labels = read_labels(self.labels_path, keys, label_column="label")
        has_groups = self.groups_path.exists() and (self._answers or self._labels)
        self._previous = read_previous(self.groups_path, keys) if has_groups else None

    def open(self, collection: Collection) -> Record:
        """Return what the files say of the encoded items, on top of the labels that those have."""
        self._collection, places = collection, collection.places.tolist()
        answers = [Answer(places[i], places[j], same) for i, j, same in self._answers]
        given = {row: x for row, x in enumerate(collection.items.labels) if x is not None}
        labels = {places[at]: x for at, x in enumerate(self._labels) if x and places[at] >= 0}
        ids = collection.listed.ids
        self._idle_answers = [
            (ids[i], ids[j], _LINKS[same])
            for i, j, same in self._answers
            if min(places[i], places[j]) < 0 or i == j
        ]
        self._idle_labels = [
            (ids[at], x) for at, x in enumerate(self._labels) if x and places[at] < 0
        ]
        usable = {x.pair: x for x in answers if min(x.pair) >= 0 and len(x.pair) == 2}
        self._saved = Record(usable, given).with_labels(labels)
        if _is_blank(self.path):
            self._write(self._saved, answers=True, labels=False)
        return self._saved

    @property
    def previous(self) -> np.ndarray | None:
        """Each item's group when the files were last in use."""
        return None if self._previous is None else self._previous[self._collection.places >= 0]

    def save(self, record: Record) -> None:
        """Put a record on the disk, or raise an ``OSError`` and leave the files as they were."""
        answers, labels = record.answers != self._saved.answers, record.labels != self._saved.labels
        self._write(record, answers=answers, labels=labels)
        self._saved = record

    def save_groups(self, numbers: np.ndarray) -> None:
        """Note each item's group, so that the groups keep their numbers in the next run."""
        added = {"cluster": numbers.tolist()}
        write_clusters(self.groups_path, self._collection, added, details=False)

    def _write(self, record: Record, *, answers: bool, labels: bool) -> None:
        ids = self._collection.items.ids
        paths = self.path if answers else None, self.labels_path if labels else None
        for path in filter(None, paths):
            if _stamp(path) not in (self._stamps[path], None):
                raise OSError(f"another program has changed {path.name}; start the review again")
        # A table alone is written atomically as it is, and a second flush would delay each answer.
        writing = written_together(*paths) if all(paths) else nullcontext(list(paths))
        with writing as (new_answers, new_labels):
            if new_answers:
                rows = [(ids[i], ids[j], _LINKS[same]) for i, j, same in record.answers.values()]
                write_table(new_answers, _HEADER, self._idle_answers + rows)
            if new_labels:
                named = [(ids[row], label) for row, label in sorted(record.labels.items())]
                write_table(new_labels, ["id", "label"], self._idle_labels + named)
        self._stamps |= {path: _stamp(path) for path in filter(None, paths)}
        _sync_folder(self.path.resolve().parent)


def _read_own_answers(path: Path, collection: Collection) -> list[tuple[int, int, bool | None]]:
    if _is_blank(path):
        return []
    table = read_table(path, names=_HEADER)
    if table.rows and [name.lower() for name in table.header or ()] != _HEADER:
        raise ValueError(
            f"--answers would rewrite {path} with only the columns first, second and link. "
            "Give it as --constraints, and name a new file for --answers."
        )
    return read_answers(path, collection.listed.keys) if table.rows else []


def _is_blank(path: Path) -> bool:
    """Tell a file that has not even a header, as JSON without a row has none."""
    return not path.exists() or (
        path.stat().st_size < 16 and not path.read_bytes().strip(b"[] \r\n")
    )


def _stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_mtime_ns, path.stat().st_size) if path.exists() else None


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut, where the system can open a folder."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)

"""The files of a review: the answers, and beside them the labels and the groups."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from torchcp.app.inputs.collection import Collection
from torchcp.app.review.groups import Groups
from torchcp.app.review.kept import HEADER, Kept
from torchcp.app.review.record import Answer, Record
from torchcp.app.workflows.outputs import check_writable, written_together
from torchcp.io import check_table_path, read_answers, read_labels, write_table
from torchcp.io.table.table import read_table

_HEADER = ["first", "second", "link"]
_LINKS = {True: "must", False: "cannot", None: "unsure"}

_Table = tuple[list[str], Sequence[Sequence[Any]]]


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
    that is blank, unreadable or gone today is written back as it was.
    """

    def __init__(self, path: Path, collection: Collection, *, temporary: bool = False) -> None:
        """Read and check the files. The collection need not be encoded yet."""
        self.temporary = temporary
        self.path, self.labels_path, self.groups_path = files_of(path)
        self._stamps = {each: _stamp(each) for each in files_of(path)}
        listed, has_answers = collection.listed, _has_own_answers(self.path)
        has_labels = self.labels_path.exists() and bool(read_table(self.labels_path).rows)
        self._kept = Kept.read(self.groups_path, listed, has_work=has_answers or has_labels)
        keys = listed.keys if len(self._kept.ids) == len(listed) else self._kept.ids.tolist()
        self._answers = read_answers(self.path, keys) if has_answers else []
        self._labels = (
            read_labels(self.labels_path, keys, label_column="label") if has_labels else []
        )

    def open(self, collection: Collection) -> tuple[Record, Kept]:
        """Return what the files say of the encoded items, on top of the labels that those have."""
        ids, self._ids = self._kept.ids, collection.items.ids
        places = collection.places.tolist() + [-1] * (len(ids) - len(collection.listed))
        self._in_use = np.array(places) >= 0
        answers = [Answer(places[i], places[j], same) for i, j, same in self._answers]
        given = {row: x for row, x in enumerate(collection.items.labels) if x is not None}
        labels = {places[at]: x for at, x in enumerate(self._labels) if x and places[at] >= 0}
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
            self._write({self.path: self._answer_table(self._saved)})
        kept = Kept(*(column[self._in_use] for column in self._kept))
        # An item that has since got a known label joins that group, and cannot carry off its name.
        known = set(labels.values())
        kept.numbers[[row for row, x in given.items() if x in known and row not in labels]] = -1
        return self._saved, kept

    def save(self, record: Record, groups: Groups | None = None) -> None:
        """Put a change on the disk, or raise an ``OSError`` and leave the files as they were."""
        tables = {}
        if record.answers != self._saved.answers:
            tables[self.path] = self._answer_table(record)
        if record.labels != self._saved.labels:
            tables[self.labels_path] = self._label_table(record)
        # The last is replaced first. Labels ahead of their groups could carry off a group's name.
        if groups:
            tables[self.groups_path] = self._group_table(groups)
        self._write(tables)
        self._saved = record

    def save_groups(self, groups: Groups) -> None:
        self._write({self.groups_path: self._group_table(groups)})

    def _answer_table(self, record: Record) -> _Table:
        rows = [
            (self._ids[i], self._ids[j], _LINKS[same]) for i, j, same in record.answers.values()
        ]
        return _HEADER, self._idle_answers + rows

    def _label_table(self, record: Record) -> _Table:
        rows = [(self._ids[row], label) for row, label in sorted(record.labels.items())]
        return ["id", "label"], self._idle_labels + rows

    def _group_table(self, groups: Groups) -> _Table:
        kept, used = Kept(*(column.copy() for column in self._kept)), self._in_use
        kept.numbers[used], kept.checked[used] = groups.numbers, groups.checked
        kept.confidence[used] = groups.confidence
        return HEADER, kept.rows()

    def _write(self, tables: dict[Path, _Table]) -> None:
        for path in tables:
            if _stamp(path) not in (self._stamps[path], None):
                raise OSError(f"another program has changed {path.name}; start the review again")
        # A table alone is written atomically as it is, and a second flush would delay each answer.
        with written_together(*tables) if len(tables) > 1 else nullcontext(list(tables)) as paths:
            for scratch, table in zip(filter(None, paths), tables.values(), strict=True):
                write_table(scratch, *table)
        self._stamps |= {path: _stamp(path) for path in tables}
        _sync_folder(self.path.resolve().parent)


def _has_own_answers(path: Path) -> bool:
    if _is_blank(path):
        return False
    table = read_table(path, names=_HEADER)
    if table.rows and [name.lower() for name in table.header or ()] != _HEADER:
        raise ValueError(
            f"--answers would rewrite {path} with only the columns first, second and link. "
            "Give it as --constraints, and name a new file for --answers."
        )
    return bool(table.rows)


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

"""The files of a review: the answers, and beside them the labels, the groups and the rows."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from torchcp.app.inputs.agreement import are_borne_out
from torchcp.app.inputs.collection import Collection
from torchcp.app.review import recognising
from torchcp.app.review.captions import captions
from torchcp.app.review.groups import Groups
from torchcp.app.review.journal import Contents, Journal
from torchcp.app.review.kept import HEADER, Kept
from torchcp.app.review.record import Answer, Record
from torchcp.app.workflows.outputs import check_writable
from torchcp.io import check_table_path, read_answers, read_labels
from torchcp.io.collection.items import Items
from torchcp.io.infer.joining import Named
from torchcp.io.table.naming import FreeNames
from torchcp.io.table.table import read_table

_HEADER, _LABEL_HEADER = ["first", "second", "link"], ["id", "label"]
_LINKS = {True: "must", False: "cannot", None: "unsure"}


def files_of(answers: Path) -> list[Path]:
    """Return the paths of the answers, the labels, the groups and the rows' fingerprints."""
    return [answers, *(answers.with_suffix(f".{x}.csv") for x in ("labels", "groups", "rows"))]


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

    The files name items by id, and a :class:`Record` by the model's row. An item that is blank,
    unreadable or gone today is absent: it keeps its rows in the files, and follows its group.

    Attributes:
        captions: What the page calls each listed item.
    """

    def __init__(self, path: Path, collection: Collection, *, temporary: bool = False) -> None:
        """Read and check the files. The collection need not be encoded yet."""
        self.temporary = temporary
        self.path, self.labels_path, self.groups_path, self.rows_path = files_of(path)
        self._journal, self.captions = Journal(files_of(path)), captions(collection.listed)
        self._read_for(collection.listed)

    def open(self, collection: Collection) -> tuple[Record, Kept, Kept]:
        """Return what the files say, on top of the labels that the encoded items have.

        That is the record, the rows of the items that take part, and those of the absent ones.
        """
        ids, self._ids = self._kept.ids, collection.items.ids
        places = collection.places.tolist() + [-1] * (len(ids) - len(collection.listed))
        self._in_use = np.array(places) >= 0
        kept, self._absent = self._kept.take(self._in_use), self._kept.take(~self._in_use)
        if self._is_unverified and (kept.numbers >= 0).any():
            self._check_order(kept, collection)
        self._write_rows()
        answers = [Answer(places[i], places[j], same) for i, j, same in self._answers]
        self._idle_answers = [
            (ids[i], ids[j], _LINKS[same])
            for i, j, same in self._answers
            if min(places[i], places[j]) < 0 or i == j
        ]
        given = {row: x for row, x in enumerate(collection.items.labels) if x is not None}
        labels = {row: kept.names[row] for row in np.flatnonzero(kept.labelled).tolist()}
        usable = {x.pair: x for x in answers if min(x.pair) >= 0 and len(x.pair) == 2}
        self._saved = Record(usable, given).with_labels(labels)
        if _is_blank(self.path):
            self._journal.write({self.path: self._answer_table(self._saved)})
        # An item that has since got a label goes where that belongs, and carries off no name.
        known, names = set(self._kept.names[self._kept.labelled]), self._kept.group_names()
        for row, label in given.items():
            name = names.get(kept.numbers[row])
            if row not in labels and label != name and known & {label, name}:
                kept.numbers[row] = -1
        return self._saved, kept, self._absent

    def save(self, record: Record, groups: Groups | None = None) -> None:
        """Put a change on the disk, or raise an ``OSError`` and leave the files as they were."""
        tables, absent = {}, groups.absent if groups else self._absent
        if record.answers != self._saved.answers:
            tables[self.path] = self._answer_table(record)
        if record.labels != self._saved.labels or absent.labels() != self._absent.labels():
            rows = [(self._ids[row], label) for row, label in sorted(record.labels.items())]
            tables[self.labels_path] = _LABEL_HEADER, absent.labels() + rows
        if groups:
            tables[self.groups_path] = self._group_table(groups)
        self._journal.write(tables)
        self._saved, self._absent = record, absent

    def save_groups(self, groups: Groups) -> None:
        self._journal.write({self.groups_path: self._group_table(groups)})

    def _read_for(self, listed: Items) -> None:
        """Read the files, and find their items in the input: by id, or else by content."""
        earlier = recognising.read_fingerprints(self.rows_path)
        now = recognising.fingerprints(listed) if earlier or recognising.goes_by_row(listed) else []
        by_content = bool(earlier) and not (listed.named and recognising.ids_hold(earlier, now))
        ids = [each.id for each in earlier] if by_content else listed.ids
        if not self._read(ids, listed.keys if ids == listed.ids else ids):  # A new review.
            self._kept, ids, earlier, by_content = Kept.nothing(listed.ids), listed.ids, [], False
        self._is_unverified = not (listed.named or earlier)

        places = np.full(len(self._kept.ids), -1)
        places[: len(ids)] = (
            recognising.recognise(earlier, now, self._kept.numbers, self.captions)
            if by_content
            else range(len(ids))
        )
        self._check_presence(places, by_content)
        renamed = self._renumber(places, listed.ids)

        absent = set(self._kept.ids[len(listed) :])
        carried = (x._replace(id=renamed.get(x.id, ""), absent="yes") for x in earlier)
        self._rows = now + [each for each in carried if each.id in absent]
        self._has_new_rows, self._may_have_moved = self._rows != earlier, by_content

    def _read(self, ids: list[str], keys: Named) -> bool:
        """Read the files, which name these ids and perhaps more. Tell whether they hold work."""
        has_answers = _has_own_answers(self.path)
        has_labels = self.labels_path.exists() and bool(read_table(self.labels_path).rows)
        found = Kept.read(self.groups_path, ids, keys, has_work=has_answers or has_labels)
        self._kept = kept = found or Kept.nothing(ids)
        keys = keys if len(kept.ids) == len(ids) else kept.ids.tolist()
        self._answers = read_answers(self.path, keys) if has_answers else []
        labels = (
            read_labels(self.labels_path, keys, label_column="label", multilabel=False)
            if has_labels
            else []
        )
        for row, label in enumerate(labels):
            if label:
                kept.names[row], kept.labelled[row] = label, True
        return bool(found or has_answers or has_labels)

    def _check_presence(self, places: np.ndarray, by_content: bool) -> None:
        """Refuse the files of another input, and warn of the items that have left this one."""
        gone, is_grouped = self._kept.ids[places < 0], self._kept.numbers >= 0
        if len(gone) and not (places[is_grouped if is_grouped.any() else ...] >= 0).any():
            hint = f" If only the features of its rows differ, delete {self.rows_path.name}."
            raise ValueError(
                f"{self.path} is of a review of other items, such as {gone[0]!r}. Give the input "
                f"that it had, or name a new file for --answers.{hint * by_content}"
            )
        if len(gone) and not self._is_unverified:
            example = "" if by_content else f", such as {gone[0]!r}"
            warnings.warn(
                f"The input lacks {len(gone):,} of the items reviewed{example}. What you said of "
                "them is kept, in case they come back.",
                stacklevel=2,
            )

    def _check_order(self, kept: Kept, collection: Collection) -> None:
        """Take row numbers on trust only while there is no sign that the rows have moved."""
        if len(self._kept.ids) > len(collection.listed) or (kept.numbers < 0).any():
            sign = "the input has gained or lost rows"
        elif not are_borne_out(kept.numbers.tolist(), collection.items.vectors):
            sign = "its groups do not fit the rows in their present order"
        else:
            return
        raise ValueError(
            f"Without {self.rows_path.name}, which versions before 0.4 did not write, {self.path} "
            f"knows its items by row number alone, and {sign}. Start it once with the input that "
            "it had. After that, rows may be added, removed and sorted."
        )

    def _renumber(self, places: np.ndarray, ids: list[str]) -> dict[str, str]:
        """Put what was read in the input's order, absent items last. Return the new ids by old."""
        old, gone = self._kept, places < 0
        self._kept = Kept.nothing([*ids, *map(FreeNames(ids), old.ids[gone])])
        places[gone] = len(ids) + np.arange(gone.sum())
        for column, values in zip(self._kept[1:], old[1:], strict=True):
            column[places] = values
        self._answers = [(int(places[i]), int(places[j]), same) for i, j, same in self._answers]
        return dict(zip(old.ids, self._kept.ids[places], strict=True))

    def _write_rows(self) -> None:
        """Store the fingerprints, and with them the other files, if those name rows that moved."""
        if not self._has_new_rows:
            return
        tables: dict[Path, Contents] = {self.rows_path: (recognising.HEADER, self._rows)}
        if self._may_have_moved:
            ids = self._kept.ids
            tables[self.path] = _HEADER, [(ids[i], ids[j], _LINKS[x]) for i, j, x in self._answers]
            tables[self.labels_path] = _LABEL_HEADER, self._kept.labels()
            tables[self.groups_path] = HEADER, self._kept.rows()
        self._journal.write(tables)

    def _answer_table(self, record: Record) -> Contents:
        rows = [
            (self._ids[i], self._ids[j], _LINKS[same]) for i, j, same in record.answers.values()
        ]
        return _HEADER, self._idle_answers + rows

    def _group_table(self, groups: Groups) -> Contents:
        kept, used = Kept.nothing(self._kept.ids.tolist()), self._in_use
        for column, values in zip(kept, groups.absent, strict=True):
            column[~used] = values
        kept.numbers[used], kept.checked[used] = groups.numbers, groups.checked
        kept.confidence[used] = groups.confidence
        kept.names[used] = [groups.given.get(number, "") for number in groups.numbers.tolist()]
        return HEADER, kept.rows()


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

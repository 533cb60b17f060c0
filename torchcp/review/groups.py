"""The groups after one round of the learner, and the labels that edits of them come to."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchcp.active.learner import ActiveClustering
from torchcp.collection.items import Items
from torchcp.formats.table.classes import class_key
from torchcp.workflows.clustering.names import Words, name_clusters

DOUBTFUL = 0.8  # The confidence below which an item is marked.
# Fewer answers since the last start move the groups little, however much is left to do.
_FEWEST_FOR_A_SIGN = 50
_LONGEST_NAME = 120

Labels = dict[int, str]


@dataclass(frozen=True, eq=False, kw_only=True)
class Groups:
    """A copy of the learner's results, which the page reads while the learner works on.

    An edit returns the labels that make it hold. Each group that it touches gets labels on its
    most typical members, which keep the group in being and leave the others free to move.

    Attributes:
        items: The collection's items.
        words: Those of their texts, if they have any.
        labels: The user's labels, by row.
        numbers: Each item's group.
        confidence: The probability of that group.
        given: The label of each group that has one.
        suspects: The pairs whose answers look wrong, worst first.
        change: How far the recent answers moved the groups, once enough were told.
    """

    items: Items
    words: Words
    labels: Mapping[int, str]
    numbers: np.ndarray
    confidence: np.ndarray
    given: dict[int, str]
    suspects: list[list[int]]
    change: float | None

    @classmethod
    def of(
        cls, learner: ActiveClustering, items: Items, words: Words, labels: Mapping[int, str]
    ) -> Self:
        return cls(
            items=items,
            words=words,
            labels=labels,
            numbers=learner.labels_.copy(),
            confidence=learner.confidence_.copy(),
            given={at: str(x) for at, x in enumerate(learner.cluster_names_) if x is not None},
            suspects=learner.suspects().tolist(),
            change=learner.change_ if len(learner.answers_) >= _FEWEST_FOR_A_SIGN else None,
        )

    @cached_property
    def members(self) -> dict[int, np.ndarray]:
        """Each group's rows: the sure ones from the centre out, then the doubtful."""
        numbers, places, sizes = np.unique(self.numbers, return_inverse=True, return_counts=True)
        distance = self._centres[places].sub_(self._vectors).norm(dim=1).numpy()
        order = np.lexsort((distance, -self.confidence.clip(max=DOUBTFUL), places))
        return dict(zip(numbers.tolist(), np.split(order, sizes.cumsum()[:-1]), strict=True))

    @cached_property
    def names(self) -> dict[int, str]:
        """Each group's name, as the exported table has it."""
        return self._names(self.numbers)

    def doubtful(self) -> np.ndarray:
        """Return the rows of the doubtful items of all groups, the most doubtful first."""
        order = np.argsort(self.confidence, kind="stable")
        return order[self.confidence[order] < DOUBTFUL]

    def samples(self, number: int, count: int) -> list[int]:
        """Return rows from all over a group's inner half, since the very centre is all alike."""
        rows = self.members[number]
        return rows[:: max(len(rows) // (2 * count or 1), 1)][:count].tolist()

    def nearest_to(self, row: int) -> list[int]:
        """Return the groups' numbers, from the one whose centre is nearest to an item."""
        order = (self._centres - self._vectors[row]).norm(dim=1).argsort()
        return np.array(list(self.members))[order.numpy()].tolist()

    def named(self, number: int, name: str) -> Labels:
        name, old = self._checked(name, self.given.get(number)), self.given.get(number)
        renamed = {row: name for row, label in self.labels.items() if label == old}
        return renamed or {int(self.members[number][0]): name}

    def moved(self, rows: Sequence[int], number: int) -> Labels:
        sources = set(self.numbers[rows].tolist())
        return self._anchors({number, *sources}, rows) | dict.fromkeys(rows, self.names[number])

    def split_off(self, rows: Sequence[int], name: str) -> Labels:
        """Make a new group of these rows, under this name or else one that is found for it."""
        sources = set(self.numbers[rows].tolist())
        if len(sources) == 1 and len(set(rows)) == len(self.members[min(sources)]):
            raise ValueError("That is the whole group. Select the items that are to leave it.")
        anchors, after, fresh = (
            self._anchors(sources, rows),
            self.numbers.copy(),
            max(self.names) + 1,
        )
        after[rows] = fresh
        kept = {number: self.names[number] for number in sources}
        name = self._checked(name) if name.strip() else self._names(after, kept)[fresh]
        if class_key(name) in map(class_key, anchors.values()):
            raise ValueError(f"“{name}” is the name of the group that they leave. Choose another.")
        return anchors | dict.fromkeys(rows, name)

    def merged(self, numbers: Sequence[int]) -> Labels:
        """Label every member alike: with fewer labels, the learner could part them again."""
        if len(set(numbers)) < 2:
            raise ValueError("Select at least two groups to merge.")
        by_size = sorted(set(numbers), key=lambda number: -len(self.members[number]))
        named = (x for x in by_size if self.given.get(x, f"cluster {x}") != f"cluster {x}")
        name = self.names[next(named, by_size[0])]
        return {row: name for number in numbers for row in self.members[number].tolist()}

    @cached_property
    def _vectors(self) -> Tensor:
        return self.items.vectors.cpu().float()

    @cached_property
    def _centres(self) -> Tensor:
        _, places, sizes = torch.from_numpy(self.numbers).unique(
            return_inverse=True, return_counts=True
        )
        sums = self._vectors.new_zeros(len(sizes), self._vectors.shape[1])
        return sums.index_add_(0, places, self._vectors) / sizes[:, None]

    def _anchors(self, numbers: set[int], leaving: Sequence[int]) -> Labels:
        """Label more typical members than leave, since a group goes by most of its labels."""
        anchors: Labels = {}
        for number in numbers:
            rows = self.members[number]
            staying = rows[~np.isin(rows, leaving)].tolist()
            free = [row for row in staying if row not in self.labels]
            needed = len(rows) - len(staying) + (len(free) == len(staying))
            anchors |= dict.fromkeys(free[:needed], self.names[number])
        return anchors

    def _names(self, numbers: np.ndarray, kept: Labels | None = None) -> dict[int, str]:
        return name_clusters(numbers, self.given | (kept or {}), self.words)

    def _checked(self, typed: str, own: str | None = None) -> str:
        """Return a name that will read back from the labels' file as a class of its own."""
        typed = " ".join(typed.split())
        if len(typed) > _LONGEST_NAME:
            raise ValueError(f"A name may have up to {_LONGEST_NAME} characters.")
        if any(unicodedata.category(each) in ("Cc", "Cs") for each in typed):
            raise ValueError("A name cannot hold control characters.")
        if class_key(typed) is None:
            raise ValueError(f"“{typed}” would be read as no name at all. Choose another.")
        for other in set(self.labels.values()) - {own}:
            if class_key(other) == class_key(typed):
                raise ValueError(f"Another group is named “{other}”. Merge them, or vary the name.")
        return typed

"""The groups at one moment: what the page shows, the files keep, and an export holds."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchcp.app.review.kept import Kept
from torchcp.app.review.record import Record
from torchcp.app.workflows.clustering.names import name_clusters
from torchcp.app.workflows.clustering.words import Words
from torchcp.clustering.partition import group_means
from torchcp.io.collection.items import Items

_DOUBTFUL_SHARE = 0.2  # By rank, since a threshold lists almost nothing once the learner is sure.


@dataclass(frozen=True, eq=False, kw_only=True)
class Groups:
    """A value that never changes, so that the page can read it while the learner works on.

    Attributes:
        items: The collection's items.
        captions: What the page calls each.
        words: Those of their texts, if they have any.
        record: The answers and labels that these groups have taken in.
        numbers: Each item's group.
        confidence: The probability of that group.
        checked: Whether the user has checked the item's group with the item in it.
        absent: The members that the input lacks today.
    """

    items: Items
    captions: list[str]
    words: Words
    record: Record
    numbers: np.ndarray
    confidence: np.ndarray
    checked: np.ndarray
    absent: Kept

    @cached_property
    def members(self) -> dict[int, np.ndarray]:
        """Each group's rows: from the centre out, and last the doubtful ones."""
        numbers, places, sizes = np.unique(self.numbers, return_inverse=True, return_counts=True)
        doubt = np.where(self.is_doubtful, 2 - self.confidence, 0)
        order = np.lexsort((self._distances, doubt, places))
        return dict(zip(numbers.tolist(), np.split(order, sizes.cumsum()[:-1]), strict=True))

    @cached_property
    def given(self) -> dict[int, str]:
        """The name that each group was given, which at least one member has as its label."""
        return {int(self.numbers[row]): label for row, label in self.record.labels.items()}

    @cached_property
    def names(self) -> dict[int, str]:
        """Each group's name, as the exported table has it."""
        return name_clusters(self.numbers, self.given, self.words)

    @cached_property
    def said(self) -> Record:
        """The record as the learner and an export take it: a checked item has a label too."""
        rows = np.flatnonzero(self.checked).tolist()
        labels = {row: self.label_of(self.numbers[row]) for row in rows}
        return replace(self.record, labels={**labels, **self.record.labels})

    @cached_property
    def doubtful(self) -> np.ndarray:
        """The least confident fifth of the rows that the user has not placed, the least first."""
        order = np.lexsort((-self._distances, self.confidence))
        free = order[~np.isin(order, list(self.said.labels))]
        return free[: int(_DOUBTFUL_SHARE * len(free))]

    @cached_property
    def is_doubtful(self) -> np.ndarray:
        return np.isin(np.arange(len(self.numbers)), self.doubtful)

    def label_of(self, number: int) -> str:
        """Return the label that a group's members have, or would get."""
        return self.given.get(number) or self.names[number]

    def is_checked(self, number: int) -> bool:
        return bool(self.checked[self.members[number]].all())

    def samples(self, number: int, count: int) -> list[int]:
        """Return rows from all over a group's inner half, since the very centre is all alike."""
        rows = self.members[number]
        return rows[:: max(len(rows) // (2 * count or 1), 1)][:count].tolist()

    def nearest_to(self, row: int) -> list[int]:
        """Return the groups' numbers, from the one whose centre is nearest to an item."""
        order = (self._centres - self._vectors[row]).norm(dim=1).argsort()
        return np.array(list(self.members))[order.numpy()].tolist()

    def with_labels(self, labels: Mapping[int, str]) -> Self:
        """Add or change labels. Absent members take the name that their group then has."""
        labelled = replace(self, record=self.record.with_labels(labels))
        shown = set(self.numbers.tolist())
        return replace(labelled, absent=self.absent.following(labelled.given, shown))

    def regrouped(self, proposed: np.ndarray) -> Self:
        """Return the learner's next groups, in which no item leaves or joins a checked one."""
        stays = self.checked | np.isin(proposed, self.numbers[self.checked])
        numbers = obeying(np.where(stays, self.numbers, proposed), self.record.labels)
        numbers = avoiding(numbers, np.setdiff1d(self.absent.numbers, self.numbers))
        groups = replace(self, numbers=numbers).with_labels({})
        # An absent member of a group that the learner has dissolved will be placed anew.
        absent, dissolved = groups.absent, np.setdiff1d(self.numbers, numbers)
        is_free = np.isin(absent.numbers, dissolved) & ~absent.checked
        return replace(
            groups, absent=absent._replace(numbers=np.where(is_free, -1, absent.numbers))
        )

    @property
    def _vectors(self) -> Tensor:
        return self.items.vectors.cpu().float()

    @cached_property
    def _centres(self) -> Tensor:
        places = torch.from_numpy(self.numbers).unique(return_inverse=True)[1]
        return group_means(self._vectors, places)[0]

    @cached_property
    def _distances(self) -> np.ndarray:
        places = np.unique(self.numbers, return_inverse=True)[1]
        return self._centres[places].sub_(self._vectors).norm(dim=1).numpy()


def avoiding(numbers: np.ndarray, reserved: np.ndarray) -> np.ndarray:
    """Renumber the groups that have a ``reserved`` number: that of a group that is wholly absent.

    Example:
        >>> avoiding(np.array([0, 1, 2, 1]), np.array([1, 4]))
        array([0, 5, 2, 5])
    """
    clashes, moved = np.isin(numbers, reserved), numbers.copy()
    fresh = reserved.max(initial=numbers.max()) + 1
    moved[clashes] = fresh + np.unique(numbers[clashes], return_inverse=True)[1]
    return moved


def obeying(numbers: np.ndarray, labels: Mapping[int, str]) -> np.ndarray:
    """Give each label a group of its own, where most of its items are, and put them all there.

    Example:
        >>> obeying(np.array([0, 0, 1, 1, 0]), {0: "cat", 1: "cat", 2: "cat", 4: "dog"})
        array([0, 0, 0, 1, 2])
    """
    homes: dict[str, int] = {}
    taken, fresh = {-1}, count(int(numbers.max()) + 1)
    votes = Counter((label, int(numbers[row])) for row, label in labels.items())
    for (label, number), _ in votes.most_common():
        if label not in homes and number not in taken:
            homes[label] = number
            taken.add(number)
    homes |= {label: next(fresh) for label in dict.fromkeys(labels.values()) if label not in homes}
    placed = numbers.copy()
    placed[list(labels)] = [homes[label] for label in labels.values()]
    return placed

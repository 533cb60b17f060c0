"""What a person has answered, in order."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchcp.clustering.partition import group_argmax
from torchcp.constraints.pairs import read_indices
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.tensors import first_true

RECENT = 100


class Answers(NamedTuple):
    """A record that only grows. Where a pair stands twice, its later answer counts.

    Attributes:
        pairs: ``[m, 2]`` rows, as they were told.
        links: 1 for "same", −1 for "different", and 0 for "can't say".
        surprised: Whether the clusters of the time went against the answer.
    """

    pairs: Tensor
    links: Tensor
    surprised: Tensor

    @classmethod
    def read(cls, pairs: Any, answers: Iterable[Any], labels: Tensor) -> Self:
        """Check what a user tells of the items that are now in the clusters ``labels``."""
        rows = read_indices(pairs, "pairs", (len(labels), len(labels))).to(labels.device)
        if isinstance(answers, str) or not isinstance(answers, Iterable):
            raise TypeError(f"answers must be a list with one answer per pair, not {answers!r}.")
        links = rows.new_tensor([read_answer(answer) for answer in answers])
        if len(links) != len(rows):
            raise ValueError(f"There are {len(rows)} pairs but {len(links)} answers.")
        if (e := first_true(rows[:, 0] == rows[:, 1])) is not None:
            raise ValueError(f"The pair {tuple(rows[e].tolist())} names one item twice.")
        together = labels[rows[:, 0]] == labels[rows[:, 1]]
        return cls(rows.clone(), links, (links != 0) & (together != (links > 0)))

    def followed_by(self, later: Self) -> Self:
        return type(self)(*map(torch.cat, zip(self, later, strict=True)))

    def first(self, count: int) -> Self:
        return type(self)(*(column[:count] for column in self))

    def over(self, given: SparseMatrix) -> SparseMatrix:
        """Return each pair's last word, which is 0 for "can't say", with those ``given`` first."""
        size, (low, high) = given.shape[0], self.pairs.sort(dim=1).values.T
        keys = torch.cat([given.row * size + given.col, low * size + high])
        values = torch.cat([given.values, self.links.to(given.values)])
        keys, slot = keys.unique(return_inverse=True)
        last = group_argmax(torch.arange(len(slot), device=slot.device), slot, len(keys))
        return SparseMatrix(keys // size, keys % size, values[last], given.shape)

    def surprise(self) -> float | None:
        """Return the share of the recent answers that went against the clusters, if any."""
        recent = self.surprised[self.links != 0][-RECENT:]
        return recent.double().mean().item() if len(recent) else None

    def as_list(self) -> list[tuple[int, int, bool | None]]:
        rows = zip(self.pairs.tolist(), self.links.tolist(), strict=True)
        return [(first, second, link > 0 if link else None) for (first, second), link in rows]


def read_answer(answer: Any) -> int:
    """Return the link that an answer stands for. Text is refused, since "no" would be true."""
    value = answer.item() if isinstance(answer, np.generic | Tensor) else answer
    if value is None:
        return 0
    if isinstance(value, int | float) and value in (0, 1):
        return 1 if value else -1
    raise ValueError(f"An answer must be True, False or None (can't say), not {answer!r}.")

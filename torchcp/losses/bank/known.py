"""The constraints as one source's items see them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchcp.constraints import Constraints
from torchcp.constraints.labels import UNLABELLED, encode_labels
from torchcp.linalg.matrix import SparseMatrix


@dataclass(frozen=True, eq=False)
class Known:
    """What is known of one source's items.

    Attributes:
        z: The constraints, with these items as rows.
        pairs: Those of its entries that were given one by one, if any.
        codes: With one label an item, each item's place in ``classes``, or −1.
        classes: The distinct labels of both sources, sorted.
        columns: Each class's column of the logits: its own number, or else its place.
        n_columns: How many columns that takes.
        numbered: Whether the classes are such numbers.
        labelled: The share of the items that have a label.
    """

    z: Constraints
    pairs: SparseMatrix | None
    codes: Tensor | None
    classes: list[Hashable]
    columns: Tensor
    n_columns: int
    numbered: bool
    labelled: float

    @cached_property
    def must_links(self) -> SparseMatrix | None:
        return None if self.pairs is None else self.pairs.where(self.pairs.values > 0)

    @cached_property
    def must_linked(self) -> Tensor:
        """``[items]``: whether each is in a must-link."""
        none = torch.zeros_like(self.z.row_groups, dtype=torch.bool)
        return none if self.must_links is None else none.index_fill(0, self.must_links.row, True)

    def has_label(self, rows: Tensor) -> Tensor:
        if self.codes is not None:
            return self.codes[rows] >= 0
        return (self.z.row_groups[rows] >= 0) & self.z.by_label

    def check_head(self, n_columns: int, n_sources: int, clusters: bool) -> None:
        """Raise unless logits of this width can learn from these constraints."""
        if self.z.by_label and self.codes is None and self.classes:
            raise ValueError("A softmax cannot learn multi-labels. Leave out the logits.")
        if not self.z.by_label and n_sources == 2:
            raise ValueError("Pairs give clusters to one source only. Leave out the logits.")
        if (clusters or not self.z.by_label) and n_columns > self.z.shape[0]:
            raise ValueError(f"{n_columns} are more clusters than items: {self.z.shape[0]}.")
        if not clusters and n_columns < self.n_columns:
            raise ValueError(
                f"The logits have {n_columns} columns, but the labels need {self.n_columns}: "
                "column c is class c. Number the classes from 0, or widen the head."
            )


def read_constraints(z: Constraints) -> list[Known]:
    """Return what is known of the rows' items, and of the columns'."""
    device, pairs = z.core.device, z._pairs
    pairs = None if pairs is None else pairs.to(device, torch.float32)
    labels = z._labels or (_labels_of_groups(z) if z.by_label else ())
    encoded, classes = encode_labels(*labels) if labels else ([], [])
    single = bool(classes) and encoded[0].ndim == 1
    numbered = all(isinstance(x, int | float) and x >= 0 and x % 1 == 0 for x in classes)
    numbers: Any = classes if numbered else range(len(classes))
    columns = torch.tensor(list(map(int, numbers)), dtype=torch.long, device=device)
    head = columns, int(max(numbers, default=-1)) + 1, numbered

    def side(z: Constraints, pairs: SparseMatrix | None, at: int) -> Known:
        codes = encoded[at].to(device) if single else None
        has_label = (z.row_groups >= 0) & z.by_label if codes is None else codes >= 0
        return Known(z, pairs, codes, classes, *head, float(has_label.float().mean()))

    turned = replace(z, row_groups=z.col_groups, col_groups=z.row_groups, core=z.core.T)
    return [side(z, pairs, 0), side(turned, None if pairs is None else pairs.T, -1)]


def _labels_of_groups(z: Constraints) -> tuple[Tensor, ...]:
    """Constraints of release 0.3.0 hold no labels, but single labels can be read from the core."""
    same = z.core.where(z.core.values > 0)
    if len(same.row.unique()) < len(same.row) or len(same.col.unique()) < len(same.col):
        return ()
    of_columns = z.core.shape[0] + torch.arange(z.core.shape[1] + 1, device=same.device)
    of_columns[same.col], of_columns[-1] = same.row, UNLABELLED
    return z.row_groups, of_columns[z.col_groups]

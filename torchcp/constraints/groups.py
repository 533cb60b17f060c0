"""Labels as groups of items that are labelled alike, and the core B that links the groups."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcp.constraints.labels import (
    UNLABELLED,
    blanks,
    encode_labels,
    is_labelled,
    share_a_label,
)
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.tensors import SMALL, full_precision
from torchcp.runtime.memory import require_memory

# The group of each row, the group of each column, and the core.
Linked = tuple[Tensor, Tensor, SparseMatrix]


class _Groups(NamedTuple):
    of_item: Tensor
    labels: Tensor
    sizes: Tensor


def is_batch(labels: Any) -> bool:
    """Tell whether ``labels`` is a short vector of class numbers, which need no encoding."""
    vector = isinstance(labels, Tensor) and labels.ndim == 1 and labels.layout == torch.strided
    return vector and labels.dtype in (torch.int32, torch.int64) and 0 < len(labels) <= SMALL


def link_batches(sources: Sequence[Tensor], balance: bool) -> Linked:
    """Do what :func:`link_labels` does, with one wait for the host a source, or none compiled."""
    grouped = [_group_batch(source.to(sources[0].device)) for source in sources]
    return _link(grouped[0], grouped[-1], balance)


@full_precision
def link_labels(sources: Sequence[Any], balance: bool) -> Linked:
    """Group one source's labels or two, of any kind, and link the groups."""
    encoded, _ = encode_labels(*sources)
    grouped = [_group(source.to(encoded[0].device)) for source in encoded]
    height, width = len(grouped[0].labels), len(grouped[-1].labels)
    require_memory(
        64 * height * width,
        encoded[0].device,
        what=f"Linking {height:,} classes or label sets to {width:,}",
        remedy="Use Constraints.from_pairs with a sample of the pairs.",
    )
    return _link(grouped[0], grouped[-1], balance)


def _group(labels: Tensor) -> _Groups:
    known = is_labelled(labels)
    distinct, group, sizes = labels[known].unique(
        dim=0 if labels.ndim == 2 else None, return_inverse=True, return_counts=True
    )
    groups = torch.full_like(known, UNLABELLED, dtype=torch.long).masked_scatter_(known, group)
    return _Groups(groups, distinct, sizes.double())


def _group_batch(labels: Tensor) -> _Groups:
    last, blank = torch.iinfo(torch.long).max, blanks(labels)
    ordered, order = labels.long().masked_fill(blank, last).sort()
    ranks = (ordered.diff(prepend=ordered[:1]) != 0).cumsum(0)
    groups = ranks.scatter(0, order, ranks).masked_fill(blank, UNLABELLED)
    # A compiled graph cannot count the classes, so it leaves room for one an item.
    count = len(labels) if torch.compiler.is_compiling() else int(groups.max()) + 1
    classes = ordered.scatter(0, ranks, ordered)
    sizes = torch.zeros_like(ranks).index_add(0, ranks, (ordered != last).long())
    return _Groups(groups, classes[:count], sizes[:count].double())


def _link(rows: _Groups, cols: _Groups, balance: bool) -> Linked:
    same = share_a_label(rows.labels, cols.labels).double()
    core = 2 * same - 1
    if balance:
        core = (_balance_rows(same, cols.sizes) + _balance_rows(same.T, rows.sizes).T) / 2
    (height, width), entry = core.shape, torch.arange(core.numel(), device=core.device)
    row, col = entry // max(width, 1), entry % max(width, 1)
    return rows.of_item, cols.of_item, SparseMatrix(row, col, core.flatten(), (height, width))


def _balance_rows(same: Tensor, sizes: Tensor) -> Tensor:
    must = (same @ sizes)[:, None]
    return same / must.clamp(min=1) - (1 - same) / (sizes.sum() - must).clamp(min=1)

"""Which cluster goes by which label, and by which number."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from torch import Tensor

from torchcp.linalg.tensors import as_tensor, first_true
from torchcp.spectral.kmeans import renumber


def match(groups: Tensor, others: Tensor, count: int) -> Tensor:
    """Give each of ``count`` groups its own one of ``others``, or -1, so that most items agree.

    Both have one entry per item, negative where there is none.
    """
    known = (groups >= 0) & (others >= 0)
    if not known.any():
        return groups.new_full((count,), -1)
    names, columns = others[known].unique(return_inverse=True)
    # A spare column for each group lets it go unmatched.
    width, own = len(names) + count, np.arange(count)
    cells, shared = np.unique(
        (groups[known] * width + columns).numpy(force=True), return_counts=True
    )
    ends = np.divmod(np.r_[cells, own * (width + 1) + len(names)], width)
    table = csr_array(
        (np.r_[shared + 1, np.ones(count)], np.array(ends, np.int32)), shape=(count, width)
    )
    chosen = torch.tensor(min_weight_full_bipartite_matching(table, maximize=True)[1], device="cpu")
    return torch.cat([names, names.new_full((count,), -1)])[chosen.long().to(names.device)]


def match_classes(labels: Tensor, classes: Tensor, limit: int) -> Tensor:
    """Return for each class a cluster of its own.

    A class takes the cluster that holds most of it. Where another class has more right to that, it
    opens a new one, or at the ``limit`` takes over the smallest cluster without a class.
    """
    matched = match(classes, labels, int(classes.max()) + 1)
    (unmatched,), sizes = (matched < 0).nonzero(as_tuple=True), labels.bincount()
    new = torch.arange(
        len(sizes), min(len(sizes) + len(unmatched), max(limit, len(sizes))), device=labels.device
    )
    spare = sizes.index_fill(0, matched[matched >= 0], len(labels) + 1).argsort(stable=True)
    matched[unmatched] = torch.cat([new, spare])[: len(unmatched)]
    return matched


def name_clusters(
    labels: Tensor, sources: Sequence[tuple[Tensor | None, Sequence[Hashable]]]
) -> list[Hashable]:
    """Return for each cluster number the name that it holds most of, with none used twice.

    Each source has every item's class or -1, and the classes' names. Earlier sources win.
    """
    found: list[Hashable] = [None] * (int(labels.max()) + 1)
    for classes, names in sources:
        used = set(found)
        for number, each in enumerate(
            [] if classes is None else match(labels, classes, len(found)).tolist()
        ):
            if each >= 0 and found[number] is None and names[each] not in used:
                found[number] = names[each]
    return found


def read_previous(previous: Any, size: int) -> Tensor:
    """Check ``previous_labels``."""
    numbers = as_tensor(previous, "previous_labels")
    if numbers.shape != (size,):
        raise ValueError(
            f"previous_labels must hold one cluster number for each of the {size} items, with -1 "
            f"for a new item, but has shape {list(numbers.shape)}."
        )
    numbers = numbers.double().nan_to_num(-1)
    # `predict_proba` has a column for every number up to the largest.
    wrong = (numbers % 1 != 0) | (numbers < -1) | (numbers > max(100 * size, 1e6))
    if (row := first_true(wrong)) is not None:
        raise ValueError(f"previous_labels[{row}] is {numbers[row]:g}, not a cluster number or -1.")
    return numbers.long()


def number_clusters(labels: Tensor, previous: Tensor | None) -> Tensor:
    """Number clusters in order of first appearance, or let them keep their ``previous`` numbers.

    A cluster without a forerunner gets a number above all the old ones, so that no number comes to
    mean something else.
    """
    count = int(labels.max()) + 1
    labels = renumber(labels)
    if previous is None:
        return labels
    previous = previous.to(labels.device)
    numbers = match(labels, previous, count)
    fresh = previous.max() + (numbers < 0).cumsum(0)
    return numbers.where(numbers >= 0, fresh)[labels]

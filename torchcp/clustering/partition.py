"""Clusters that are made of parts, and the sums over groups of items that everything needs."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchcp.linalg.components import connected_components
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.tensors import squared_lengths


class Partition(NamedTuple):
    """Each item's part, and each part's cluster.

    A part is one round lump of items. A cluster has several where pairs or the graph have joined
    lumps that the features keep apart.
    """

    parts: Tensor
    owner: Tensor

    @classmethod
    def of(cls, labels: Tensor, pieces: Tensor | None = None) -> Self:
        """Give each cluster one part, or one for each of the ``pieces`` that it meets."""
        pieces = labels if pieces is None else pieces
        width = len(labels) + int(pieces.max()) + 1
        keys, parts = (labels * width + pieces).unique(return_inverse=True)
        return cls(parts, compact(keys // width))

    @property
    def labels(self) -> Tensor:
        return self.owner[self.parts]

    @property
    def n_clusters(self) -> int:
        return int(self.owner.max()) + 1

    def moved_to(self, labels: Tensor) -> Self:
        """Take these clusters. A piece under half of its old part joins its cluster's largest."""
        pieces, owner = self.of(labels, self.parts)
        sizes = pieces.bincount()
        largest = group_argmax(sizes, owner, int(owner.max()) + 1)[owner]
        stays = 2 * sizes[pieces] >= self.parts.bincount()[self.parts]
        return self.of(labels, pieces.where(stays, largest[pieces]))


def must_link_chains(pairs: SparseMatrix) -> Tensor:
    """Give the items that must-links join, directly or through others, one number."""
    must = pairs.values > 0
    return connected_components(pairs.row[must], pairs.col[must], pairs.shape[0])


def compact(labels: Tensor) -> Tensor:
    """Close the gaps in a numbering, and keep its order."""
    return labels.unique(return_inverse=True)[1]


def share_together(labels: Tensor) -> Tensor:
    """Return the chance that two random items lie in one cluster."""
    return (labels.bincount() / len(labels)).square().sum()


def group_sums(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """Add up the rows of ``values`` by group: faster than ``index_add``, and in a fixed order."""
    sizes = groups.bincount(minlength=count)
    return embedding_bag(groups.argsort(stable=True), values, sizes.cumsum(0) - sizes, mode="sum")


def group_means(values: Tensor, groups: Tensor, count: int = 0) -> tuple[Tensor, Tensor]:
    """Return each group's mean row and its size. An empty group has zeros."""
    sizes = groups.bincount(minlength=count).to(values.dtype)
    return group_sums(values, groups, len(sizes)) / sizes.clamp(min=1)[:, None], sizes


def group_argmax(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """Return the first position of each group's largest value, or ``len(values)`` for none."""
    largest = values.new_zeros(count).scatter_reduce(0, groups, values, "amax", include_self=False)
    places = torch.arange(len(values), device=values.device)
    places = places.where(values == largest[groups], len(values))
    return groups.new_full((count,), len(values)).scatter_reduce(0, groups, places, "amin")


def all_distances(points: Tensor, centres: Tensor) -> Tensor:
    """Return the squared distance of every point to every centre."""
    lengths = squared_lengths(points)[:, None] + squared_lengths(centres)
    return lengths.addmm_(points, centres.T, alpha=-2).clamp_(min=0)

"""The clusters as questions see them: their sizes, their neighbours and their typical members."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchcp.clustering.partition import Partition, all_distances, group_means, group_sums
from torchcp.clustering.search.local_search import LocalSearch, Solution
from torchcp.linalg.matrix import SparseMatrix
from torchcp.runtime.memory import blocks

_NEARBY = 6
# How often a right answer about two typical members is untrue of their groups.
_UNTYPICAL = 0.075
# Each "can't say" leaves its two items this share of their worth.
_UNCLEAR = 0.2


class Members(NamedTuple):
    """The items, by group and from the most typical down, and where each group starts."""

    order: list[int]
    starts: list[int]

    def of(self, group: int) -> Iterator[int]:
        return (self.order[at] for at in range(self.starts[group], self.starts[group + 1]))


@dataclass(frozen=True, eq=False)
class Summary:
    """A solution, and every pair that has been put to the user, with 0 for "can't say"."""

    search: LocalSearch
    solution: Solution
    said: SparseMatrix

    @cached_property
    def groups(self) -> Partition:
        """The clusters as the features have them, so that an answer against them stands out."""
        odds = self.solution.odds
        owner = odds.parts.new_zeros(int(odds.parts.max()) + 1)
        return Partition(odds.best(odds.parts), owner.index_put_((odds.parts,), odds.clusters))

    @cached_property
    def labels(self) -> Tensor:
        return self.groups.labels

    @cached_property
    def sizes(self) -> Tensor:
        return self.labels.bincount(minlength=self.groups.n_clusters).to(self.points.dtype)

    @property
    def points(self) -> Tensor:
        return self.solution.view.points

    @cached_property
    def edges(self) -> SparseMatrix:
        """Each edge of the graph, once."""
        edges = self.search.geometry.adjusted.entries
        return edges.where(edges.row < edges.col)

    def volumes(self, groups: Tensor) -> Tensor:
        """Return the weight of the edges of each group's items."""
        degrees = self.search.geometry.adjusted.entries.row_sums()
        return group_sums(degrees[:, None], groups, int(groups.max()) + 1)[:, 0]

    @cached_property
    def words(self) -> SparseMatrix:
        """What each pair adds to the log-odds that the groups of its items are one."""
        pairs, error = self.search.pairs, _UNTYPICAL + self.search.allowed
        return pairs.with_values(pairs.values * math.log((1 - error) / error))

    @cached_property
    def clear(self) -> Tensor:
        """1 for each item, and less where the user could not say."""
        unclear = self.said.where(self.said.values == 0)
        times = torch.cat([unclear.row, unclear.col]).bincount(minlength=len(self.points))
        return _UNCLEAR ** times.clamp(max=20)

    @cached_property
    def standing(self) -> Tensor:
        """How well each item can speak for its cluster, wherever in it the item lies."""
        moved = self.solution.labels != self.labels
        return self.solution.sure.log() + self.clear.log() - 10 * moved

    def members(self, groups: Tensor) -> Members:
        """Rank the items of each group, by standing and by nearness to its centre."""
        squared = (self.points - group_means(self.points, groups)[0][groups]).square_().sum(dim=1)
        typical = self.standing - squared / squared.mean().clamp(min=1e-12)
        order = typical.argsort(descending=True, stable=True)
        sizes = groups.bincount(minlength=len(self.groups.owner))
        order = order[groups[order].argsort(stable=True)]
        return Members(order.tolist(), [0, *sizes.cumsum(0).tolist()])

    @cached_property
    def of_parts(self) -> Members:
        return self.members(self.groups.parts)

    @cached_property
    def of_clusters(self) -> Members:
        return self.members(self.labels)

    def nearby_parts(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return pairs of nearby parts in different clusters, and their squared distances."""
        owner, found = self.groups.owner, []
        centres, sizes = group_means(self.points, self.groups.parts, len(owner))
        for rows in blocks(len(centres), 2 * len(centres), centres.device):
            void = (owner[rows, None] == owner) | (sizes[rows, None] * sizes == 0)
            squared = all_distances(centres[rows], centres).masked_fill_(void, torch.inf)
            found.append(squared.topk(min(_NEARBY, len(centres)), largest=False))
        squared, others = map(torch.cat, zip(*found, strict=True))
        own, place = squared.isfinite().nonzero(as_tuple=True)
        return own, others[own, place], squared[own, place]

"""Keeping each class with its own cluster while groups move."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchcp.clustering.partition import Partition, group_argmax
from torchcp.linalg.matrix import SparseMatrix

# So that the pairs of all holders stay few.
_MOST_HOLDERS = 1024


class Seats(NamedTuple):
    """The labelled clusters, each through its surest labelled item.

    Attributes:
        holders: Those items.
        strays: The labelled items whose features would place them in another cluster.
        leaders: The holder of each stray's class.
        guests: The strays that lie in another class's cluster.
    """

    holders: Tensor
    strays: Tensor
    leaders: Tensor
    guests: Tensor

    @classmethod
    def of(cls, pinned: Tensor, likeliest: Tensor, sure: Tensor) -> Self:
        """``pinned`` is the cluster that each item's label puts it in, or -1."""
        (seated,) = (pinned == likeliest).nonzero(as_tuple=True)
        seats, which = pinned[seated].unique(return_inverse=True)
        holders = seated[group_argmax(sure[seated], which, len(seats))]
        (strays,) = (torch.isin(pinned, seats) & (pinned != likeliest)).nonzero(as_tuple=True)
        leaders = holders[torch.searchsorted(seats, pinned[strays])]
        return cls(holders, strays, leaders, strays[torch.isin(likeliest[strays], seats)])

    def kept_apart(self, odds: SparseMatrix) -> SparseMatrix:
        """Add to the pairs' log-odds that no two labelled clusters are one."""
        # A guest's must-links are about itself, and not about the cluster that it lies in.
        of_guests = torch.isin(odds.row, self.guests) | torch.isin(odds.col, self.guests)
        odds = odds.where(~(of_guests & (odds.values > 0)))
        if (count := min(len(self.holders), _MOST_HOLDERS)) < 2:
            return odds
        first, second = self.holders[torch.triu_indices(count, count, 1, device=odds.device)]
        never = odds.values.new_full(first.shape, -1e3)
        return odds + SparseMatrix.from_entries(first, second, never, odds.shape)

    def with_strays_seated(self, partition: Partition) -> Partition:
        """Bring strays to their class, or they could outvote it and carry off its name."""
        if not len(self.strays):
            return partition
        labels = partition.labels
        return partition.moved_to(labels.index_put((self.strays,), labels[self.leaders]))

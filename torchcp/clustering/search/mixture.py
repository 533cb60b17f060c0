"""What an item's own features and its neighbours say about its cluster, before any pair."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchcp.clustering.partition import Partition, all_distances, group_means
from torchcp.linalg.matrix import SparseMatrix
from torchcp.runtime.memory import blocks

# Each item is weighed against this many clusters, so memory does not grow with their number.
CANDIDATES = 8
# Real features never rule a cluster out: their log-odds against it level off here.
CEILING = 12.0
# Real features vary together, and tell about as much as this many independent ones.
EFFECTIVE_WIDTH = 12
# A prior in full proportion to size would let large clusters eat their neighbours.
SIZE_WEIGHT = 0.5
# No lack of votes counts for more than log 0.02 against a cluster.
_VOTE_FLOOR = 0.02


class Odds(NamedTuple):
    """``[n, c]``: each item's likeliest clusters, their log-probabilities, and its part in each."""

    clusters: Tensor
    logs: Tensor
    parts: Tensor

    def best(self, table: Tensor, logs: Tensor | None = None) -> Tensor:
        """Return the entry of ``table`` at each item's likeliest cluster."""
        logs = self.logs if logs is None else logs
        return table.gather(1, logs.argmax(dim=1, keepdim=True))[:, 0]

    def favouring(self, labels: Tensor) -> "Odds":
        """Make each item's cluster in ``labels`` the likeliest, by a hair where it was not."""
        best = self.logs.amax(dim=1, keepdim=True)
        logs = self.logs.where(self.clusters != labels[:, None], best + 1e-3)
        return self._replace(logs=logs.log_softmax(dim=1))


@dataclass(frozen=True, eq=False)
class Mixture:
    """Round Gaussians of one spread, one for each part, and the cluster that owns each."""

    centres: Tensor
    sizes: Tensor
    owner: Tensor
    spread: Tensor
    width: float

    @classmethod
    def fit(cls, points: Tensor, partition: Partition, width: float) -> Self:
        """``width`` is how many independent features the points are taken to be worth."""
        centres, sizes = group_means(points, partition.parts)
        total = points.square().sum(dtype=torch.float64)
        scatter = total - (centres.square().sum(dim=1) * sizes).sum(dtype=torch.float64)
        # Copies, or as many parts as items, would leave no spread at all.
        spread = (scatter / max(len(points) - len(sizes), 1)).maximum(1e-4 * total / len(points))
        return cls(centres, sizes, partition.owner, spread.float().clamp(min=1e-12), width)

    def logits(self, points: Tensor, own: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return each point's log-odds for every cluster, and its likeliest part in each.

        A fitted item, whose part is ``own``, is judged as if it had not helped place that centre.
        """
        squared = all_distances(points, self.centres)
        if own is not None:
            size = self.sizes[own, None]
            apart = squared.gather(1, own[:, None]) * size / (size - 1)
            squared.scatter_(1, own[:, None], apart.where(size > 1, self.spread))
        logits = squared.mul_(-self.width / 2 / self.spread).add_(SIZE_WEIGHT * self.sizes.log())
        count, owner = int(self.owner.max()) + 1, self.owner.expand_as(logits)
        parts = torch.arange(len(self.owner), device=points.device).expand_as(logits)
        if count == len(self.owner):  # Parts are in the order of their clusters.
            return logits, parts
        best = logits.new_full((len(points), count), -torch.inf)
        best.scatter_reduce_(1, owner, logits, "amax")
        winners = parts * (logits == best.gather(1, owner))
        return best, owner.new_zeros(best.shape).scatter_reduce_(1, owner, winners, "amax")

    def odds(
        self,
        points: Tensor,
        own: Tensor,
        shares: SparseMatrix | None,
        of_labels: tuple[Tensor, Tensor] | None,
    ) -> Odds:
        """Weigh every fitted item against its likeliest clusters, and its own.

        Args:
            points: The fitted items.
            own: Their parts.
            shares: Each neighbour's share of an item's votes, if votes are to count.
            of_labels: Some clusters, and ``[n, those]`` log-odds that labels add to them.
        """
        found, labels = [], self.owner[own]
        for rows in blocks(len(points), 4 * len(self.owner), points.device):
            logits, parts = self.logits(points[rows], own[rows])
            # As under heavy tails, a point far from every centre says little about its own.
            logits /= (logits.amax(dim=1, keepdim=True) / -self.width).clamp_(min=1)
            if shares is not None:
                logits += vote_logits(_votes(shares, labels, rows, logits.shape[1]))
            if of_labels is not None:
                logits[:, of_labels[0]] += of_labels[1][rows]
            logs = levelled(logits)
            rank = logs.scatter(1, labels[rows, None], 1.0)
            clusters = rank.topk(min(CANDIDATES, logs.shape[1])).indices
            found.append((clusters, logs.gather(1, clusters), parts.gather(1, clusters)))
        clusters, logs, parts = map(torch.cat, zip(*found, strict=True))
        return Odds(clusters, logs.log_softmax(dim=1), parts)


def vote_logits(shares: Tensor) -> Tensor:
    """Return what the shares of an item's neighbours in each cluster add to its log-odds."""
    return shares.add(_VOTE_FLOOR).log_()


def levelled(logits: Tensor) -> Tensor:
    """Return log-odds against each row's best that keep their order, but never pass the ceiling."""
    gaps = (logits.amax(dim=1, keepdim=True) - logits).clamp_(max=1e6)
    return gaps.div_(gaps / -CEILING - 1)


def _votes(shares: SparseMatrix, labels: Tensor, rows: slice, count: int) -> Tensor:
    """Return, for some of the items, the shares of their neighbours in each cluster."""
    bounds = torch.tensor([rows.start, rows.stop], device=shares.device)
    entries = slice(*torch.searchsorted(shares.row, bounds).tolist())
    cells = (shares.row[entries] - rows.start) * count + labels.index_select(0, shares.col[entries])
    votes = shares.values.new_zeros((rows.stop - rows.start) * count)
    return votes.index_add_(0, cells, shares.values[entries]).view(-1, count)

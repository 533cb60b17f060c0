"""Groups that plain distance sets apart, whatever their sizes: down to one item, or one group.

Smoothing over a graph finds clusters even in noise, and blurs groups of fewer items than an item
has neighbours. So the unsmoothed points get a start of their own, and a likelihood decides.
"""

import math

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree
from torch import Tensor

from torchcp.clustering.init.dendrogram import Dendrogram
from torchcp.clustering.partition import Partition, all_distances, compact, group_means
from torchcp.graph.metrics import squared_distances

_JUMPS, _CLEARLY, _MOST_CELLS = 6, 20.0, 1 << 26
# Single linkage needs only each item's first few neighbours, and more for a small collection.
_NEIGHBORS, _SMALL = 4, 2048


def find_islands(
    points: Tensor, neighbors: Tensor, count: int | None, rival: Tensor
) -> Tensor | None:
    """Return the likeliest clusters of single linkage, unless those of ``rival`` are likelier."""
    tree = _single_linkage(points, neighbors[:, : None if len(points) < _SMALL else _NEIGHBORS])
    counts = [count] if count else [len(points) - len(tree.heights)]
    counts += [] if count else tree.gaps(len(points), _JUMPS)
    total = points.square().sum(dtype=torch.float64).item()
    cuts = [_without_stragglers(points, tree.cut(each), total) for each in sorted({*counts} - {1})]
    cuts = [cut for cut in cuts if count in (None, int(cut.max()) + 1)]
    if (
        any(len(Partition.of(cut, rival).owner) == cut.max() + 1 == rival.max() + 1 for cut in cuts)
        and count
    ):
        return rival
    whole = torch.zeros_like(rival)
    scores = [log_evidence(points, cut, total) for cut in (whole, *cuts, rival)]
    # Where clusters overlap, none is likelier than one, and a stray item must not count as a find.
    scores[0] += _CLEARLY if count else 0
    scores[-1] -= 1e-6 * points.numel()  # The same clusters under other numbers.
    return [None if count else whole, *cuts, None][int(np.argmax(scores))]


def _without_stragglers(points: Tensor, labels: Tensor, total: float) -> Tensor:
    """Give back to the nearest group each lone item that lies within its noise."""
    centres, sizes = group_means(points, labels)
    (lone,), (groups,) = (mask.nonzero(as_tuple=True) for mask in (sizes == 1, sizes > 1))
    if not len(lone) or not len(groups) or len(lone) * len(groups) > _MOST_CELLS:
        return labels
    noise = (total - (sizes @ centres.square().sum(dim=1)).item()) / (len(points) - len(sizes))
    squared, nearest = (
        all_distances(centres[lone], centres[groups]) / (1 + 1 / sizes[groups])
    ).min(dim=1)
    # χ² with as many degrees as features, at 4.5 standard deviations of its cube root.
    reach = noise * (1 + 4.5 * math.sqrt(2 / 9 / points.shape[1])) ** 3
    target = torch.arange(len(sizes), device=points.device)
    target[lone] = groups[nearest].where(squared < reach, lone)
    return compact(target)[labels]


def log_evidence(points: Tensor, labels: Tensor, total: float) -> float:
    """Return the log-likelihood of round Gaussian groups, with their centres integrated out.

    ``points`` are centred, and ``total`` is the sum of their squares. The centres are taken to be
    drawn from one Gaussian, so every cluster pays for its own, and noise is best left whole.
    """
    (size, width), (centres, sizes) = points.shape, group_means(points, labels)
    lengths, sizes = centres.square().sum(dim=1).double(), sizes.double()
    overall, free = max(total / (size - 1 or 1) / width, 1e-30), size - len(sizes)
    # Copies of an item have no spread at all, and must not be worth everything.
    noise = max((total - (sizes @ lengths).item()) / (free or 1) / width, 1e-3 * overall)
    noise = min(noise, overall) if free else overall
    spread = lengths.sum() - centres.sum(dim=0).double().square().sum() / len(sizes)
    scatter = spread / (len(sizes) - 1 or 1) / width
    variances = noise + sizes * (scatter - noise * sizes.reciprocal().mean()).clamp(min=0)
    # The mean of that Gaussian is unknown too, which spares one centre its price.
    weights = sizes / variances
    mean = (weights / weights.sum()).to(centres) @ centres
    offsets = weights @ lengths - weights.sum() * mean.square().sum()
    of_centres = (width * (variances.log().sum() + weights.sum().log()) + offsets).item()
    of_items = free * width * math.log(noise) + (total - (sizes @ lengths).item()) / noise
    return (sizes @ (sizes / size).log()).item() - (of_centres + of_items) / 2


def _single_linkage(points: Tensor, neighbors: Tensor) -> Dendrogram:
    size, device = len(points), points.device
    lengths = squared_distances(points, points, neighbors).flatten().double().numpy(force=True)
    ends = np.arange(size).repeat(neighbors.shape[1]), neighbors.flatten().numpy(force=True)
    # SciPy takes a length of 0 for no edge.
    edges = coo_array((lengths + 1e-12, np.array(ends, np.int32)), shape=(size, size))
    forest = minimum_spanning_tree(edges).tocoo()
    heights, order = torch.tensor(forest.data, device=device).sort()
    first, second = (
        torch.tensor(end, device=device).long()[order] for end in (forest.row, forest.col)
    )
    return Dendrogram(first, second, heights, size)

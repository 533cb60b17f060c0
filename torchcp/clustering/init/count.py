"""Where to cut the dendrogram when the count is open."""

import math

import torch
from torch import Tensor

from torchcp.clustering.init.dendrogram import Dendrogram
from torchcp.clustering.partition import all_distances, group_means, share_together
from torchcp.graph import Graph
from torchcp.linalg.matrix import SparseMatrix

# Counts are tried this factor apart.
_STEP = 1.15


def clearest_count(points: Tensor, graph: Graph, tree: Dendrogram, most: int) -> int:
    """Return the count, 2 to ``most``, with the highest silhouette × (κ³ × apart × evenness⁶)².

    The silhouette alone likes a dust of cliques, a few far-flung halves, and one lump beside its
    outliers about as well. Against the first speaks Cohen's κ: how much more often than by chance
    linked points share a cluster. Against the second, the share of all pairs that lie apart.
    Against the third, evenness: that share, over what equal clusters would have. The powers make up
    for how little each varies. The objective cannot propose the count: real clusters have clusters
    within them, so their likelihood goes on rising with it.
    """
    most = max(most, 2)
    steps = range(math.ceil(math.log(most / 2, _STEP)) + 1)
    best, found, edges = -math.inf, 2, graph.entries
    order = (edges.row - edges.values.double() / 2).argsort()
    rank = order.argsort() - edges.offsets()[edges.row]
    counts = {min(round(2 * _STEP**step), most) for step in steps} | {*tree.gaps(most)}
    for count in sorted(counts - {1}):
        labels = tree.cut(count)
        sizes = labels.bincount()
        # A cluster cannot hold more of a point's edges than it has members, so only those count.
        possible = edges.with_values(edges.values * (rank < sizes[labels][edges.row]))
        apart = 1 - share_together(labels).item()
        kappa = max(1 - cut_share(possible, labels) / apart, 0) if apart else 0
        if count > 32 and kappa**6 < best:  # No finer cut can win.
            break
        evenness = apart / (1 - 1 / count)
        if (score := silhouette(points, labels) * (kappa**3 * apart * evenness**6) ** 2) > best:
            best, found = score, count
    return found


def silhouette(points: Tensor, labels: Tensor) -> float:
    """Return the mean silhouette of a sample, on squared distances, which need only the centres."""
    centres, sizes = group_means(points, labels)
    lengths = points.square().sum(dim=1, keepdim=True)
    spreads = (group_means(lengths, labels)[0][:, 0] - centres.square().sum(dim=1)).clamp(min=0)
    sample = slice(None, None, len(points) // 1024 + 1)
    own, distances = labels[sample, None], all_distances(points[sample], centres).add_(spreads)
    within = distances.gather(1, own) * sizes[own] / (sizes[own] - 1).clamp(min=1)
    between = distances.scatter_(1, own, torch.inf).amin(dim=1, keepdim=True)
    return ((between - within) / between.maximum(within) * (sizes[own] > 1)).nanmean().item()


def cut_share(edges: SparseMatrix, labels: Tensor) -> float:
    """Return the share of the edges' weight that runs between clusters."""
    cut = labels.index_select(0, edges.row) != labels.index_select(0, edges.col)
    return ((edges.values * cut).sum() / edges.values.sum().clamp(min=1e-30)).item()

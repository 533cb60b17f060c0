"""How many clusters the features show."""

import math

import torch
from torch import Tensor

from torchcp.clustering.init.dendrogram import Dendrogram
from torchcp.clustering.partition import all_distances, group_means
from torchcp.graph import Graph
from torchcp.spectral.eigenvectors import Spectrum, spectrum

_SAMPLE = 1024
# Counts are tried this factor apart, and wherever the tree's heights jump.
_STEP, _JUMPS = 1.15, 4
# The search ends once clarity has fallen to this share of the best, at four times its count.
_FADED = 0.6
# Of two counts that are about as clear, the lower is taken.
_THRIFT = 0.1
# Eigenvectors cost the square of their number.
_FIRST_EIGENPAIRS, _MOST_EIGENPAIRS = 32, 512


def clearest_count(points: Tensor, graph: Graph, tree: Dendrogram) -> int:
    """Return the count, from 2 up, at which the tree's clusters have the most :func:`clarity`."""
    most = max(len(points) // 2, 2)
    steps = range(math.ceil(math.log(most / 2, _STEP)) + 1)
    counts = {min(round(2 * _STEP**step), most) for step in steps} | {*tree.gaps(most, _JUMPS)}
    best, found = -math.inf, 2
    for count in sorted(counts - {1}):
        score = clarity(points, graph, tree.cut(count))
        if score > best:
            best, found = score, count
        if count > 4 * max(found, 32) and score < _FADED * best:
            break
    return found


def clarity(points: Tensor, graph: Graph, labels: Tensor) -> float:
    """Return silhouette² × contrast × coverage, each of which fails alone.

    The silhouette, here on squared distances, likes a few far-flung halves and a dust of tight
    cliques about as well. Contrast, the correlation of being together with being near, rules out
    the dust. Coverage, high where clusters hold most edges but few of all pairs, rules out both.
    """
    centres, sizes = group_means(points, labels)
    lengths = points.square().sum(dim=1, keepdim=True)
    spreads = (group_means(lengths, labels)[0][:, 0] - centres.square().sum(dim=1)).clamp(min=0)

    sample = slice(None, None, len(points) // _SAMPLE + 1)
    own, distances = labels[sample, None], all_distances(points[sample], centres).add_(spreads)
    within = distances.gather(1, own) * sizes[own] / (sizes[own] - 1).clamp(min=1)
    between = distances.scatter_(1, own, torch.inf).amin(dim=1, keepdim=True)
    silhouette = ((between - within) / between.maximum(within) * (sizes[own] > 1)).nanmean()

    n_pairs, n_within = len(points) * (len(points) - 1), (sizes * (sizes - 1)).sum()
    chance = n_within / n_pairs
    total = lengths.mean() - (sizes @ centres / len(points)).square().sum()
    nearer = total * len(points) ** 2 / n_pairs - (sizes.square() @ spreads) / n_within
    contrast = nearer * (chance / (1 - chance)).sqrt()
    coverage = (1 - cut_share(graph, labels)) * (1 - chance).square()
    clear = silhouette.clamp(min=0).square() * contrast.clamp(min=0) * coverage
    return clear.nan_to_num(-1).item() / len(sizes) ** _THRIFT


def cut_share(graph: Graph, labels: Tensor) -> Tensor:
    """Return the share of the graph's weight that runs between clusters."""
    edges = graph.entries
    cut = labels.index_select(0, edges.row) != labels.index_select(0, edges.col)
    return (edges.values * cut).sum() / edges.values.sum().clamp(min=1e-30)


def spectrum_past_gap(graph: Graph, generator: torch.Generator) -> Spectrum:
    """Return enough leading eigenpairs for :func:`eigengap_count` to see past its answer."""
    count = _FIRST_EIGENPAIRS
    while True:
        leading = spectrum(graph, count, generator)
        rates, found = 1 - leading.values, eigengap_count(leading)
        # So far from 1, or so far past the gap, no further eigenvalue stands for a cluster.
        beyond = rates[-1] > 0.5 or (found <= count // 2 and rates[-1] > 0.1)
        thin = found <= count // 4 and rates[-1] > 20 * rates[found - 1] + 1e-4
        if beyond or thin or count >= min(len(graph), _MOST_EIGENPAIRS):
            return leading
        count *= 2


def eigengap_count(leading: Spectrum) -> int:
    """Return the count with the clearest eigengap, or 1 for a graph without a well-parted group."""
    rates = (1 - leading.values[1:]).clamp(min=0)
    # An eigenvalue below 1/2 stands for a group that has most of its weight outside itself.
    rates = rates[: int((rates < 0.5).sum()) + 1]
    if len(rates) < 2:
        return 1
    # A wide gap marks compact clusters. Long, thin ones show only as a jump from almost 0.
    score = (rates + 0.5).log().diff() + (rates + 1e-4).log().diff() / 15 * (rates[:-1] < 5e-4)
    return int(score.argmax()) + 2

"""Where the search starts. No one start suits every collection, so the objective chooses."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchcp.clustering.graph.geometry import THIN
from torchcp.clustering.graph.whitening import within_metric
from torchcp.clustering.init.count import cut_share
from torchcp.clustering.init.cuts import first_cuts
from torchcp.clustering.init.dendrogram import Dendrogram, agglomerate
from torchcp.clustering.partition import Partition, group_sums
from torchcp.clustering.search.local_search import LocalSearch, Solution, View, best_of
from torchcp.clustering.search.split_merge import halvings
from torchcp.graph import Graph
from torchcp.runtime.randomness import shuffled
from torchcp.spectral.eigenvectors import eigengap_count, spectrum, spectrum_past_gap
from torchcp.spectral.kmeans import kmeans

# A cluster without a label stays apart if less than this share of its edges lead to labelled ones.
_MOST_LINKED = 0.25
# Beside the objective, a cut e times thinner counts so much, down to this share of the edges.
_CUT_WORTH, _THINNEST_CUT = 3.0, 0.002
# A cluster is large from so many points and pairs, and then has up to 2⁴ parts of a fifth of that.
_LARGE = 1500
# Restarts cost little while points × clusters are few. They pay where pairs can overrule features,
# and fit noise unless there are so many for every two clusters.
_RESTART_CELLS, _RESTART_PAIRS = 20_000, 5
_COOLING = (8, 6, 4, 3, 2, 1.5, 1, 1)


def best_start(search: LocalSearch, restarts: int, generator: torch.Generator) -> Solution:
    """Improve each start that suits the collection, and return the best.

    Args:
        search: The collection and its evidence.
        restarts: How often to cool down from a random partition, where that pays.
        generator: For those partitions.
    """
    geometry, chances = search.geometry, search.class_chances
    improve = search.improve if len(search.pairs.values) else lambda solution: solution
    if chances is not None and search.count == chances.shape[1]:
        return improve(search.step(Partition.of(chances.argmax(dim=1))))
    tree = agglomerate(geometry.smoothed, geometry.adjusted.entries)
    unlabelled = replace(search, classes=None)
    best = best_of(
        *(unlabelled.step(Partition.of(cut), view) for cut, view in first_cuts(search, tree))
    )
    if chances is not None:
        return improve(
            search.step(Partition.of(_with_classes(search, best.partition.labels, chances)))
        )
    best = improve(best) if len(search.pairs.values) else search.step(best.partition, best.view)
    best = _or_whole(search, _or_winding(search, best, tree, generator), generator)
    return _or_restarted(search, best, restarts, generator)


def _with_classes(search: LocalSearch, clusters: Tensor, chances: Tensor) -> Tensor:
    """Keep the clusters without a label, and give all other points their likeliest class."""
    assert search.classes is not None
    edges, sizes, named = search.geometry.adjusted.entries, clusters.bincount(), chances.shape[1]
    labelled = clusters[search.classes >= 0].bincount(minlength=len(sizes)) / sizes
    # A fragment beside labelled clusters is more likely of their classes than one of its own.
    toward = edges.with_values(edges.values * (labelled > 0)[clusters[edges.col]]).row_sums()
    sums = group_sums(torch.stack([toward, edges.row_sums()], dim=1), clusters, len(sizes))
    claim = sums[:, 0] / sums[:, 1].clamp(min=1e-12) + labelled + (labelled > 0)
    spare = min(
        len(sizes) if search.count else int((claim < _MOST_LINKED).sum()), search.limit - named
    )
    unnamed = claim.argsort(stable=True)[:spare]
    return torch.where(torch.isin(clusters, unnamed), named + clusters, chances.argmax(dim=1))


def _or_winding(
    search: LocalSearch, best: Solution, tree: Dendrogram, generator: torch.Generator
) -> Solution:
    """Try the graph's eigenvectors, which follow curves and sheets however they wind."""
    geometry, graph, count = search.geometry, search.geometry.adjusted, best.partition.n_clusters

    def cut(solution: Solution) -> float:
        return cut_share(graph.entries, solution.labels)

    if not geometry.is_thin or len(geometry) > 10_000 or cut(best) <= _THINNEST_CUT:
        return best
    if geometry.space and not search.count:
        if geometry.points.shape[1] >= THIN:
            return best
        count = min(eigengap_count(spectrum_past_gap(graph, generator)), search.limit)
    pieces = tree.cut(max(2 * math.isqrt(len(geometry)), 4 * count))
    tried = search.step(Partition.of(_spectral(graph, count, generator), pieces))
    tried = search.step(tried.partition)
    # Fewer clusters always have a thinner cut, so a new count must all but part the graph.
    comparable = count == best.partition.n_clusters or cut(tried) < 2 * _THINNEST_CUT
    if not comparable or tried.partition.n_clusters < max(count, 2):
        return best
    # Round Gaussians cannot like a winding cluster, so here the cut has a say too.
    return max(
        best, tried, key=lambda x: x.objective - _CUT_WORTH * math.log(cut(x) + _THINNEST_CUT)
    )


def _or_whole(search: LocalSearch, best: Solution, generator: torch.Generator) -> Solution:
    """Try the eigenvectors for a few large clusters, whose many pieces merges cannot sort."""
    size, count = len(search.geometry), best.partition.n_clusters
    if count < 2 or min(len(search.pairs.values), size) < _LARGE * count:
        return best
    labels = _spectral(search.geometry.adjusted, count, generator)
    *_, parts = halvings(
        best.view.points, labels, min(int(math.log2(5 * size / count / _LARGE)), 4)
    )
    tried = search.step(search.step(Partition.of(labels, parts), best.view).partition, best.view)
    return best_of(best, tried) if tried.partition.n_clusters == count else best


def _spectral(graph: Graph, count: int, generator: torch.Generator) -> Tensor:
    return kmeans(spectrum(graph, count, generator).embedding(count), count, 3, generator)


def _or_restarted(
    search: LocalSearch, best: Solution, restarts: int, generator: torch.Generator
) -> Solution:
    """Where features mislead, cool Gaussians down from a heat at which only the pairs count."""
    size, count = len(search.geometry), best.partition.n_clusters
    few_pairs = len(search.pairs.values) < _RESTART_PAIRS * count**2
    if count < 2 or size * count > _RESTART_CELLS or few_pairs:
        return best
    drawn = [shuffled(size, generator, best.labels.device) % count for _ in range(restarts - 1)]
    cooled = (_cooled(search, Partition.of(start)) for start in (best.labels, *drawn))
    top = best_of(best, *(each for each in cooled if each.partition.n_clusters == count))
    # The more the pairs go against the clusters, the more a restart can gain by chance.
    return top if top.objective > best.objective + 1 + abs(best.objective) / 10 else best


def _cooled(search: LocalSearch, partition: Partition) -> Solution:
    points = search.geometry.points
    for heat in _COOLING:
        view = View(points, points.shape[1] / heat, False, within_metric(points, partition.parts))
        solution = search.step(partition, view, rounds=20, votes=False)
        partition = solution.partition
    return solution

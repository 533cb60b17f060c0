"""Where the search starts. No one start suits every collection, so held-out pairs choose."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchcp.clustering.init.count import cut_share
from torchcp.clustering.partition import Partition
from torchcp.clustering.search.local_search import Search, Solution, View
from torchcp.clustering.search.metric import within_metric
from torchcp.clustering.search.split_merge import halvings
from torchcp.graph import Graph
from torchcp.runtime.randomness import make_generator, shuffled
from torchcp.spectral.eigenvectors import spectrum
from torchcp.spectral.kmeans import kmeans

# The first pieces are this many to a cluster, and more where each would still get this many pairs.
_PIECES_PER_CLUSTER, _PAIRS_PER_PIECE, _MOST_PER_CLUSTER, _MOST_PIECES = 3, 60, 24, 1024
# A later start must predict held-out pairs e³ times better. A cut e times thinner counts as much.
_MARGIN, _CUT_WEIGHT, _CUT_FLOOR = 3.0, 3.0, 0.002
# The spectral start on a precomputed affinity is left out above this many items.
_SPECTRAL_ITEMS = 10_000
# A cluster is large from so many items and pairs. Its parts keep so many items, and are at most 2⁴.
_LARGE, _FEW_CLUSTERS, _PART, _HALVINGS = 1500, 32, 300, 4
# Restarts pay where pairs can overrule features, and cost little while items × clusters are few.
_RESTART_CELLS, _RESTART_PAIRS, _RESTART_MARGIN, _RESTART_SHARE = 20_000, 10, 1.0, 0.9
_COOLING, _RESTART_ROUNDS = (8, 6, 4, 3, 2, 1.5, 1, 1), 20


def best_start(
    search: Search,
    spectral: Callable[[], tuple[Tensor, Graph]],
    restarts: int,
    generator: torch.Generator,
) -> Solution:
    """Improve each start that suits the collection, and return the best.

    Args:
        search: The collection and its evidence.
        spectral: Gives the paper's clusters, and the graph that they were cut from.
        restarts: How often to cool down from a random partition, where that pays.
        generator: For those partitions.
    """
    geometry = search.geometry
    rival = geometry.tree.cut(search.count or geometry.count)
    islands = geometry.islands(search.count, rival)
    found = int((rival if islands is None else islands).max()) + 1
    if islands is not None and found <= search.limit:
        best = search.improve(search.step(Partition.of(islands), View.plain(geometry)))
    else:
        best = _from_tree(search, min(found, search.limit))
    if geometry.may_wind() and (geometry.space or len(geometry) <= _SPECTRAL_ITEMS):
        best = _or_spectral(search, best, *spectral())
    return _or_restarted(search, best, restarts, generator)


def _from_tree(search: Search, count: int) -> Solution:
    tree, n_pairs = search.geometry.tree, len(search.evidence.pairs.values)
    solution = search.step(Partition.of(tree.cut(count)), View.smoothed(search.geometry))
    if n_pairs:
        affordable = min(n_pairs // _PAIRS_PER_PIECE, _MOST_PER_CLUSTER * count, _MOST_PIECES)
        tried = search.regrouped(solution, tree.cut(max(_PIECES_PER_CLUSTER * count, affordable)))
        if tried is not None and (not search.suspected or search.gains(tried, solution)):
            solution = tried
    solution = search.improve(solution)
    large = min(n_pairs, len(search.geometry)) >= _LARGE * count and 1 < count <= _FEW_CLUSTERS
    return _or_coarse(search, solution) if large else solution


def _or_coarse(search: Search, best: Solution) -> Solution:
    """Try the eigenvectors of the adjusted graph, which see a few large clusters whole.

    Such clusters are too many pieces for greedy merges to sort, and need several centres each.
    """
    count, generator, view = best.partition.n_clusters, make_generator(0), best.view
    embedding = spectrum(search.geometry.graph, count, generator).embedding(count)
    labels = kmeans(embedding, count, 3, generator, None)
    depth = min(int(math.log2(len(labels) / count / _PART)), _HALVINGS)
    *_, parts = halvings(view.points, labels, depth)
    # More centres are surer of their mistakes, so the score would be unfair to them.
    return min(best, search.step(Partition.of(labels, parts), view), key=search.mistakes)


def _or_spectral(search: Search, best: Solution, labels: Tensor, graph: Graph) -> Solution:
    """Try the paper's clusters, which follow the graph however it winds."""
    if (count := int(labels.max()) + 1) == 1:
        return best
    pieces = search.geometry.tree.cut(max(2 * math.isqrt(len(labels)), 4 * count))
    winding = search.step(Partition.of(labels, pieces), View.smoothed(search.geometry))
    winding = search.step(winding.partition, winding.view)
    if winding.partition.n_clusters < count:
        return best
    # Fewer clusters always have a thinner cut, so the rival gets as many.
    rival = best if best.partition.n_clusters == count else _from_tree(search.at(count), count)

    def merit(solution: Solution) -> float:
        cut = cut_share(graph, solution.labels).item()
        return solution.score - _CUT_WEIGHT * math.log(cut + _CUT_FLOOR)

    clearer = merit(winding) > merit(rival) + (0.5 if search.count else _MARGIN)
    return winding if clearer and winding.score > best.score - _MARGIN else best


def _or_restarted(
    search: Search, best: Solution, restarts: int, generator: torch.Generator
) -> Solution:
    """Where features mislead, cool Gaussians down from a heat at which only the pairs count."""
    size, count = len(search.geometry), best.partition.n_clusters
    few_pairs = len(search.evidence.given.values) < _RESTART_PAIRS * count
    if count < 2 or size * count > _RESTART_CELLS or few_pairs:
        return best
    drawn = [shuffled(size, generator, best.labels.device) % count for _ in range(restarts - 1)]
    tried = [_cooled(search.at(count), Partition.of(start)) for start in (best.labels, *drawn)]
    top = max(tried, key=lambda solution: solution.score)
    # The more the pairs go against the clusters, the more a restart can gain by chance.
    return top if top.score > _RESTART_SHARE * best.score + _RESTART_MARGIN else best


def _cooled(search: Search, partition: Partition) -> Solution:
    points, count = search.geometry.points, partition.n_clusters
    for heat in _COOLING:
        metric = within_metric(points, partition.parts, least=0.1)
        view = View(points, points.shape[1] / heat, False, metric)
        solution = search.step(partition, view, rounds=_RESTART_ROUNDS, votes=False)
        if solution.partition.n_clusters < count:
            return replace(solution, score=-math.inf)
        partition = solution.partition
    tried = [
        search.step(partition, tempered, rounds=_RESTART_ROUNDS, votes=votes)
        for tempered in (replace(view, width=view.width / heat) for heat in (1, 2, 4))
        for votes in (False, True)
    ]
    return max(tried, key=lambda solution: solution.score)

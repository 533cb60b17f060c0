"""Where the search starts. No one start suits every collection, so the objective chooses."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchcp.clustering.graph.whitening import within_metric
from torchcp.clustering.init.cuts import first_cuts
from torchcp.clustering.init.dendrogram import agglomerate, single_linkage
from torchcp.clustering.init.winding import MOST_SPECTRAL, Winding, spectral_clusters
from torchcp.clustering.partition import Partition, group_sums
from torchcp.clustering.search.local_search import LocalSearch, Solution, View, best_of
from torchcp.clustering.search.merit import is_settled, merit
from torchcp.clustering.search.split_merge import halvings
from torchcp.clustering.supervision.spreading import spread_far
from torchcp.runtime.randomness import shuffled

# A cluster without a label stays apart if less than this share of its edges lead to labelled ones.
_MOST_LINKED = 0.25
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
        # Off curves and sheets, the other starts were measured to add nothing to such labels.
        return improve(search.step(Partition.of(chances.argmax(dim=1))))
    tree, single = agglomerate(geometry.smoothed, geometry.adjusted.entries), None
    if geometry.centred is not None:
        single = single_linkage(geometry.centred[geometry.items], geometry.graph.entries)
    plain = replace(search, classes=None)
    cuts = first_cuts(search, tree, single)
    best = best_of(*(plain.step(Partition.of(cut), view) for cut, view in cuts))
    if chances is not None:
        start = _with_classes(search, best.partition.labels, chances)
        return improve(search.step(Partition.of(start)))

    best = plain.improve(best) if len(plain.pairs.values) else plain.step(best.partition, best.view)
    if not geometry.is_thin:
        return _or_restarted(plain, _or_spectral(plain, best, generator), restarts, generator)
    winding = Winding(plain, best.partition.n_clusters, tree, single)
    best = best if is_settled(best) else winding.against(best, generator)
    if len(plain.pairs.values) and not is_settled(best):
        tried = _or_restarted(plain, _or_spectral(plain, best, generator), restarts, generator)
        best = max(best, tried, key=merit)
    return best if search.classes is None else _with_labels(search, best, winding)


def _with_labels(search: LocalSearch, best: Solution, winding: Winding) -> Solution:
    """Name the clusters that were found without labels, or spread the labels along the graph."""
    assert search.classes is not None
    named, known = search.step(best.partition, best.view), search.classes >= 0
    clusters, classes = best.partition.labels[known], search.classes[known]
    if len(Partition.of(clusters, classes).owner) == len(clusters.unique()) == classes.max() + 1:
        return named  # The labels agree with them, and so tell nothing new.
    chances = spread_far(search.geometry, winding.coarse, search.classes)
    spread = winding.shaped(search, _with_classes(search, best.partition.labels, chances))
    return max(named, spread, key=merit)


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


def _or_spectral(search: LocalSearch, best: Solution, generator: torch.Generator) -> Solution:
    """Try the eigenvectors of the graph that the pairs adjusted.

    They sort a few large clusters, whose pieces are too many for merges. And the points of a
    precomputed affinity are the eigenvectors from before the pairs.
    """
    geometry, size, count = search.geometry, len(search.geometry), best.partition.n_clusters
    are_large = min(len(search.pairs.values), size) >= _LARGE * count
    are_stale = geometry.space is None and len(search.pairs.values) and size <= MOST_SPECTRAL
    if count < 2 or not (are_large or are_stale):
        return best
    depth = min(int(math.log2(5 * size / count / _LARGE)), 4) if are_large else 3
    labels = spectral_clusters(geometry.adjusted, count, generator)
    *_, parts = halvings(best.view.points, labels, depth)
    tried = search.step(search.step(Partition.of(labels, parts), best.view).partition, best.view)
    return best_of(best, tried) if tried.partition.n_clusters == count else best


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

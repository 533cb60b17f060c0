"""Where the search starts. No one start suits every collection, so the objective chooses."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.clustering.graph.geometry import NEIGHBORS, THIN, Geometry
from torchcp.clustering.graph.whitening import within_metric
from torchcp.clustering.init.count import clearest_count, cut_share
from torchcp.clustering.init.dendrogram import (
    Dendrogram,
    agglomerate,
    average_linkage,
    single_linkage,
)
from torchcp.clustering.numbering import match
from torchcp.clustering.partition import Partition, group_sums
from torchcp.clustering.search.local_search import Search, Solution, View, best_of
from torchcp.clustering.search.objective import log_likelihood
from torchcp.clustering.search.split_merge import halvings
from torchcp.linalg.matrix import SparseMatrix
from torchcp.runtime.randomness import shuffled
from torchcp.spectral.eigenvectors import eigengap_count, spectrum, spectrum_past_gap
from torchcp.spectral.kmeans import kmeans

# The centred cosine to the nearest other item is 0.2 to 0.35 among unrelated records, and 0.55 or
# more among texts and photographs that have topics.
_UNRELATED = 0.45
# Lone points make clusters of their own if that is e²⁰ times likelier than a single cluster.
_CLEARLY = 20
# A cluster without a label stays apart if less than this share of its edges lead to labelled ones.
_CRUMB = 0.25
# Beside the objective, a cut e times thinner counts so much, down to this share of the edges.
_CUT_WORTH, _THINNEST_CUT = 3.0, 0.002
# A cluster is large from so many points and pairs, and then has up to 2⁴ parts of a fifth of that.
_LARGE = 1500
# Restarts pay where pairs can overrule features, and cost little while points × clusters are few.
_RESTART_CELLS, _RESTART_PAIRS = 20_000, 10
_COOLING = (8, 6, 4, 3, 2, 1.5, 1, 1)


def best_start(search: Search, restarts: int, generator: torch.Generator) -> Solution:
    """Improve each start that suits the collection, and return the best.

    Args:
        search: The collection and its evidence.
        restarts: How often to cool down from a random partition, where that pays.
        generator: For those partitions.
    """
    geometry, n_pairs = search.geometry, len(search.pairs.values)
    if (
        search.class_chances is not None
        and search.count == search.class_chances.shape[1]
        and not n_pairs
    ):
        return search.step(Partition.of(search.class_chances.argmax(dim=1)))
    tree = agglomerate(geometry.smoothed, geometry.adjusted.entries)
    unlabelled = replace(search, classes=None)
    best = best_of(*(unlabelled.step(Partition.of(cut), view) for cut, view in _cuts(search, tree)))
    if search.class_chances is not None:
        best = search.step(Partition.of(_with_classes(search, best.partition.labels)))
        return search.improve(best) if n_pairs else best
    best = search.improve(best) if n_pairs else search.step(best.partition, best.view)
    return _or_restarted(search, _or_spectral(search, best, tree, generator), restarts, generator)


def _cuts(search: Search, tree: Dendrogram) -> list[tuple[Tensor, View | None]]:
    """Return the likeliest cut of the dendrograms, with the view that suits it."""
    geometry, points, count = search.geometry, search.geometry.points, search.count
    if geometry.centred is None or len(points) < 2:
        return [(tree.cut(min(geometry.count or 1, search.limit)), None)]
    even = tree.cut(count or clearest_count(geometry.blended, geometry.adjusted, tree))
    centred, edges = geometry.centred[geometry.items], geometry.graph.entries
    best = _set_apart(centred, edges, even, count)
    if count and best is even:
        loose = average_linkage(centred, tree, count)
        cuts = [cut_share(edges, labels) for labels in (loose, even)]
        # A giant that the even clusters had to cut through, and not weak classes lumped together.
        if cuts[0] < cuts[1] / 5 and log_likelihood(points, loose) > max(
            log_likelihood(points, even), 0
        ):
            best = loose
    if not count and _only_copies_are_alike(geometry, best):
        best = torch.arange(len(points), device=points.device)
    if best.max() >= search.limit:
        best = even = tree.cut(search.limit)
    if best is even:
        return [(even, None)]
    # Where plain distance sets the clusters apart, smoothing could only blur them.
    found = [(best, View(points, points.shape[1], False))]
    differs = len(Partition.of(best, even).owner) > (count or len(points))
    return [*found, (even, None)] if differs and len(search.pairs.values) else [*found]


def _set_apart(points: Tensor, edges: SparseMatrix, rival: Tensor, count: int | None) -> Tensor:
    """Return the likeliest clusters of single linkage, down to one, unless ``rival`` is likelier.

    Here every feature counts as independent, so that faint structure is not taken for none.
    """
    tree = single_linkage(points, edges)
    likelihood = partial(log_likelihood, points, width=points.shape[1])
    if count:
        # Where clusters overlap, none is likelier than one, and a few strays are no find.
        cut = tree.cut(count)
        cuts = [cut] if cut.max() < count and likelihood(cut) * len(cut) > _CLEARLY else []
    else:
        cuts = [torch.zeros_like(rival), *map(tree.cut, tree.gaps(len(points)))]
    return max([*cuts, rival], key=lambda labels: round(likelihood(labels), 4))


def _only_copies_are_alike(geometry: Geometry, labels: Tensor) -> bool:
    """Tell whether the points are unrelated records, among which copies are the only groups."""
    sizes = labels.bincount()
    has_topics = len(sizes) > 1 and sizes.sort().values[len(sizes) // 2] >= NEIGHBORS / 2
    if has_topics or geometry.centred is None or len(geometry) == len(geometry.point):
        return False
    points = normalize(geometry.centred[geometry.items])
    nearest = (points[:: len(points) // 256 + 1] @ points.T).topk(2).values[:, 1]
    return bool(nearest.median() < _UNRELATED)


def _with_classes(search: Search, clusters: Tensor) -> Tensor:
    """Keep the clusters without a label, and give all other points their likeliest class."""
    classes, chances = search.classes, search.class_chances
    assert classes is not None
    assert chances is not None
    edges, count = search.geometry.adjusted.entries, chances.shape[1]
    sizes = clusters.bincount()
    labelled = clusters[classes >= 0].bincount(minlength=len(sizes)) / sizes
    toward = edges.with_values(edges.values * (labelled > 0)[clusters[edges.col]]).row_sums()
    toward, volume = group_sums(
        torch.stack([toward, edges.row_sums()], dim=1), clusters, len(sizes)
    ).T
    # A crumb beside labelled clusters is more likely of their classes than one of its own.
    claim = (
        labelled
        + (match(clusters, classes, len(sizes)) >= 0)
        + (labelled > 0)
        + toward / volume.clamp(min=1e-12)
    )
    spare = len(sizes) if search.count else int((claim < _CRUMB).sum())
    unnamed = claim.argsort(stable=True)[: min(spare, search.limit - count)]
    return (count + clusters).where(torch.isin(clusters, unnamed), chances.argmax(dim=1))


def _or_spectral(
    search: Search, best: Solution, tree: Dendrogram, generator: torch.Generator
) -> Solution:
    """Try the graph's eigenvectors, which follow winding clusters and see large ones whole."""
    geometry, graph, count = search.geometry, search.geometry.adjusted, best.partition.n_clusters
    size = len(geometry)
    large = min(len(search.pairs.values), size) >= _LARGE * count
    thin = (
        geometry.is_thin
        and size <= 10_000
        and cut_share(graph.entries, best.labels) > _THINNEST_CUT
    )
    if thin and not search.count and geometry.space:
        thin = geometry.points.shape[1] < THIN
        count = (
            min(eigengap_count(spectrum_past_gap(graph, generator)), search.limit)
            if thin
            else count
        )
    if not (large or thin) or count == 1:
        return best
    labels = kmeans(spectrum(graph, count, generator).embedding(count), count, 3, generator)
    pieces = tree.cut(max(2 * math.isqrt(size), 4 * count))
    if large:
        *_, pieces = halvings(
            best.view.points, labels, min(int(math.log2(5 * size / count / _LARGE)), 4)
        )
    tried = search.step(Partition.of(labels, pieces), best.view if large else None)
    tried = search.step(tried.partition, tried.view)
    if tried.partition.n_clusters < count:
        return best

    def merit(solution: Solution) -> float:
        """Round Gaussians cannot like a winding cluster, so here the cut has a say too."""
        cut = cut_share(graph.entries, solution.labels) + _THINNEST_CUT
        return solution.objective - _CUT_WORTH * math.log(cut) * thin

    # Fewer clusters always have a thinner cut, so a new count must all but part the graph.
    parted = (
        count == best.partition.n_clusters
        or cut_share(graph.entries, tried.labels) < 2 * _THINNEST_CUT
    )
    return max(best, tried, key=merit) if parted else best


def _or_restarted(
    search: Search, best: Solution, restarts: int, generator: torch.Generator
) -> Solution:
    """Where features mislead, cool Gaussians down from a heat at which only the pairs count."""
    size, count = len(search.geometry), best.partition.n_clusters
    if (
        count < 2
        or size * count > _RESTART_CELLS
        or len(search.pairs.values) < _RESTART_PAIRS * count
    ):
        return best
    drawn = [shuffled(size, generator, best.labels.device) % count for _ in range(restarts - 1)]
    cooled = [
        each for start in (best.labels, *drawn) for each in _cooled(search, Partition.of(start))
    ]
    top = best_of(best, *cooled)
    # The more the pairs go against the clusters, the more a restart can gain by chance.
    return top if top.objective > best.objective + 1 + abs(best.objective) / 10 else best


def _cooled(search: Search, partition: Partition) -> list[Solution]:
    points, count = search.geometry.points, partition.n_clusters
    for heat in _COOLING:
        view = View(points, points.shape[1] / heat, False, within_metric(points, partition.parts))
        partition = search.step(partition, view, rounds=20, votes=False).partition
        if partition.n_clusters < count:
            return []
    views = (replace(view, width=view.width / heat) for heat in (1, 2, 4))
    return [
        search.step(partition, x, rounds=20, votes=votes) for x in views for votes in (False, True)
    ]

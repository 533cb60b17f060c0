"""The first clusters: cuts of three dendrograms, of which the likelihood picks one."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.clustering.graph.geometry import NEIGHBORS, Geometry
from torchcp.clustering.init.count import clearest_count, cut_share
from torchcp.clustering.init.dendrogram import Dendrogram, average_linkage
from torchcp.clustering.partition import Partition
from torchcp.clustering.search.local_search import LocalSearch, View
from torchcp.clustering.search.objective import log_likelihood

# The centred cosine to the nearest other item is 0.2 to 0.35 among unrelated records, and 0.55 or
# more among texts and photographs that have topics.
_UNRELATED = 0.45
# A giant's clusters cut at most this share of what even ones do. Weak classes in a lump cut more.
_GIANT_CUT = 0.2
# The likelihood gains up to so much an item by the clusters within one class.
_WITHIN = 0.6
# The squared distance of identical points is below this, after rounding.
_TWINS = 1e-6


def first_cuts(
    search: LocalSearch, tree: Dendrogram, single: Dendrogram | None
) -> list[tuple[Tensor, View | None]]:
    """Return the likeliest cut with the view that suits it, and any rival for pairs to judge.

    Args:
        search: The collection and its evidence.
        tree: The dendrogram of the smoothed points.
        single: That of single linkage, if there are features.
    """
    geometry, points, count = search.geometry, search.geometry.points, search.count
    if geometry.centred is None or single is None or len(points) < 2:
        return [(tree.cut(min(geometry.count or 1, search.limit)), None)]
    if 2 * (distinct := len(points) - int((single.heights < _TWINS).sum())) < len(points):
        # In a table of ratings the likeliest clusters would be the distinct rows.
        count = count or clearest_count(points, geometry.adjusted, tree, distinct // 4)
        return [(tree.cut(min(count, search.limit)), None)]
    smoothed, most = geometry.smoothed, len(points) // 2
    even = tree.cut(count or clearest_count(smoothed, geometry.adjusted, tree, most))
    centred = geometry.centred[geometry.items]
    best = _set_apart(centred, single, even, count)
    if count and best is even:
        loose = average_linkage(centred, tree, count)
        best = loose if _has_giant(geometry, loose, even) else even
    if not count and _only_copies_are_alike(geometry, best):
        best = torch.arange(len(points), device=points.device)
    if best is even or best.max() >= search.limit:
        return [(tree.cut(min(int(best.max()) + 1, search.limit)), None)]
    # Where plain distance sets the clusters apart, smoothing could only blur them.
    found = best, View(points, points.shape[1], False)
    # An open count is a rough one, and a rival only to a dust of near copies.
    differs = len(Partition.of(best, even).owner) > (count or len(points) // 2)
    contested = differs and len(search.pairs.values) and even.max() < search.limit
    return [found, (even, None)] if contested else [found]


def _set_apart(points: Tensor, tree: Dendrogram, rival: Tensor, count: int | None) -> Tensor:
    """Return the likeliest clusters of single linkage, down to one, unless ``rival`` is likelier.

    Here every feature counts as independent, so that faint structure is not taken for none.
    """
    likelihood = partial(log_likelihood, points, width=points.shape[1])
    if count:
        # Strays that are peeled off one lump are no likelier than the lump, and no clusters.
        cuts = [cut] if (cut := tree.cut(count)).max() < count and likelihood(cut) > 0 else []
    else:
        cuts = [torch.zeros_like(rival), *map(tree.cut, tree.gaps(len(points)))]
    return max([*cuts, rival], key=lambda labels: round(likelihood(labels), 4))


def _has_giant(geometry: Geometry, loose: Tensor, even: Tensor) -> bool:
    """Tell whether the ``even`` clusters cut through a giant that the ``loose`` ones keep whole."""
    edges, points = geometry.graph.entries, geometry.points
    if cut_share(edges, loose) >= _GIANT_CUT * cut_share(edges, even):
        return False
    others = loose.bincount().sort().values[:-1]
    allowance = _WITHIN * bool(others.median() > NEIGHBORS / 4)  # A few strays earn none.
    return log_likelihood(points, loose) + allowance > max(log_likelihood(points, even), 0)


def _only_copies_are_alike(geometry: Geometry, labels: Tensor) -> bool:
    """Tell whether the points are unrelated records, among which copies are the only groups."""
    sizes = labels.bincount()
    has_topics = len(sizes) > 1 and sizes.sort().values[len(sizes) // 2] >= NEIGHBORS / 2
    if has_topics or geometry.centred is None or len(geometry) == len(geometry.point):
        return False
    points = normalize(geometry.centred[geometry.items])
    nearest = (points[:: len(points) // 256 + 1] @ points.T).topk(2).values[:, 1]
    return bool(nearest.median() < _UNRELATED)

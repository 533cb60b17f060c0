"""A tree over the items that gives a first partition at every count, without an N×N array."""

from typing import NamedTuple

import torch
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import squareform
from torch import Tensor

from torchcp.clustering.partition import all_distances, compact, group_means
from torchcp.linalg.components import connected_components
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.product import products_at
from torchcp.linalg.tensors import squared_lengths
from torchcp.runtime.memory import blocks

# Ward's method has 1, and evens out the sizes. A little less suits long tails better.
_SIZE_POWER = 0.8
# With more clusters than this, only those that the graph links are compared.
_ALL_PAIRS = 512
# So many of the largest jumps in height are proposed as counts.
_GAPS = 5


def merge_cost(squared: Tensor, sizes: Tensor, others: Tensor) -> Tensor:
    """Return the cost of merging groups whose centres are √squared apart."""
    return (1 / sizes + 1 / others).log_().mul_(-_SIZE_POWER).exp_().mul_(squared)


class Dendrogram(NamedTuple):
    """Merges from the cheapest up, each given by one item of either side."""

    first: Tensor
    second: Tensor
    heights: Tensor
    n_items: int

    def cut(self, count: int) -> Tensor:
        """Return each item's cluster when ``count`` are left, or as few as the merges allow."""
        merges = slice(max(self.n_items - count, 0))
        return compact(connected_components(self.first[merges], self.second[merges], self.n_items))

    def gaps(self, most: int) -> list[int]:
        """Return the numbers of clusters, up to ``most``, at the top and where the heights jump."""
        start = max(self.n_items - most - 1, 0)
        jumps = self.heights[start:].clamp(min=1e-12).log().diff()
        merges = (start + 1 + jumps.topk(min(_GAPS, len(jumps))).indices).tolist()
        return sorted(self.n_items - each for each in [*merges, len(self.heights)])


def single_linkage(points: Tensor, edges: SparseMatrix) -> Dendrogram:
    """Merge along the shortest edges. Unlike :func:`agglomerate`, this leaves lone points alone."""
    links, lengths = edges.where(edges.row < edges.col), squared_lengths(points)
    squared = lengths[links.row] + lengths[links.col] - 2 * products_at(links, points, points)
    ends = torch.stack([links.row, links.col]).int().numpy(force=True)
    # SciPy takes a length of 0 for no edge.
    weights = squared.clamp(min=1e-12).double().numpy(force=True)
    forest = minimum_spanning_tree(coo_array((weights, ends), shape=links.shape)).tocoo()
    heights, order = torch.tensor(forest.data, device=points.device).sort()
    first, second = (links.row.new_tensor(end)[order] for end in (forest.row, forest.col))
    return Dendrogram(first, second, heights, len(points))


def average_linkage(points: Tensor, tree: Dendrogram, count: int) -> Tensor:
    """Merge the tree's fine pieces by mean distance, which leaves a giant cluster whole."""
    pieces = tree.cut(_ALL_PAIRS)
    centres, _ = group_means(points, pieces)
    spreads, _ = group_means(squared_lengths(points - centres[pieces])[:, None], pieces)
    distances = (all_distances(centres, centres) + spreads + spreads.T).numpy(force=True)
    merges = linkage(squareform(distances, checks=False), "average")
    return compact(pieces.new_tensor(fcluster(merges, count, "maxclust")))[pieces]


def agglomerate(points: Tensor, edges: SparseMatrix) -> Dendrogram:
    """Merge, round by round, all clusters that are each other's cheapest partner."""
    items, links = _upper_half(edges)
    centres, sizes, heights = points[items], points.new_ones(len(points)), points[:, 0] * 0
    merges = [(items[:0], items[:0], heights[:0])]
    while len(centres) > 1:
        if sparse := len(centres) > _ALL_PAIRS and len(links.row) > 0:
            cost, partner = _cheapest_linked(centres, sizes, links)
        else:
            cost, partner = cheapest_merges(centres, sizes)
        place = torch.arange(len(centres), device=points.device)
        kept, gone = mutual_partners(cost, partner)
        heights[kept] = cost[gone].maximum(heights[kept]).maximum(heights[gone])
        merges.append((items[kept], items[gone], heights[kept]))
        sizes[kept] += sizes[gone]
        centres[kept] = centres[kept].lerp(centres[gone], (sizes[gone] / sizes[kept])[:, None])

        target = place.index_put((gone,), kept)
        (left,) = (target == place).nonzero(as_tuple=True)
        if sparse:
            links = _contract(links, (target == place).cumsum(0)[target] - 1, len(left))
        centres, sizes, heights, items = (
            each.index_select(0, left) for each in (centres, sizes, heights, items)
        )
    first, second, heights = map(torch.cat, zip(*merges, strict=True))
    heights, order = heights.sort(stable=True)
    return Dendrogram(first[order], second[order], heights, len(points))


def mutual_partners(cost: Tensor, partner: Tensor) -> tuple[Tensor, Tensor]:
    """Return the two sides of every pair of groups that chose each other: at least one pair."""
    place = torch.arange(len(cost), device=cost.device)
    (later,) = ((partner[partner] == place) & (partner < place)).nonzero(as_tuple=True)
    if not len(later):  # Rounding can leave even the cheapest choice one-sided.
        later = cost.argmin()[None]
    return partner[later], later


def _upper_half(edges: SparseMatrix) -> tuple[Tensor, SparseMatrix]:
    """Return the items in the order that keeps neighbours in cache, and each edge once in that."""
    links = edges.where(edges.row < edges.col)
    if edges.layout is None:
        return torch.arange(edges.shape[0], device=edges.device), links
    return edges.layout.order, _contract(links, edges.layout.position.long(), edges.shape[0])


def _cheapest_linked(centres: Tensor, sizes: Tensor, links: SparseMatrix) -> tuple[Tensor, Tensor]:
    def at_ends(values: Tensor) -> tuple[Tensor, Tensor]:
        return values.index_select(0, links.row), values.index_select(0, links.col)

    squared = torch.add(*at_ends(squared_lengths(centres)))
    squared.sub_(products_at(links, centres, centres), alpha=2).clamp_(min=0)
    cost = merge_cost(squared.add_(_jitter(links.row, links.col)), *at_ends(sizes))
    # The bits of a positive float are in the order of its value, so one minimum finds both.
    alone = torch.full_like(sizes, torch.inf)
    best = _bits(alone) + torch.arange(len(sizes), device=sizes.device)
    cost = _bits(cost)
    best.scatter_reduce_(0, links.row, cost + links.col, "amin")
    best.scatter_reduce_(0, links.col, cost.add_(links.row), "amin")
    return (best >> 32).int().view(torch.float32).to(sizes), best & (1 << 32) - 1


def _bits(costs: Tensor) -> Tensor:
    return costs.float().view(torch.int32).long().bitwise_left_shift_(32)


def cheapest_merges(centres: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Return the cost of each group's cheapest merge, and its partner in that."""
    found = []
    for rows in blocks(len(centres), 4 * len(centres), centres.device):
        cost = merge_cost(all_distances(centres[rows], centres), sizes[rows, None], sizes)
        cost.diagonal(rows.start).fill_(torch.inf)
        found.append(cost.min(dim=1))
    costs, partners = map(torch.cat, zip(*found, strict=True))
    return costs, partners


def _jitter(first: Tensor, second: Tensor) -> Tensor:
    """Break ties among copies of one point, which would otherwise merge one pair a round."""
    return (first * 7919).add_(second, alpha=104729).bitwise_and_(1023) * 1e-9


def _contract(links: SparseMatrix, target: Tensor, count: int) -> SparseMatrix:
    """Return the links between the groups that ``target`` gives their ends, each once."""
    first, second = target.index_select(0, links.row), target.index_select(0, links.col)
    keys = first.maximum(second).add_(first.minimum(second), alpha=count)
    keys = _distinct(keys.masked_fill_(first == second, -1))
    keys = keys[int((keys[:1] < 0).sum()) :]
    return SparseMatrix.from_keys(keys, keys.new_ones(1).expand_as(keys), (count, count))


def _distinct(keys: Tensor) -> Tensor:
    """Return ``keys.unique()``. NumPy sorts in place, and several times faster than torch's CPU."""
    if not keys.is_cpu:
        return keys.unique()
    keys.numpy().sort()
    return keys.unique_consecutive()

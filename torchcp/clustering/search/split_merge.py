"""Hearing the pairs group by group: cut clusters into pieces, and merge those again.

One item cannot leave its place for the sake of thirty pairs that are about its whole group. Cutting
and merging again makes the splits, the merges and the hand-overs that single moves never reach.
"""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.clustering.init.dendrogram import cheapest_merges, merge_cost, mutual_partners
from torchcp.clustering.partition import (
    Partition,
    all_distances,
    compact,
    group_argmax,
    group_means,
    group_sums,
)
from torchcp.linalg.matrix import SparseMatrix

# The features' log-odds that two groups are one fall by this much when their merge costs e times
# more, and level off: an encoder that sets two groups far apart may still be wrong about both.
_SLOPE, _CEILING = 4.0, 8.0
# Even a true pair of items that are sure of their groups goes against those this often.
_UNTYPICAL = 0.002
# So that the table of all pieces against all stays small.
_MOST_CLUSTERS = 1024
# One pair can move about so many items. Larger groups take more pairs.
_LIGHT = 10


def _bisect(points: Tensor, parts: Tensor, pairs: SparseMatrix | None) -> Tensor:
    """Cut every part in two, across the axis that its points and pairs favour most."""
    centres, _ = group_means(points, parts)
    count, offsets = len(centres), points - centres[parts]
    inside = pairs and pairs.where(parts[pairs.row] == parts[pairs.col])

    def pulled(places: Tensor) -> Tensor:
        """Draw each point to the side of its must-links, and away from that of its cannot-links."""
        if inside is None:
            return places
        told = places.index_add(0, inside.row, inside.values * places[inside.col])
        return told.index_add_(0, inside.col, inside.values * places[inside.row])

    axes = offsets[group_argmax(offsets.square().sum(dim=1), parts, count)]
    # A faint axis takes many steps to stand out of the noise, which few points can afford.
    for _ in range(4 if inside is None else min(5 + 8000 // len(points), 30)):
        places = pulled(torch.linalg.vecdot(offsets, axes[parts]))
        axes = normalize(group_sums(offsets * places[:, None], parts, count))
    return compact(2 * parts + (pulled(torch.linalg.vecdot(offsets, axes[parts])) > 0))


def halvings(
    points: Tensor, parts: Tensor, depth: int = 3, pairs: SparseMatrix | None = None
) -> Iterator[Tensor]:
    """Yield the parts, their halves, their quarters and so on."""
    yield (parts := compact(parts))
    for _ in range(depth):
        yield (parts := _bisect(points, parts, pairs))


def pair_weights(
    pairs: SparseMatrix, labels: Tensor, sure: Tensor, flip_rate: float
) -> SparseMatrix:
    """Return each pair's log-odds that the groups of its two items are one.

    A pair says less if its items are not ``sure`` of their groups, and several pairs from one item
    to one of the clusters ``labels`` count as one.
    """

    def repeats(items: Tensor, others: Tensor) -> Tensor:
        keys = (items * len(labels) + labels[others]) * 2 + (pairs.values > 0)
        _, which, counts = keys.unique(return_inverse=True, return_counts=True)
        return counts[which]

    odds = 2 * (sure[pairs.row] * sure[pairs.col] * (1 - 2 * max(flip_rate, _UNTYPICAL))).atanh()
    times = repeats(pairs.row, pairs.col).maximum(repeats(pairs.col, pairs.row))
    return pairs.with_values(odds * pairs.values / times)


def _even_cost(centres: Tensor, sizes: Tensor, home: Tensor) -> Tensor:
    """Return the merge cost of even odds: between the dearest made so far, and the cheapest not."""
    count = int(home.max()) + 1
    totals = group_sums(sizes[:, None], home, count)[:, 0]
    means = group_sums(centres * sizes[:, None], home, count) / totals[:, None]
    rest = totals[home] - sizes
    squared = (centres - means[home]).square().sum(dim=1) * (totals[home] / rest).square()
    made, unmade = merge_cost(squared, sizes, rest)[rest > 0], cheapest_merges(means, totals)[0]
    if count == 1:
        unmade = 10 * made.amax(dim=0, keepdim=True) if len(made) else sizes
    high = unmade.quantile(0.1)
    low = made.quantile(0.9).clamp(min=high / 1000, max=high) if len(made) else high
    return (low * high).sqrt().clamp(min=1e-12)


def regroup(
    points: Tensor,
    partition: Partition,
    pieces: Tensor,
    natural: Tensor,
    weights: SparseMatrix,
    anchored: Tensor,
    count: int | None,
) -> Partition:
    """Merge ``pieces`` of the clusters in the order of the odds that features and pairs give.

    Args:
        points: The items.
        partition: The clusters as they are.
        pieces: Each item's piece; no piece lies in two clusters.
        natural: The piece that each item's features alone would choose.
        weights: Each pair's log-odds, from :func:`pair_weights`.
        anchored: For a labelled item that lies where its class does, that cluster; otherwise -1.
        count: The number of clusters to end with. Unless given, merges end where the odds turn.
    """
    centres, sizes = group_means(points, pieces)
    home = pieces.new_empty(len(sizes)).scatter_(0, pieces, partition.labels)
    first, second = natural[weights.row], natural[weights.col]
    against = weights.values.abs() * ((home[first] == home[second]) != (weights.values > 0))
    load = sizes.new_zeros(partition.n_clusters)
    load = load.index_add_(0, home[first], against).index_add_(0, home[second], against)
    chosen = load.topk(min(len(load), _MOST_CLUSTERS)).indices
    # With a count, even a cluster that no pair goes against may have to give way.
    chosen = chosen if count else chosen[load[chosen] > 0]
    (moving,) = torch.isin(home, chosen).nonzero(as_tuple=True)
    if not len(moving):
        return partition

    place = torch.full_like(home, len(moving))
    place[moving] = torch.arange(len(moving), device=place.device)
    table = sizes.new_zeros(len(moving) + 1, len(moving) + 1)
    table.index_put_((place[first], place[second]), weights.values, accumulate=True)
    # No two classes become one.
    anchor = torch.full_like(home, -1).scatter_reduce(0, pieces, anchored, "amax")[moving]
    sides = (2 * (anchor[:, None] == anchor) - 1) * (anchor[:, None] >= 0) * (anchor >= 0)
    links, even = (table + table.T)[:-1, :-1] + 1e3 * sides, _even_cost(centres, sizes, home)
    kin = (home[moving, None] == home[moving]) * sizes[moving, None] * sizes[moving]
    count = count and max(count - len(load) + len(chosen), 1)
    owner = _merged(centres[moving], sizes[moving], links, kin, even, count)
    labels = home.index_put((moving,), len(home) + owner)[pieces]
    return _fused(points, partition.moved_to(labels), even)


def _fused(points: Tensor, partition: Partition, even: Tensor) -> Partition:
    """Join each part to its cluster's largest, unless it lies far off: fragments would pile up."""
    (centres, sizes), (parts, owner) = group_means(points, partition.parts), partition
    largest = group_argmax(sizes, owner, partition.n_clusters)[owner]
    costs = merge_cost((centres - centres[largest]).square().sum(dim=1), sizes, sizes[largest])
    return Partition.of(partition.labels, parts.where(costs[parts] > 3 * even, largest[parts]))


def _merged(
    centres: Tensor, sizes: Tensor, links: Tensor, kin: Tensor, even: Tensor, count: int | None
) -> Tensor:
    """Merge mutual favourites, down to ``count`` or while the odds are for it, and number them.

    For every two groups, ``links`` has the pairs' log-odds, and ``kin`` how many pairs of their
    points shared an old cluster. ``even`` is the merge cost of even odds.
    """
    owner = torch.arange(len(sizes), device=sizes.device)
    kin_first = not count  # Old clusters come together again, to be judged whole against others.
    while len(sizes) > (count or 1):
        costs = merge_cost(all_distances(centres, centres), sizes[:, None], sizes)
        logs = costs.div_(even).clamp_(min=1e-9).log_()
        # The last term keeps the order where the first has levelled off.
        odds = -_CEILING * (_SLOPE / _CEILING * logs).tanh() - 0.1 * logs
        if not count:  # The features have had their say on the count: only pairs change it.
            inertia = (sizes[:, None].minimum(sizes) / _LIGHT).log_().clamp_(min=0.1)
            were_one = kin / sizes[:, None] / sizes
            odds = (odds.clamp(max=0) - inertia).lerp_(odds.clamp(min=0) + inertia, were_one)
            odds = odds.masked_fill_(kin == 0, -torch.inf) if kin_first else odds
        best, partner = odds.add_(links).fill_diagonal_(-torch.inf).max(dim=1)
        gone = mutual_partners(-best, partner)[1]
        gone = gone[best[gone].argsort(descending=True)]
        # The last merges are made a few at a time, since they decide which are not made.
        gone = gone[: max((len(best) - count) // 3, 1)] if count else gone[best[gone] > 0]
        if not len(gone) and not kin_first:
            break
        kin_first = kin_first and len(gone) > 0
        place = torch.arange(len(best), device=gone.device)
        target = compact(place.index_put((gone,), partner[gone]))
        added = partial(group_sums, groups=target, count=len(best) - len(gone))
        sums, sizes = added(centres * sizes[:, None]), added(sizes[:, None])[:, 0]
        centres, owner = sums / sizes[:, None], target[owner]
        links, kin = (added(added(each).T.contiguous()) for each in (links, kin))
    return owner

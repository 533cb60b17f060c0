"""Hearing the pairs group by group: cut clusters into pieces, and merge those again.

One item cannot leave its place for the sake of thirty pairs that are about its whole group. Cutting
and merging again makes the splits, the merges and the hand-overs that single moves never reach.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.clustering.init.dendrogram import (
    cheapest_merges,
    merge_cost,
    mutual_partners,
)
from torchcp.clustering.partition import (
    Partition,
    all_distances,
    compact,
    group_argmax,
    group_means,
    group_sums,
)
from torchcp.linalg.components import connected_components
from torchcp.linalg.matrix import SparseMatrix

# The features' log-odds that two groups are one fall by this much when their merge costs e times
# more, and level off: an encoder that sets two groups far apart may still be wrong about both.
_SLOPE, _CEILING = 4.0, 8.0
# Groups whose merge costs more than this many times the usual remain separate parts of a cluster.
_FUSED = 3.0
# Before any evidence, as if one pair in 500 had gone against a right grouping, out of 200 seen.
_PRIOR_MISS, _PRIOR_PAIRS = 0.002, 200
# So that the table of all pieces against all stays small.
_MOST_CLUSTERS = 1024
# Up to so many items move without any inertia, and from so many it soon outweighs any one pair.
_LIGHT, _HEAVY, _MOST_INERTIA = 10, 150, 7.0


def bisect(points: Tensor, parts: Tensor, pairs: SparseMatrix | None = None) -> Tensor:
    """Cut every part in two by 2-means, from the axis that its points and pairs favour most."""
    centres, _ = group_means(points, parts)
    count, offsets = len(centres), points - centres[parts]
    inside = pairs and pairs.where(parts[pairs.row] == parts[pairs.col])

    def heard(places: Tensor) -> Tensor:
        """Draw each point to the side of its must-links, and away from that of its cannot-links."""
        if inside is None:
            return places
        told = places.index_add(0, inside.row, inside.values * places[inside.col])
        return told.index_add_(0, inside.col, inside.values * places[inside.row])

    axes = offsets[group_argmax(offsets.square().sum(dim=1), parts, count)]
    # A faint axis takes many steps to stand out of the noise, which few points can afford.
    for _ in range(2 if inside is None else min(5 + 8000 // len(points), 30)):
        places = heard(torch.linalg.vecdot(offsets, axes[parts]))
        axes = normalize(group_sums(offsets * places[:, None], parts, count))
    side = heard(torch.linalg.vecdot(offsets, axes[parts])) > 0
    for _ in range(3):
        low, high = (
            group_means(offsets, 2 * parts + side, 2 * count)[0].view(count, 2, -1).unbind(1)
        )
        middle = (high.square() - low.square()).sum(dim=1) / 2
        side = heard(torch.linalg.vecdot(offsets, (high - low)[parts]) - middle[parts]) > 0
    return compact(2 * parts + side)


def halvings(points: Tensor, parts: Tensor, depth: int = 3) -> Iterator[Tensor]:
    """Yield the parts, their halves, their quarters and so on."""
    yield (parts := compact(parts))
    for _ in range(depth):
        yield (parts := bisect(points, parts))


def pair_weights(pairs: SparseMatrix, labels: Tensor, sure: Tensor, flip_rate: float) -> Tensor:
    """Return each pair's log-odds that the groups of its two items are one.

    How often pairs go against whole groups is counted on ``labels``, which takes in wrong pairs and
    stray items. That count is trusted only with about a pair an item: a few pairs go against the
    groups because they were given to correct them. A pair says less if its items are not ``sure``
    of their groups, and several pairs from one item to one cluster count as one.
    """
    must, trust = pairs.values > 0, sure[pairs.row] * sure[pairs.col]
    inside, miss = labels[pairs.row] == labels[pairs.col], max(_PRIOR_MISS, flip_rate)

    def rate(seen: Tensor, prior: float) -> Tensor:
        linked = (trust * (seen & must)).sum() + prior * _PRIOR_PAIRS
        seen_rate = linked / ((trust * seen).sum() + _PRIOR_PAIRS)
        return prior + (seen_rate - prior) * min(len(must) / len(labels), 1) ** 3

    overall = (must.sum() + 1) / (len(must) + 2)
    together = trust * rate(inside, 1 - miss).clamp(min=0.6) + (1 - trust) * overall
    apart = trust * rate(~inside, miss).clamp(max=0.4) + (1 - trust) * overall
    odds = (together / apart).where(must, (1 - together) / (1 - apart)).log()
    repeats = [
        _repeats((item * len(labels) + labels[other]) * 2 + must)
        for item, other in ((pairs.row, pairs.col), (pairs.col, pairs.row))
    ]
    return odds * pairs.values.abs() / torch.maximum(*repeats)


def _repeats(keys: Tensor) -> Tensor:
    _, which, counts = keys.unique(return_inverse=True, return_counts=True)
    return counts[which]


def even_cost(centres: Tensor, sizes: Tensor, home: Tensor) -> Tensor:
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


def inertia(sizes: Tensor, others: Tensor) -> Tensor:
    """Return the log-odds against regrouping: one pair can move a few items, not hundreds."""
    logs = torch.minimum(sizes, others).log_()
    light, heavy = ((logs - math.log(size)).clamp_(min=0) for size in (_LIGHT, _HEAVY))
    return light.add_(heavy, alpha=2).clamp_(max=_MOST_INERTIA)


def regroup(
    points: Tensor,
    partition: Partition,
    pieces: Tensor,
    natural: Tensor,
    weights: SparseMatrix,
    seats: Tensor,
    count: int | None,
) -> Partition:
    """Merge ``pieces`` of the clusters in the order of the odds that features and pairs give.

    Args:
        points: The items.
        partition: The clusters as they are.
        pieces: Each item's piece; no piece lies in two clusters.
        natural: The piece that each item's features alone would choose.
        weights: Each pair's log-odds, from :func:`pair_weights`.
        seats: For a labelled item that lies where its class does, that cluster; otherwise -1.
        count: The number of clusters to end with. Unless given, merges end where the odds turn.
    """
    centres, sizes = group_means(points, pieces)
    home = pieces.new_empty(len(sizes)).scatter_(0, pieces, partition.labels)
    first, second = natural[weights.row], natural[weights.col]
    chosen = _contested(home[first], home[second], weights.values, partition.n_clusters)
    if count:  # Any other cluster may have to give way.
        chosen = torch.ones_like(chosen) if len(chosen) <= _MOST_CLUSTERS else chosen
    (moving,) = chosen[home].nonzero(as_tuple=True)
    if not len(moving):
        return partition

    place = torch.full_like(home, len(moving))
    place[moving] = torch.arange(len(moving), device=place.device)
    table = sizes.new_zeros(len(moving) + 1, len(moving) + 1)
    table = table.index_put_((place[first], place[second]), weights.values, accumulate=True)[
        :-1, :-1
    ]
    # No two classes become one.
    seat = torch.full_like(home, -1).scatter_reduce(0, pieces, seats, "amax")[moving]
    sides = (2 * (seat[:, None] == seat) - 1) * (seat[:, None] >= 0) * (seat >= 0)
    kin = (home[moving, None] == home[moving]) * sizes[moving, None] * sizes[moving]
    links, even = table + table.T + 1e3 * sides, even_cost(centres, sizes, home)
    groups = _Groups(centres[moving], sizes[moving], links, kin, even)
    if not count:  # Old clusters come together first, to be judged whole against others.
        groups.merge(None, kin_only=True)
    groups.merge(count and max(count - int((~chosen).sum()), 1))

    labels = home.index_put((moving,), len(home) + groups.owner)[pieces]
    parts = torch.full_like(home, -1).index_put_((moving,), groups.part)[pieces]
    return Partition.of(labels, parts.where(parts >= 0, partition.parts))


def _contested(first: Tensor, second: Tensor, odds: Tensor, count: int) -> Tensor:
    """Mark the clusters that pairs go against."""
    against = odds.abs() * ((first == second) != (odds > 0))
    load = odds.new_zeros(count).index_add_(0, first, against).index_add_(0, second, against)
    chosen = torch.zeros_like(load, dtype=torch.bool)
    chosen[load.topk(min(count, _MOST_CLUSTERS)).indices] = True
    return chosen & (load > 0)


class _Groups:
    """Pieces that merge.

    Attributes:
        links: The pairs' log-odds between every two groups.
        kin: How many pairs of their points shared an old cluster.
        even: The merge cost of even odds.
        owner: The group that each piece is now in.
        part: The same, but for merges of far groups, which remain separate parts.
    """

    def __init__(
        self, centres: Tensor, sizes: Tensor, links: Tensor, kin: Tensor, even: Tensor
    ) -> None:
        self.centres, self.sizes, self.links, self.kin, self.even = centres, sizes, links, kin, even
        self.owner = self._first = torch.arange(len(sizes), device=sizes.device)
        self._fused = self.owner.new_empty(2, 0)

    @property
    def part(self) -> Tensor:
        return connected_components(self._fused[0], self._fused[1], len(self.owner))

    def merge(self, count: int | None, *, kin_only: bool = False) -> None:
        """Merge mutual favourites: down to ``count``, or while the odds are for it."""
        while len(self.sizes) > (count or 1):
            squared = all_distances(self.centres, self.centres)
            ratio = merge_cost(squared, self.sizes[:, None], self.sizes) / self.even
            odds = self._odds(ratio, count is None)
            odds = odds.masked_fill_(self.kin == 0, -torch.inf) if kin_only else odds
            best, partner = odds.fill_diagonal_(-torch.inf).max(dim=1)
            gone = mutual_partners(-best, partner)[1]
            gone = gone[best[gone].argsort(descending=True)]
            # The last merges are made a few at a time, since they decide which are not made.
            gone = gone[: max((len(best) - count) // 3, 1)] if count else gone[best[gone] > 0]
            if not len(gone):
                return
            ends = torch.stack([partner[gone], gone])
            near = self._first[ends[:, ratio[ends[0], ends[1]] < _FUSED]]
            self._fused = torch.cat([self._fused, near], dim=1)
            self._join(*ends)

    def _odds(self, ratio: Tensor, count_is_open: bool) -> Tensor:
        logs, sizes = ratio.clamp(min=1e-9).log_(), self.sizes
        # The last term keeps the order where the first has levelled off.
        odds = -_CEILING * (_SLOPE / _CEILING * logs).tanh() - 0.1 * logs
        if count_is_open:  # The features have had their say on the count: only pairs change it.
            held, were_one = inertia(sizes[:, None], sizes) + 0.1, self.kin / sizes[:, None] / sizes
            odds = (odds.clamp(max=0) - held).lerp_(odds.clamp(min=0) + held, were_one)
        return odds.add_(self.links)

    def _join(self, kept: Tensor, gone: Tensor) -> None:
        stays = torch.ones_like(self.sizes, dtype=torch.bool).index_fill_(0, gone, False)
        (left,), target = stays.nonzero(as_tuple=True), stays.cumsum(0) - 1
        target[gone] = target[kept]

        def added(rows: Tensor) -> Tensor:
            return rows.index_select(0, left).index_add_(0, target[gone], rows[gone])

        sums, self.sizes = added(self.centres * self.sizes[:, None]), added(self.sizes)
        self.centres, self.owner, self._first = (
            sums / self.sizes[:, None],
            target[self.owner],
            self._first[left],
        )
        self.links, self.kin = (added(added(x).T.contiguous()) for x in (self.links, self.kin))

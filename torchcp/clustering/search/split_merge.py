"""Hearing the pairs group by group: cut clusters into pieces, and merge those again.

One item cannot leave its place for the sake of thirty pairs that are about its whole group. Cutting
and merging again makes the splits, the merges and the hand-overs that single moves never reach.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.clustering.init.dendrogram import (
    SIZE_POWER,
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
_SLOPE, _OPEN_SLOPE, _CEILING = 4.0, 2.0, 8.0
# Groups whose merge costs more than this many times the usual remain separate parts of a cluster.
_FUSED = 3.0
# Before any evidence, as if one pair in 500 had gone against a right grouping, out of 200 seen.
_PRIOR_MISS, _PRIOR_PAIRS = 0.002, 200
# So that the table of all pieces against all stays small.
_MOST_CLUSTERS = 1024
# With a pair an item, pairs can undo a wrong merge but hardly a wrong split, so sizes count more.
_DENSE_POWER = 1.5
# There, too, features count once more for every so many items, or pairs would drown them.
_BULK = 50
# Up to so many items move without any inertia, and from so many it soon outweighs any one pair.
_LIGHT, _HEAVY, _MOST_INERTIA = 10, 150, 7.0


def bisect(points: Tensor, parts: Tensor, pairs: SparseMatrix | None = None) -> Tensor:
    """Cut every part in two by 2-means, from across its cannot-links or along its longest axis."""
    centres, _ = group_means(points, parts)
    count, offsets = len(centres), points - centres[parts]

    def along(axes: Tensor) -> Tensor:
        return torch.linalg.vecdot(offsets, axes[parts])

    axes = offsets[group_argmax(offsets.square().sum(dim=1), parts, count)]
    for _ in range(2):
        axes = normalize(group_sums(offsets * along(axes)[:, None], parts, count))
    inside = pairs and pairs.where((parts[pairs.row] == parts[pairs.col]) & (pairs.values < 0))
    if inside is not None and len(inside.values):
        across, home = normalize(points[inside.row] - points[inside.col]), parts[inside.row]
        across *= inside.values.abs()[:, None]
        for _ in range(3):
            signs = 1 - 2 * (torch.linalg.vecdot(across, axes[home]) < 0).to(across)
            axes[home] = group_sums(across * signs[:, None], home, count)[home]
    side = along(axes) > 0
    for _ in range(3):
        low, high = (
            group_means(offsets, 2 * parts + side, 2 * count)[0].view(count, 2, -1).unbind(1)
        )
        side = along(high - low) > ((high.square() - low.square()).sum(dim=1) / 2)[parts]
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


@dataclass(frozen=True, eq=False)
class Scale:
    """How merges are priced: the power of the sizes, and the cost at which the odds are even."""

    power: float
    even: Tensor

    @classmethod
    def of(cls, centres: Tensor, sizes: Tensor, home: Tensor, density: float) -> "Scale":
        """Put even odds between the dearest merges made so far and the cheapest ones not made."""
        power = SIZE_POWER + (_DENSE_POWER - SIZE_POWER) * density
        count = int(home.max()) + 1
        totals = group_sums(sizes[:, None], home, count)[:, 0]
        means = group_sums(centres * sizes[:, None], home, count) / totals[:, None]
        rest = totals[home] - sizes
        squared = (centres - means[home]).square().sum(dim=1) * (totals[home] / rest).square()
        made = merge_cost(squared, sizes, rest, power)[rest > 0]
        unmade = cheapest_merges(means, totals, power)[0]
        if count == 1:
            unmade = 10 * made.amax(dim=0, keepdim=True) if len(made) else sizes
        high = unmade.quantile(0.1)
        low = made.quantile(0.9).clamp(min=high / 1000, max=high) if len(made) else high
        return cls(power, (low * high).sqrt().clamp(min=1e-12))

    def ratio(self, centres: Tensor, sizes: Tensor) -> Tensor:
        squared = all_distances(centres, centres)
        return merge_cost(squared, sizes[:, None], sizes, self.power) / self.even


def feature_odds(ratio: Tensor, count_is_open: bool) -> Tensor:
    """Return the log-odds that two groups are one, from their merge cost over the even one."""
    logs = ratio.clamp(min=1e-9).log()
    # With the count open, pairs may settle a near thing cheaply, but not a clear one.
    slope = _OPEN_SLOPE + logs.square() if count_is_open else _SLOPE
    # The last term keeps the order where the first has levelled off.
    return -_CEILING * (slope / _CEILING * logs).tanh() - 0.1 * logs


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
    density: float,
    count: int | None,
) -> Partition:
    """Merge ``pieces`` of the clusters in the order of the odds that features and pairs give.

    Args:
        points: The items.
        partition: The clusters as they are.
        pieces: Each item's piece; no piece lies in two clusters.
        natural: The piece that each item's features alone would choose.
        weights: Each pair's log-odds, from :func:`pair_weights`.
        density: From 0 to 1, how much of the collection the must-links speak for.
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
    merger = _Merger(
        centres[moving],
        sizes[moving],
        table + table.T,
        (home[moving, None] == home[moving]) * sizes[moving, None] * sizes[moving],
        (sizes * group_sums(sizes[:, None], home, partition.n_clusters)[home, 0])[moving],
        Scale.of(centres, sizes, home, density),
    )
    clusters, lumps = merger.run(count and max(count - int((~chosen).sum()), 1), 1 - density)

    labels = home.index_put((moving,), len(home) + clusters)[pieces]
    parts = torch.full_like(home, -1).index_put_((moving,), lumps)[pieces]
    return Partition.of(labels, parts.where(parts >= 0, partition.parts))


def _contested(first: Tensor, second: Tensor, odds: Tensor, count: int) -> Tensor:
    """Mark the clusters that pairs go against."""
    against = odds.abs() * ((first == second) != (odds > 0))
    load = odds.new_zeros(count).index_add_(0, first, against).index_add_(0, second, against)
    chosen = torch.zeros_like(load, dtype=torch.bool)
    chosen[load.topk(min(count, _MOST_CLUSTERS)).indices] = True
    return chosen & (load > 0)


@dataclass(eq=False)
class _Merger:
    """Groups with their centres and sizes, and the pairs' odds (``links``) between them.

    ``ties`` counts the pairs of items between two groups that shared an old cluster, and ``kin``
    all such pairs with one end in a group.
    """

    centres: Tensor
    sizes: Tensor
    links: Tensor
    ties: Tensor
    kin: Tensor
    scale: Scale

    def run(self, count: int | None, steadiness: float) -> tuple[Tensor, Tensor]:
        """Return each piece's cluster and part."""
        total = len(self.sizes)
        pieces = torch.arange(total, device=self.sizes.device)
        merges, mending = [(pieces[:0], pieces[:0], pieces[:0] > 0)], count is None
        while len(pieces) > (count or 1):
            ratio = self.scale.ratio(self.centres, self.sizes)
            odds = self._odds(ratio, steadiness, count is None)
            if mending:  # Old clusters come together first, to be judged whole against others.
                odds.masked_fill_(self.ties == 0, -torch.inf)
            best, partner = odds.fill_diagonal_(-torch.inf).max(dim=1)
            gone = mutual_partners(-best, partner)[1]
            gone = gone if count else gone[best[gone] > 0]
            if not len(gone):
                if not mending:
                    break
                mending = False
                continue
            # The last merges are made a few at a time, since they decide which are not made.
            gone = gone[best[gone].argsort(descending=True)]
            gone = gone[: max((len(pieces) - count) // 3, 1)] if count else gone
            kept = partner[gone]
            merges.append((pieces[kept], pieces[gone], ratio[kept, gone] < _FUSED))
            pieces = pieces[self._merge(kept, gone)]
        first, second, fused = map(torch.cat, zip(*merges, strict=True))
        return (
            connected_components(first, second, total),
            connected_components(first[fused], second[fused], total),
        )

    def _odds(self, ratio: Tensor, steadiness: float, count_is_open: bool) -> Tensor:
        odds = feature_odds(ratio, count_is_open)
        if steadiness < 1:
            odds *= 1 + (1 - steadiness) / _BULK * torch.minimum(self.sizes[:, None], self.sizes)
        if count_is_open:  # The features have had their say on the count: only pairs change it.
            held = steadiness * inertia(self.sizes[:, None], self.sizes) + 0.1
            were_one = self.ties / self.sizes[:, None] / self.sizes
            # The lesser side of a split is a new thing, which may join whatever it is near.
            loose = self.ties.diagonal() <= self.kin / 2
            apart = odds.where(loose[:, None] | loose, odds.clamp(max=0) - held)
            odds = apart.lerp_(odds.clamp(min=0) + held, were_one)
        return odds.add_(self.links)

    def _merge(self, kept: Tensor, gone: Tensor) -> Tensor:
        """Merge each group of ``gone`` into its own of ``kept``, and return which are left."""
        self.sizes[kept] += self.sizes[gone]
        self.kin = self.kin.index_add(0, kept, self.kin[gone])
        share = (self.sizes[gone] / self.sizes[kept])[:, None]
        self.centres[kept] = self.centres[kept].lerp(self.centres[gone], share)
        left = torch.ones_like(self.sizes, dtype=torch.bool).index_fill_(0, gone, False)
        (left,) = left.nonzero(as_tuple=True)

        def added(table: Tensor) -> Tensor:
            table = table.index_add_(0, kept, table[gone]).index_select(0, left).T.contiguous()
            return table.index_add_(0, kept, table[gone]).index_select(0, left)

        self.links, self.ties = added(self.links), added(self.ties)
        self.centres, self.sizes, self.kin = self.centres[left], self.sizes[left], self.kin[left]
        return left

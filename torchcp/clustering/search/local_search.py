"""The moves that improve a partition. The estimator and the active learner both make them.

The objective is the log-probability of a partition z:

    Σ_items log q(z_i) + Σ_pairs log P(link | z_i = z_j)

where q comes from the item's features and its neighbours in the graph that E²CP adjusted
(``mixture``), and a link is wrong at the flip rate (``beliefs``).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.clustering.graph.geometry import Geometry
from torchcp.clustering.numbering import seat_classes
from torchcp.clustering.partition import Partition
from torchcp.clustering.search.belief_propagation import Beliefs, likelihood, propagate_beliefs
from torchcp.clustering.search.classes import Seats
from torchcp.clustering.search.metric import measured, pairs_favour_metric, within_metric
from torchcp.clustering.search.mixture import CEILING, EFFECTIVE_WIDTH, Mixture, Odds
from torchcp.clustering.search.repair import fill, settle
from torchcp.clustering.search.split_merge import bisect, pair_weights, regroup
from torchcp.clustering.supervision.evidence import Evidence, pairs_within, violated
from torchcp.clustering.supervision.noise import FLIP_RATES, flip_prior
from torchcp.linalg.matrix import SparseMatrix
from torchcp.runtime.memory import blocks

# How much of an item's own point is added back to its smoothed one.
OWN_SHARE = 0.5
BELIEF_ROUNDS = 6
REGROUPS = 3
# Features are surer than they are right: their log-odds are divided by this to give probabilities.
HEAT = 1.75
# What a further cluster must add to the score.
_PRICE = 10.0
# One right must-link to so many items counts as speaking for them all.
_ITEMS_PER_LINK = 6


@dataclass(frozen=True, eq=False)
class View:
    """The points that a mixture is fitted to, and how many independent features they are worth."""

    base: Tensor
    width: float
    on_sphere: bool
    metric: Tensor | None = None

    @classmethod
    def smoothed(cls, geometry: Geometry) -> Self:
        base = geometry.smoothed.lerp(geometry.points, OWN_SHARE / (1 + OWN_SHARE))
        if geometry.on_sphere:
            base = normalize(geometry.smoothed + OWN_SHARE * normalize(geometry.points))
        return cls(base, min(base.shape[1], EFFECTIVE_WIDTH), geometry.on_sphere)

    @classmethod
    def plain(cls, geometry: Geometry) -> Self:
        """For groups that are as good as Gaussian, every feature tells something of its own."""
        return cls(geometry.points, geometry.points.shape[1], False)

    @cached_property
    def points(self) -> Tensor:
        return measured(self.base, self.metric, on_sphere=self.on_sphere)


@dataclass(frozen=True, eq=False)
class Solution:
    """Clusters, with what the features alone (``odds``) and with the pairs (``beliefs``) say."""

    view: View
    odds: Odds
    beliefs: Beliefs
    pinned: Tensor
    score: float

    @cached_property
    def labels(self) -> Tensor:
        """Each item's likeliest cluster, in the numbers of ``odds``, which may have gaps."""
        return self.odds.best(self.odds.clusters, self.beliefs.logs)

    @cached_property
    def partition(self) -> Partition:
        return Partition.of(self.labels, self.odds.best(self.odds.parts, self.beliefs.logs))

    @cached_property
    def sure(self) -> Tensor:
        """How likely each item's features make their likeliest cluster."""
        return self.odds.logs.amax(dim=1).exp()

    @cached_property
    def chances(self) -> Tensor:
        """The beliefs as probabilities, with the features' word discounted as it deserves."""
        return (self.beliefs.logs - (1 - 1 / HEAT) * self.odds.logs).softmax(dim=1)

    @cached_property
    def natural(self) -> Partition:
        """Where the items would be without their own pairs."""
        return Partition.of(self.odds.best(self.odds.clusters), self.odds.best(self.odds.parts))


@dataclass(frozen=True, eq=False)
class Search:
    """A collection, the evidence on it, and the bounds on the count.

    Attributes:
        geometry: The items, over the graph that the pairs adjusted.
        evidence: The pairs and labels.
        flip_rate: The share of wrong pairs that items allow for.
        count: The number of clusters, unless it is open.
        limit: The most clusters that there may be.
        suspected: The share of wrong pairs that there is evidence of.
        steady: Items stay where they are, unless pairs or labels move them.
    """

    geometry: Geometry
    evidence: Evidence
    flip_rate: float
    count: int | None
    limit: int
    suspected: float = 0.0
    steady: bool = False

    def at(self, count: int) -> Self:
        """Return the search for exactly ``count`` clusters."""
        return replace(self, count=count, limit=count)

    def step(
        self, partition: Partition, view: View, *, rounds: int = BELIEF_ROUNDS, votes: bool = True
    ) -> Solution:
        """Fit the mixture to a partition, and let every item choose again."""
        pairs, classes = self.evidence.pairs, self.evidence.classes
        pinned = torch.full_like(partition.parts, -1)
        if classes is not None and len(self.evidence.names) <= self.limit:
            partition = partition.moved_to(seat_classes(partition.labels, classes, self.limit)[0])
            pinned = seat_classes(partition.labels, classes, self.limit)[1]
        labels, mixture = partition.labels, Mixture.fit(view.points, partition, view.width)
        shape = len(labels), partition.n_clusters
        shares, wanted = self.geometry.shares, self._wanted(labels, pinned, shape)
        heard = SparseMatrix(shares.row, labels[shares.col], shares.values, shape)
        odds = mixture.odds(view.points, partition.parts, heard if votes else None, wanted)

        if self.steady:
            odds = odds.favouring(labels)
        elsewhere = (pinned[:, None] >= 0) & (odds.clusters != pinned[:, None])
        held = odds._replace(logs=odds.logs.masked_fill(elsewhere, -1e4))
        beliefs = propagate_beliefs(held, pairs, self.flip_rate, rounds)
        return Solution(view, odds, beliefs, pinned, self._score(beliefs))

    def regrouped(self, solution: Solution, pieces: Tensor | None = None) -> Solution | None:
        """Cut the clusters up and merge them again. Return ``None`` if that changes nothing."""
        pairs, classes, view = self.evidence.pairs, self.evidence.classes, solution.view
        partition, likeliest = solution.partition, solution.odds.best(solution.odds.clusters)
        if classes is not None:
            pairs = pairs + pairs_within(classes, likeliest, pairs)
        count = self.count or (self.limit if partition.n_clusters > self.limit else None)
        if not violated(pairs, likeliest).any() and count in (None, partition.n_clusters):
            return None
        sure = solution.sure
        # Items that only their pairs hold in place would blur the pieces, and hide the pairs.
        partition = partition if count else solution.natural
        if pieces is None:
            telling = pairs.with_values(pairs.values * (sure[pairs.row] * sure[pairs.col]) ** 2)
            pieces = bisect(view.points, partition.parts, telling)
            pieces = bisect(view.points, pieces, telling) if count else pieces
        cut = Partition.of(partition.labels, pieces)
        natural, seats = (
            _nearest_pieces(view, cut.parts),
            Seats.of(solution.pinned, likeliest, sure),
        )
        weights = pairs.with_values(pair_weights(pairs, cut.owner[natural], sure, self.suspected))
        merging = view.points, partition, cut.parts, natural, seats.kept_apart(weights)
        after = regroup(*merging, self._density, count)
        if after.n_clusters > self.limit:
            after = regroup(*merging, self._density, self.limit)
        shared = len(Partition.of(after.labels, partition.labels).owner)
        if after.n_clusters == partition.n_clusters == shared:
            return None
        return self.step(seats.with_strays_seated(after), view)

    def with_metric(self, solution: Solution) -> Solution:
        """Take a step under the metric of the clusters, if held-out pairs favour that."""
        points, partition, view = self.geometry.points, solution.partition, solution.view
        favoured = pairs_favour_metric(
            points, partition.parts, self.evidence.pairs, on_sphere=view.on_sphere
        )
        metric = within_metric(points, partition.parts) if favoured else None
        return self.step(partition, replace(view, metric=metric))

    def improve(self, solution: Solution) -> Solution:
        """Alternate moves of groups and of items, while held-out pairs gain by it."""
        solution = self.with_metric(solution)
        for done in range(REGROUPS):
            tried = self.regrouped(solution)
            if tried is None:
                break
            tried = self.with_metric(tried)
            short = self.count and solution.partition.n_clusters < self.count
            # The pairs that one split has left over can always be fitted by another.
            added = max(tried.partition.n_clusters - solution.partition.n_clusters, 0)
            if not (short or self.gains(tried, solution, _PRICE * added * (done > 0))):
                break
            solution = tried
        return self.step(solution.partition, solution.view)

    def finish(self, solution: Solution, *, insist: bool) -> tuple[Partition, Tensor]:
        """Return the full count of clusters, with believed pairs held, and their probability."""
        labels, pairs = solution.labels, self.evidence.pairs
        if len(pairs.values) and (insist or not self.flip_rate):
            firm = self.evidence.consistent()
            firm = firm if insist else firm.where(firm.values.abs() == 1)
            labels = settle(labels, solution.odds, firm, solution.pinned, self.limit, insist=insist)
        believed = solution.odds._replace(logs=solution.chances.log())
        labels = fill(labels, self.count or 0, believed.probability_of(labels), pairs)
        parts = solution.partition.parts
        owner = torch.empty_like(solution.partition.owner).scatter_(0, parts, solution.labels)
        return Partition(parts, owner).moved_to(labels), believed.probability_of(labels)

    def gains(self, tried: Solution, solution: Solution, price: float = 0.0) -> bool:
        """Tell whether a move of groups explains more than it could by fitting wrong pairs."""
        by_chance = 2 * math.sqrt(self.suspected * len(self.evidence.pairs.values))
        return tried.score >= solution.score + price + by_chance

    def mistakes(self, solution: Solution) -> int:
        """Count the pairs that would be violated if each were held out in turn."""
        return int(((solution.beliefs.held_out > 0.5) != (self.evidence.pairs.values > 0)).sum())

    def _score(self, beliefs: Beliefs) -> float:
        """Return the log-likelihood of the pairs, each held out in turn, at its best flip rate."""
        rates = beliefs.held_out.new_tensor(FLIP_RATES[1:])
        fit = likelihood(beliefs.held_out[:, None], self.evidence.pairs.values[:, None], rates)
        return (fit.log().sum(dim=0) + self._flip_prior[1:]).max().item()

    @cached_property
    def _density(self) -> float:
        """Cannot-links between random items say little, and so do the links of wrong pairs."""
        links = self.evidence.pairs.values
        right = int((links > 0).sum()) - self.suspected * len(links)
        return min(
            max(_ITEMS_PER_LINK * right / len(self.geometry), 0), len(links) / len(self.geometry), 1
        )

    @cached_property
    def _flip_prior(self) -> Tensor:
        return flip_prior(self.evidence.given)

    @cached_property
    def _partners(self) -> SparseMatrix:
        links = self.evidence.pairs.where(self.evidence.pairs.values > 0)
        return links + links.T

    def _wanted(self, labels: Tensor, pinned: Tensor, shape: tuple[int, int]) -> SparseMatrix:
        """Keep among an item's candidates its seat, its cluster and those of its partners."""
        partners, items = self._partners, torch.arange(len(labels), device=labels.device)
        row, order = torch.cat([items, partners.row]).sort(stable=True)
        col = torch.cat([labels, labels[partners.col]])[order]
        own = torch.where(pinned >= 0, 1e9, 2 * CEILING)
        return SparseMatrix(row, col, torch.cat([own, partners.values * CEILING])[order], shape)


def _nearest_pieces(view: View, pieces: Tensor) -> Tensor:
    mixture = Mixture.fit(view.points, Partition.of(pieces), view.width)
    parts = blocks(len(pieces), 2 * len(mixture.owner), pieces.device)
    return torch.cat([mixture.logits(view.points[at], pieces[at])[0].argmax(dim=1) for at in parts])

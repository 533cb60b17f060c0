"""The moves that improve a partition. The estimator and the active learner both make them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchcp.clustering.graph.geometry import Geometry
from torchcp.clustering.graph.whitening import measured, within_metric
from torchcp.clustering.numbering import match_classes
from torchcp.clustering.partition import Partition
from torchcp.clustering.search.belief_propagation import Beliefs, propagate_beliefs
from torchcp.clustering.search.mixture import EFFECTIVE_WIDTH, Mixture, Odds, vote_logits
from torchcp.clustering.search.objective import log_likelihood, objective
from torchcp.clustering.search.split_merge import halvings, pair_weights, regroup
from torchcp.clustering.supervision.evidence import violated
from torchcp.clustering.supervision.noise import look_random, probability_right
from torchcp.clustering.supervision.spreading import spread_labels
from torchcp.linalg.matrix import SparseMatrix
from torchcp.runtime.memory import blocks

BELIEF_ROUNDS = 6
# Features are surer than they are right: their log-odds are divided by this to give probabilities.
_HEAT = 1.75
# What a cluster must add to the objective after the first move: the pairs that one split has left
# over can always be fitted by another. A move that gains less than that is the last.
_PRICE = 10.0
# Among random pairs, a move must gain so many times the likelihood that it loses for each point
# that a pair stands for. No pair stands for more points than the second number.
_OVERFIT, _MOST_PER_PAIR = 7.0, 10


@dataclass(frozen=True, eq=False)
class View:
    """The points that a mixture is fitted to, and how many independent features they are worth."""

    base: Tensor
    width: float
    on_sphere: bool
    metric: Tensor | None = None

    @classmethod
    def of(cls, geometry: Geometry, metric: Tensor | None = None) -> Self:
        base = geometry.blended
        return cls(base, min(base.shape[1], EFFECTIVE_WIDTH), geometry.on_sphere, metric)

    @cached_property
    def points(self) -> Tensor:
        return measured(self.base, self.metric, on_sphere=self.on_sphere)


@dataclass(frozen=True, eq=False)
class Solution:
    """Clusters, with what the features alone (``odds``) and with the pairs (``beliefs``) say."""

    search: "LocalSearch"
    view: View
    odds: Odds
    beliefs: Beliefs
    pinned: Tensor

    @cached_property
    def labels(self) -> Tensor:
        """Each point's likeliest cluster, in the numbers of ``odds``, which may have gaps."""
        return self.odds.best(self.odds.clusters, self.beliefs.logs)

    @cached_property
    def partition(self) -> Partition:
        return Partition.of(self.labels, self.odds.best(self.odds.parts, self.beliefs.logs))

    @cached_property
    def objective(self) -> float:
        return self.search.objective(self.labels, self.beliefs.held_out)

    @cached_property
    def sure(self) -> Tensor:
        """How likely each point's features make their likeliest cluster."""
        return self.odds.logs.amax(dim=1).exp()

    @cached_property
    def chances(self) -> Tensor:
        """The beliefs as probabilities, with the features' word discounted as it deserves."""
        return (self.beliefs.logs - (1 - 1 / _HEAT) * self.odds.logs).softmax(dim=1)

    def gain_over(self, other: Self, price: float = _PRICE) -> float:
        """Return the rise in the objective, less a price for each added cluster."""
        added = max(self.partition.n_clusters - other.partition.n_clusters, 0)
        return self.objective - other.objective - price * added

    def doubt(self, flip_rate: float) -> SparseMatrix:
        """Return each pair's probability of being wrong."""
        pairs = self.search.pairs
        return pairs.with_values(
            1 - probability_right(self.beliefs.held_out, pairs.values, flip_rate)
        )

    def chance_of(self, labels: Tensor) -> Tensor:
        return (self.chances * (self.odds.clusters == labels[:, None])).sum(dim=1)


def best_of(*solutions: Solution) -> Solution:
    """Return the solution with the highest objective; among equals, the first."""
    return max(solutions, key=lambda x: x.objective) if len(solutions) > 1 else solutions[0]


@dataclass(frozen=True, eq=False)
class LocalSearch:
    """A collection, the evidence on its points, and the bounds on the count.

    Attributes:
        geometry: The points, over the graph that the pairs adjusted.
        pairs: Positive for a must-link, and negative for a cannot-link.
        classes: Each point's class, or -1; ``None`` without labels.
        alpha: How far constraints spread.
        count: The number of clusters, unless it is open.
        limit: The most clusters that there may be.
        flip_rate: The share of wrong pairs that there is evidence of.
        lenience: The share that points allow for in any case.
        steady: Points stay where they are, unless pairs or labels of their own move them.
    """

    geometry: Geometry
    pairs: SparseMatrix
    classes: Tensor | None
    alpha: float
    count: int | None
    limit: int
    flip_rate: float
    lenience: float
    steady: bool = False

    @property
    def allowed(self) -> float:
        return max(self.flip_rate, self.lenience)

    @cached_property
    def class_chances(self) -> Tensor | None:
        """``[points, classes]``: what the labels say of every point.

        On curves and sheets a class has no centre, and labels only give a start.
        """
        if self.classes is None or self.steady or self.geometry.is_thin:
            return None
        return spread_labels(self.geometry, self.classes, self.alpha)

    def objective(self, labels: Tensor, held_out: Tensor) -> float:
        return objective(self.geometry.points, labels, held_out, self.pairs.values, self.flip_rate)

    def step(
        self,
        partition: Partition,
        view: View | None = None,
        *,
        rounds: int = BELIEF_ROUNDS,
        votes: bool = True,
    ) -> Solution:
        """Fit the mixture to a partition, and let every point choose again."""
        view, of_labels = view or View.of(self.geometry), None
        pinned = torch.full_like(partition.parts, -1)
        if (classes := self.classes) is not None:
            clusters = match_classes(partition.labels, classes, self.limit)
            partition = partition.moved_to(clusters[classes].where(classes >= 0, partition.labels))
            clusters = match_classes(partition.labels, classes, self.limit)
            pinned = clusters[classes].where(classes >= 0, -1)
            of_labels = self._of_labels(partition.labels, clusters)
        labels, mixture = partition.labels, Mixture.fit(view.points, partition, view.width)
        shares = self.geometry.shares if votes else None
        odds = mixture.odds(view.points, partition.parts, shares, of_labels)

        odds = odds.favouring(labels) if self.steady else odds
        elsewhere = (pinned[:, None] >= 0) & (odds.clusters != pinned[:, None])
        held = odds._replace(logs=odds.logs.masked_fill(elsewhere, -1e4))
        beliefs = propagate_beliefs(held, self.pairs, self.allowed, rounds)
        return Solution(self, view, odds, beliefs, pinned)

    def regrouped(self, solution: Solution, depth: int = 0) -> Solution | None:
        """Cut the clusters up and merge them again. Return ``None`` if that changes nothing.

        They are halved ``depth`` times by their features, or else once or twice as pairs suggest.
        """
        pairs, view, odds, sure = self.pairs, solution.view, solution.odds, solution.sure
        likeliest, count = odds.best(odds.clusters), self.count
        if not violated(pairs, likeliest).any() and count in (None, solution.partition.n_clusters):
            return None
        # Points that only their pairs hold in place would blur the pieces, and hide the pairs.
        partition = solution.partition if count else Partition.of(likeliest, odds.best(odds.parts))
        if depth:
            *_, pieces = halvings(view.points, partition.parts, depth)
        else:
            *_, pieces = halvings(view.points, partition.parts, 2 if count else 1, pairs)
        cut = Partition.of(partition.labels, pieces)
        natural = _nearest_pieces(view, cut.parts)
        weights = pair_weights(pairs, cut.owner[natural], sure, self.flip_rate)
        anchored = solution.pinned.where(solution.pinned == likeliest, -1)
        merging = view.points, partition, cut.parts, natural, weights, anchored
        after = regroup(*merging, count)
        after = regroup(*merging, self.limit) if after.n_clusters > self.limit else after
        shared = len(Partition.of(after.labels, partition.labels).owner)
        is_same = after.n_clusters == partition.n_clusters == shared
        return None if is_same else self.step(after, view)

    def with_metric(self, solution: Solution) -> Solution:
        """Take a step with and without the metric of the clusters, and keep the better."""
        partition, plain = solution.partition, replace(solution.view, metric=None)
        learnt = replace(plain, metric=within_metric(self.geometry.points, partition.parts))
        return best_of(self.step(partition, plain), self.step(partition, learnt))

    def improve(self, solution: Solution) -> Solution:
        """Alternate moves of groups and of points, while the objective gains by it."""
        solution = self.with_metric(solution)
        for price in (0, *[_PRICE] * 4):
            if (tried := self.regrouped(solution)) is None:
                break
            tried = self.step(tried.partition, tried.view)
            gain = tried.gain_over(solution, price)
            is_short = solution.partition.n_clusters < (self.count or 0)
            least = self._by_chance(solution, tried)
            solution = tried if gain >= least or is_short else solution
            if gain < max(least, _PRICE) and not is_short:
                break
        return self.with_metric(solution)

    def _by_chance(self, before: Solution, after: Solution) -> float:
        """Return what a move could gain by bending the clusters to a few wrong random pairs."""
        if not self.count or not look_random(self.pairs, self.geometry.closeness):
            return 0.0
        old, new = (log_likelihood(self.geometry.points, x.labels) for x in (before, after))
        per_pair = min(len(self.geometry) / len(self.pairs.values), _MOST_PER_PAIR)
        return _OVERFIT * per_pair * max(old - new, 0)

    def _of_labels(self, labels: Tensor, clusters: Tensor) -> tuple[Tensor, Tensor] | None:
        """Return what the labels add to the log-odds of their classes' ``clusters``."""
        if self.class_chances is None:
            return None
        # Labels choose among the classes, and say nothing for or against a cluster without one.
        logs, own = vote_logits(self.class_chances), labels[:, None] == clusters
        level = torch.where(own.any(dim=1), (logs * own).sum(dim=1), logs.amax(dim=1))
        return clusters, logs.sub_(level[:, None])


def _nearest_pieces(view: View, pieces: Tensor) -> Tensor:
    mixture = Mixture.fit(view.points, Partition.of(pieces), view.width)
    parts = blocks(len(pieces), 2 * len(mixture.owner), pieces.device)
    return torch.cat([mixture.logits(view.points[at], pieces[at])[0].argmax(dim=1) for at in parts])

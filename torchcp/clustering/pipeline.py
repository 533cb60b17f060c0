"""From a collection and its evidence to clusters: weigh the pairs, search, and obey them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcp.clustering.graph.adjusted import Propagation
from torchcp.clustering.graph.geometry import Geometry
from torchcp.clustering.init.count import eigengap_count, spectrum_past_gap
from torchcp.clustering.init.starts import best_start
from torchcp.clustering.partition import Partition
from torchcp.clustering.search.local_search import BELIEF_ROUNDS, Search, Solution, View
from torchcp.clustering.search.mixture import EFFECTIVE_WIDTH
from torchcp.clustering.search.repair import fill, settle
from torchcp.clustering.search.split_merge import halvings
from torchcp.clustering.supervision.evidence import Evidence, UnsatisfiableError
from torchcp.clustering.supervision.noise import (
    LEAST_LENIENCE,
    LENIENCE,
    Trust,
    estimate_trust,
    flip_rate_seen,
    lenience,
    probability_right,
    rate_shown,
)
from torchcp.graph import Graph
from torchcp.runtime.errors import check_count

_BLIND_PAIRS = 4096
# From this many pairs an item, the graph that they adjust has its own say on the count.
_MANY = 0.25
# Up to this many pairs beside labels are corrections to what the labels give.
_CORRECTIONS = 20

PaperGraph = Callable[[int | None], Graph]


class Outcome(NamedTuple):
    """The clusters, and what was decided on the way to them."""

    geometry: Geometry
    evidence: Evidence
    view: View
    partition: Partition
    confidence: Tensor
    trust: Trust
    graph: Graph | None = None
    embedding: Tensor | None = None


@dataclass(frozen=True)
class Pipeline:
    """The settings of :class:`torchcp.ConstrainedSpectralClustering` that follow the graph."""

    propagation: Propagation
    n_clusters: int | None
    max_clusters: int | None
    trust: bool
    refine: bool
    enforce: bool
    n_init: int
    generator: torch.Generator

    def __post_init__(self) -> None:
        for name in ("n_clusters", "max_clusters", "n_init"):
            check_count(name, 1 if getattr(self, name) is None else getattr(self, name))

    def __call__(self, geometry: Geometry, evidence: Evidence, paper_graph: PaperGraph) -> Outcome:
        self.check(geometry, evidence)
        if self.refine and 0 < len(evidence.given.values) <= _CORRECTIONS and evidence.names:
            labelled = replace(self, enforce=False)._fit(
                geometry, evidence.labels_alone(), paper_graph
            )
            return self.revise(labelled, evidence, steady=True)
        return self._fit(geometry, evidence, paper_graph)

    def revise(
        self, outcome: Outcome, evidence: Evidence, *, steady: bool, groups: bool = True
    ) -> Outcome:
        """Hear new evidence from where the clusters are.

        Args:
            outcome: The clusters so far.
            evidence: All the evidence, old and new.
            steady: Change only what the evidence speaks of, and keep the metric.
            groups: Let it move whole groups, and not only its own items.
        """
        # Checks go to the likeliest mistakes, so their failures overstate how many there are.
        suspected = min(rate_shown(evidence.given), LENIENCE)
        search = replace(self.search(outcome.geometry, evidence, suspected), steady=steady)
        solution = search.step(outcome.partition, replace(outcome.view))
        if groups:
            solution = search.regrouped(solution) or solution
        if groups and not steady:
            *_, pieces = halvings(solution.view.points, solution.natural.parts)
            solution = search.regrouped(solution, pieces) or solution
        solution = solution if steady else search.with_metric(solution)
        return self._conclude(search, solution, Trust(outcome.trust.pairs, 0.0))

    def _fit(self, geometry: Geometry, evidence: Evidence, paper_graph: PaperGraph) -> Outcome:
        trust = self._weigh(geometry, evidence)
        if not self.refine:
            graph = paper_graph(self.n_clusters)
            return self._as_published(self.search(geometry, evidence), trust, graph)
        outcome = self._searched(geometry, evidence, trust, paper_graph)
        if outcome.trust.flip_rate and not trust.flip_rate:  # Wrong pairs have had a say so far.
            outcome = self._searched(geometry, evidence, outcome.trust, paper_graph)
        return outcome

    def _searched(
        self, geometry: Geometry, evidence: Evidence, trust: Trust, paper_graph: PaperGraph
    ) -> Outcome:
        if len(trust.pairs):
            adjusted = self.propagation.adjusted_graph(geometry.graph, evidence, trust)
            geometry = geometry.over(
                adjusted, recount=len(evidence.given.values) > _MANY * len(geometry)
            )

        def spectral() -> tuple[Tensor, Graph]:
            graph = paper_graph(self.n_clusters)
            return self._spectral(graph, evidence, trust)[0], graph

        search = self.search(geometry, evidence, trust.flip_rate)
        lenient = best_start(search, spectral, -(-self.n_init // 2), self.generator)
        return self._conclude(search, lenient, trust)

    def check(self, geometry: Geometry, evidence: Evidence) -> None:
        """Refuse, or warn of, evidence that no clustering could satisfy."""
        if self.enforce:
            evidence.refuse_contradictions()
        if len(evidence.names) <= (limit := self._limit(geometry)):
            return
        problem = f"The labels have {len(evidence.names)} classes, for at most {limit} clusters"
        if self.enforce:
            raise ValueError(f"{problem}. Ask for more clusters, or do not enforce.")
        warnings.warn(f"{problem}, so some share a cluster. Ask for more.", stacklevel=2)

    def search(self, geometry: Geometry, evidence: Evidence, suspected: float = 0.0) -> Search:
        """Set up a search that allows for at least a ``suspected`` share of wrong pairs."""
        allowed = max(lenience(evidence.given), suspected) if self.trust else LEAST_LENIENCE
        return Search(
            geometry, evidence, allowed, self.n_clusters, self._limit(geometry), suspected
        )

    def _conclude(self, search: Search, lenient: Solution, before: Trust) -> Outcome:
        """Decide from a lenient solution whether to believe the pairs, and if so obey them."""
        evidence, flip_rate, solution = search.evidence, 0.0, lenient
        pairs, given, held_out = evidence.pairs, evidence.given, lenient.beliefs.held_out
        if self.trust and (search.flip_rate > LEAST_LENIENCE):
            is_given = given.at(pairs.row, pairs.col) != 0
            flip_rate = flip_rate_seen(given, held_out[is_given], before)
        final = replace(search, flip_rate=0.0 if self.enforce else flip_rate)
        if len(pairs.values):
            solution = final.step(lenient.partition, lenient.view, rounds=2 * BELIEF_ROUNDS)
        partition, confidence = final.finish(solution, insist=self.enforce)

        right = probability_right(held_out, pairs.values, flip_rate)
        overruled = evidence.contradictions() & evidence.violated(partition.labels)
        right = right.where(~overruled, right / 2) if self.trust else torch.ones_like(right)
        view, trust = replace(lenient.view), Trust(right, flip_rate, before.blind)
        return self._checked(Outcome(search.geometry, evidence, view, partition, confidence, trust))

    def _limit(self, geometry: Geometry) -> int:
        return self.n_clusters or min(self.max_clusters or len(geometry), len(geometry))

    def _weigh(self, geometry: Geometry, evidence: Evidence) -> Trust:
        """Estimate how many of the given pairs are wrong, and which. Labels are believed."""
        pairs, given = evidence.pairs, evidence.given
        if not self.trust or not len(given.values):
            return Trust(torch.ones_like(pairs.values), 0.0)
        blind = torch.randint(
            len(geometry), (2, _BLIND_PAIRS), generator=self.generator, device="cpu"
        )
        closeness = (
            geometry.closeness(given.row, given.col),
            geometry.closeness(*blind.to(given.device)),
        )
        trust = estimate_trust(given, *closeness, self.n_clusters)
        doubt = given.with_values(1 - trust.pairs)
        return Trust(1 - doubt.at(pairs.row, pairs.col), trust.flip_rate, trust.blind)

    def _checked(self, outcome: Outcome) -> Outcome:
        evidence, count = outcome.evidence, outcome.partition.n_clusters
        if self.enforce and (broken := evidence.violated(outcome.partition.labels)).any():
            raise UnsatisfiableError.of(
                f"No way was found to satisfy all pairs with {count} clusters: {{pairs}} cannot "
                "hold beside the others. Change the count or leave it open, or correct a pair.",
                evidence.pairs.where(broken),
            )
        if self.n_clusters is None and self.max_clusters == count < len(outcome.confidence):
            warnings.warn(
                f"The count reached its cap, max_clusters={count} (--max-clusters). There may be "
                "more groups: raise the cap, or leave it out.",
                stacklevel=2,
            )
        return outcome

    def _spectral(self, graph: Graph, evidence: Evidence, trust: Trust) -> tuple[Tensor, Tensor]:
        found = self.n_clusters or eigengap_count(spectrum_past_gap(graph, self.generator))
        count = self.n_clusters or min(found, self.max_clusters or found)
        return self.propagation.spectral_clusters(
            graph, evidence, trust, count, self.n_init, self.generator, as_published=not self.refine
        )

    def _as_published(self, search: Search, trust: Trust, graph: Graph) -> Outcome:
        geometry, evidence = search.geometry, search.evidence
        labels, embedding = self._spectral(graph, evidence, trust)
        view = View(embedding, min(embedding.shape[1], EFFECTIVE_WIDTH), True)
        unlabelled = replace(search, evidence=replace(evidence, classes=None))
        solution = unlabelled.step(Partition.of(labels), view)
        odds, pairs = solution.odds, evidence.pairs
        if self.enforce:
            labels = settle(labels, odds, pairs, solution.pinned, search.limit, insist=True)
            labels = fill(labels, self.n_clusters or 0, odds.probability_of(labels), pairs)
        partition, confidence = Partition.of(labels), odds.probability_of(labels)
        return self._checked(
            Outcome(geometry, evidence, view, partition, confidence, trust, graph, embedding)
        )

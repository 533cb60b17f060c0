"""From a collection and its evidence to clusters: weigh the pairs, search, and obey them."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcp.clustering.graph.adjusted import Propagation
from torchcp.clustering.graph.geometry import Geometry
from torchcp.clustering.init.from_names import Naming, choose_names
from torchcp.clustering.init.starts import best_start
from torchcp.clustering.numbering import match
from torchcp.clustering.partition import Partition
from torchcp.clustering.search.local_search import BELIEF_ROUNDS, LocalSearch, Solution, View
from torchcp.clustering.search.repair import fill, settle
from torchcp.clustering.supervision.evidence import Evidence, UnsatisfiableError, pairs_of_points
from torchcp.clustering.supervision.names import ClassNames
from torchcp.clustering.supervision.noise import LENIENCE, Trust, confirmed, estimate_trust

# Up to this many pairs beside labels are corrections to what the labels give.
_CORRECTIONS = 20


class Outcome(NamedTuple):
    """The clusters of the items, and what was decided on the way to them.

    Attributes:
        geometry: The items' points and graphs.
        evidence: The pairs and labels.
        partition: Each item's part and cluster.
        confidence: The probability of that cluster.
        trust: For each of ``evidence.pairs``.
        objective: That of the clusters.
        metric: What was learnt from the pairs, if they favoured it.
        gain: That of eq. 13, if pairs adjusted the graph.
        route: That of their scores.
        naming: What any class names say.
    """

    geometry: Geometry
    evidence: Evidence
    partition: Partition
    confidence: Tensor
    trust: Trust
    objective: float
    metric: Tensor | None = None
    gain: float | None = None
    route: str | None = None
    naming: Naming | None = None


@dataclass(frozen=True)
class Pipeline:
    """The settings of :class:`torchcp.ConstrainedSpectralClustering` that follow the graph."""

    propagation: Propagation
    n_clusters: int | None
    max_clusters: int | None
    trust: bool
    enforce: bool
    n_init: int
    generator: torch.Generator

    def fit(
        self, geometry: Geometry, evidence: Evidence, names: tuple[Tensor, ClassNames] | None = None
    ) -> Outcome:
        """Cluster from scratch. ``names`` are the items' features, and class names like them."""
        if 0 < len(evidence.given.values) <= _CORRECTIONS and evidence.names:
            labelled = replace(self, enforce=False).fit(geometry, evidence.labels_alone(), names)
            return self.revise(labelled, evidence, steady=True)
        search, trust = self.search(self.parted(geometry, evidence), evidence)
        gain = route = None
        if len(trust):
            # On curves and sheets a wrong edge draws a whole stretch out of its place, so none is
            # added where most must-links are flipped cannot-links.
            must_share = (search.pairs.values > 0).float().mean().item()
            is_safe = not geometry.is_thin or 2 * search.flip_rate <= must_share
            graph, gain, route = self.propagation.adjust(
                search.geometry.graph, search.pairs, trust, add_edges=is_safe
            )
            search = replace(search, geometry=replace(search.geometry, adjusted=graph))
        if names is not None:
            return self._named(search, evidence, *names)._replace(gain=gain, route=route)
        solution = best_start(search, math.ceil(self.n_init / 2), self.generator)
        return self.conclude(solution, evidence)._replace(gain=gain, route=route)

    def _named(
        self, search: LocalSearch, evidence: Evidence, features: Tensor, given: ClassNames
    ) -> Outcome:
        """Give every item its likeliest name. Only pairs, labels and the count move it."""
        naming, chances = choose_names(search, features, given, evidence.names)
        start = Partition.of(naming.choice[search.geometry.items])
        search = replace(search, steady=True, limit=search.count or start.n_clusters)
        solution = search.step(start)
        if start.n_clusters < (search.count or 0):
            depth = math.ceil(math.log2(search.limit / start.n_clusters)) + 1
            solution = search.regrouped(solution, depth) or solution
        outcome = self.conclude(solution, evidence)
        labels = outcome.partition.labels
        stayed = match(labels, naming.choice, outcome.partition.n_clusters)[labels] == naming.choice
        return outcome._replace(naming=naming, confidence=chances.where(stayed, outcome.confidence))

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
        steady = steady or outcome.naming is not None
        solution = self.resume(outcome._replace(evidence=evidence), steady=steady)
        search = solution.search
        if groups:
            solution = search.regrouped(solution) or solution
        if groups and not steady:
            finer = search.regrouped(solution, depth=3)
            if finer is not None and finer.gain_over(solution) > 0:
                solution = finer
            solution = search.with_metric(solution)
        kept = {name: getattr(outcome, name) for name in ("gain", "route", "naming")}
        return self.conclude(solution, evidence)._replace(**kept)

    def resume(self, outcome: Outcome, *, steady: bool = False) -> Solution:
        """Take one step from an outcome's clusters."""
        geometry, partition = outcome.geometry, outcome.partition
        labels = partition.labels
        geometry = geometry.separating(labels != labels[geometry.items][geometry.point])
        search, _ = self.search(self.parted(geometry, outcome.evidence), outcome.evidence)
        items, view = search.geometry.items, View.of(search.geometry, outcome.metric)
        start = Partition.of(labels[items], partition.parts[items])
        return replace(search, steady=steady).step(start, view)

    def parted(self, geometry: Geometry, evidence: Evidence) -> Geometry:
        """Part the copies that the evidence, or the count, needs apart."""
        if len(geometry) == len(geometry.point):
            return geometry
        geometry = geometry.separating(evidence.told_apart(geometry.point, firmly=self.enforce))
        if len(geometry) < (self.n_clusters or 0):
            return geometry.separating(torch.ones_like(geometry.point, dtype=torch.bool))
        return geometry

    def search(self, geometry: Geometry, evidence: Evidence) -> tuple[LocalSearch, Tensor]:
        """Set up a search among the points, and return it with the trust in each of its pairs."""
        pairs, classes = evidence.on_points(geometry.point)
        trust, count = Trust(torch.ones_like(pairs.values), 0.0), self.n_clusters
        if self.trust and len(pairs.values):
            trust = estimate_trust(pairs, geometry.closeness, count)
        limit, lenience = self.limit(len(geometry)), LENIENCE if self.trust else 1e-3
        classes = classes if len(evidence.names) <= limit else None
        doubt = pairs.with_values(1 - trust.pairs)
        if classes is not None and len(evidence.names) < (count or 0) and not geometry.is_thin:
            # The classes without labels are still to be found, and that takes moves of groups.
            pairs = pairs_of_points(evidence.pairs, geometry.point)
        settings = self.propagation.alpha, count, limit, trust.flip_rate, lenience
        return LocalSearch(geometry, pairs, classes, *settings), 1 - doubt.at(pairs.row, pairs.col)

    def conclude(self, lenient: Solution, evidence: Evidence) -> Outcome:
        """Obey the pairs, unless some have shown to be wrong, and return to the items."""
        search, held_out = lenient.search, lenient.beliefs.held_out
        if self.trust:
            seen = confirmed(search.flip_rate, search.pairs, held_out, search.geometry.closeness)
            search = replace(search, flip_rate=seen)
        solution, labels = self._obey(search, lenient, evidence)
        parts, owner = solution.partition.moved_to(labels)
        point = search.geometry.point
        partition = Partition(parts[point], owner)

        right = 1 - evidence.from_points(lenient.doubt(search.flip_rate), point)
        overruled = evidence.contradictions() & evidence.violated(partition.labels)
        right = right.where(~overruled, right / 2) if self.trust else torch.ones_like(right)
        trust, confidence = Trust(right, search.flip_rate), solution.chance_of(labels)[point]
        found = search.objective(labels, held_out), lenient.view.metric
        return Outcome(search.geometry, evidence, partition, confidence, trust, *found)

    def _obey(
        self, search: LocalSearch, solution: Solution, evidence: Evidence
    ) -> tuple[Solution, Tensor]:
        """Return a last step without lenience, and its clusters with believed pairs held."""
        search = replace(search, flip_rate=0.0 if self.enforce else search.flip_rate, lenience=0.0)
        if len(search.pairs.values):
            solution = search.step(solution.partition, solution.view, rounds=2 * BELIEF_ROUNDS)
        labels, odds, pinned = solution.labels, solution.odds, solution.pinned
        if len(evidence.pairs.values) and not search.flip_rate:
            firm = evidence.firm(search.geometry.point, weighted_too=self.enforce)
            labels = settle(labels, odds, firm, pinned, search.limit, insist=self.enforce)
        return solution, fill(labels, search.count or 0, solution.chance_of(labels), search.pairs)

    def limit(self, size: int) -> int:
        """Return the most clusters that ``size`` items may have."""
        return self.n_clusters or min(self.max_clusters or size, size)

    def check_evidence(self, evidence: Evidence) -> None:
        """Refuse, or warn of, evidence that no clustering could satisfy."""
        if self.enforce:
            evidence.refuse_contradictions()
        if len(evidence.names) <= (limit := self.limit(evidence.given.shape[0])):
            return
        problem = f"The labels have {len(evidence.names)} classes, for at most {limit} clusters"
        if self.enforce:
            raise ValueError(f"{problem}. Ask for more clusters, or do not enforce.")
        warnings.warn(f"{problem}, so some share a cluster. Ask for more.", stacklevel=2)

    def check_outcome(self, outcome: Outcome) -> None:
        """Refuse enforced pairs that do not hold, and warn of a count at its cap."""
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

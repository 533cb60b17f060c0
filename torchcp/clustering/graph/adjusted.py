"""E²CP in the estimator: the graph that the pairs adjust, and the paper's clusters of it."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcp.clustering.supervision.evidence import Evidence, trusted_constraints
from torchcp.clustering.supervision.noise import Trust, choose_gain
from torchcp.constraints import Constraints
from torchcp.graph import Graph
from torchcp.linalg.forms import Sparse
from torchcp.linalg.topk import keep_largest
from torchcp.propagation import E2CP
from torchcp.propagation.affinity import Affinity, adjust, adjust_affinity
from torchcp.runtime.errors import ApproximationWarning
from torchcp.spectral.eigenvectors import spectrum
from torchcp.spectral.kmeans import kmeans

# What one violated pair costs a restart of k-means, beside squared distances on the unit sphere.
_VIOLATION_COST = 10.0
# The search reads each item's largest scores only, and adds at most so many edges for them.
_KEEP, _NEW_EDGES = 16, 12
# More pairs than this per item add time, and nothing that the graph could show.
_PAIRS_PER_ITEM = 2


@dataclass(frozen=True)
class Propagation:
    """The estimator's settings for spreading pairs over a graph."""

    layer: E2CP
    alpha: float
    gain: float | None
    memory_budget: int | None

    def route(self, constraints: Constraints) -> str:
        """Return the route that the layer would take, without taking it."""
        with warnings.catch_warnings(action="ignore", category=ApproximationWarning):
            return self.layer._planner.choose(constraints, gradients=False)

    def gain_for(self, graph: Graph, evidence: Evidence, trust: Trust, n_clusters: int) -> float:
        """Return the gain of eq. 13 for the scores of ``evidence.constraints``."""
        gain = self._gain(graph, trust)
        if self.gain is not None or evidence.classes is None or len(evidence.given.values):
            return gain
        # Balanced labels give each item one must-link's worth, where their sampled pairs have four.
        # In a tiny class that worth falls on very few items, and would spill over to the next one.
        return 2 * min(gain, len(graph) / n_clusters)

    def spectral_clusters(
        self,
        graph: Graph,
        evidence: Evidence,
        trust: Trust,
        n_clusters: int,
        n_init: int,
        generator: torch.Generator,
        *,
        as_published: bool,
    ) -> tuple[Tensor, Tensor]:
        """Return the labels and the embedding. Unless ``as_published``, pairs pick the restart."""
        affinity: Graph | Affinity = graph
        if len(trust.pairs):
            scores = self.layer(graph, evidence.constraints(trust.pairs))
            affinity = adjust_affinity(
                graph, scores, self.gain_for(graph, evidence, trust, n_clusters)
            )
        leading = spectrum(affinity, n_clusters, generator, memory_budget=self.memory_budget)
        embedding, cost = leading.embedding(n_clusters), trust.pairs * evidence.pairs.values.abs()

        def penalty(labels: Tensor) -> Tensor:
            return _VIOLATION_COST * (cost * evidence.violated(labels)).sum()

        labels = kmeans(embedding, n_clusters, n_init, generator, None if as_published else penalty)
        return labels, embedding

    def adjusted_graph(self, graph: Graph, evidence: Evidence, trust: Trust) -> Graph:
        """Return eq. 13 on the graph's edges and on each item's largest scores, in linear time."""
        pairs, edges = evidence.pairs, graph.entries
        must, place = pairs.values > 0, torch.arange(len(pairs.values), device=pairs.device)
        stride = (must.sum().where(must, (~must).sum()) - 1) // (_PAIRS_PER_ITEM * len(graph)) + 1
        used = (place % stride.clamp(min=1) == 0) & (trust.pairs > 0.1)
        layer = E2CP(self.alpha, route="truncated", keep=_KEEP)
        scores = layer(graph, trusted_constraints(pairs.where(used), trust.pairs[used]))
        assert isinstance(scores, Sparse)

        moves = scores.entries.with_values(scores.entries.values * self._gain(graph, trust))
        del scores
        kept = edges.with_values(adjust(edges.values, moves.at(edges.row, edges.col).clamp_(-1, 1)))
        moves = keep_largest(
            moves.where((moves.values > 0.01) & (moves.row != moves.col)), _NEW_EDGES
        )
        moves = moves.where(edges.at(moves.row, moves.col) == 0)
        both = kept.symmetrized() + moves.with_values(moves.values.clamp(max=1)).symmetrized()
        return Graph(both.where(both.values > 0))

    def _gain(self, graph: Graph, trust: Trust) -> float:
        if self.gain is not None:
            return self.gain
        weights = graph.entries
        # A k-NN graph has about 1.5 k edges per item; uneven weights count as fewer.
        spread = weights.row_sums().square() / weights.with_values(weights.values**2).row_sums()
        n_neighbors = min(spread.nan_to_num(0, posinf=0).mean().item() / 1.3, 20)
        return choose_gain(len(trust.pairs) / len(graph), trust.flip_rate, n_neighbors)

"""E²CP in the estimator: the graph that the pairs adjust."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcp.clustering.supervision.evidence import trusted_constraints
from torchcp.graph import Graph
from torchcp.linalg.forms import Sparse
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.topk import keep_largest
from torchcp.propagation import E2CP
from torchcp.propagation.affinity import adjust
from torchcp.propagation.planning import Route

# The search reads each point's largest scores only, and adds at most so many edges for them.
_KEEP = 16
# More pairs than this per point add time, and nothing that the graph could show.
_PAIRS_PER_POINT = 2
# F is about (1 − α)² on a pair itself, which the first gain lifts to about 1. The second lifts the
# scores around the pair too, which are spread over a dozen neighbours.
_WEAK_GAIN, _STRONG_GAIN = 4.0, 50.0


@dataclass(frozen=True)
class Propagation:
    """The estimator's settings for spreading pairs over a graph."""

    alpha: float
    gain: float | None
    route: Route
    memory_budget: int | None

    @property
    def layer(self) -> E2CP:
        # With a tolerance even a small graph is iterated, so a stored model's eigenvectors keep
        # their signs.
        return E2CP(self.alpha, tol=1e-5, route=self.route, memory_budget=self.memory_budget)

    def gain_for(self, graph: Graph, n_pairs: int) -> float:
        """Move geometrically from a weak gain to a strong one, up to one pair a point."""
        if self.gain is not None:
            return self.gain
        return _WEAK_GAIN * (_STRONG_GAIN / _WEAK_GAIN) ** (min(n_pairs / len(graph), 1) ** 0.5)

    def adjust(
        self, graph: Graph, pairs: SparseMatrix, trust: Tensor, *, add_edges: bool
    ) -> tuple[Graph, float, str]:
        """Apply eq. 13 to the edges, and if asked to each point's largest scores elsewhere.

        Returns:
            The adjusted graph, the gain, and the route of the scores.
        """
        edges, gain = graph.entries, self.gain_for(graph, len(trust))
        must, place = pairs.values > 0, torch.arange(len(trust), device=pairs.device)
        stride = (must.sum().where(must, (~must).sum()) - 1) // (_PAIRS_PER_POINT * len(graph)) + 1
        used = (place % stride.clamp(min=1) == 0) & (trust > 0.1)
        # The truncated route takes linear time, and the search would drop what it leaves out.
        layer = (
            E2CP(self.alpha, route="truncated", keep=_KEEP) if self.route == "auto" else self.layer
        )
        scores = layer(graph, trusted_constraints(pairs.where(used), trust[used]))
        if isinstance(scores, Sparse):
            largest, on_edges = scores.entries, scores.entries.at(edges.row, edges.col)
        else:
            values, columns = scores.topk(_KEEP)
            largest = SparseMatrix.from_rows(columns, values, len(graph))
            on_edges = scores.at(edges.row, edges.col)

        kept = edges.with_values(adjust(edges.values, on_edges.mul_(gain).clamp_(-1, 1)))
        new = largest.where((largest.values * gain > 0.01) & (largest.row != largest.col))
        new = keep_largest(new, _KEEP * 3 // 4)
        new = new.where((edges.at(new.row, new.col) == 0) & add_edges)
        both = (kept + new.with_values((new.values * gain).clamp(max=1))).symmetrized()
        return Graph(both.where(both.values > 0)), gain, scores.route

"""The graph's weights, moved by the propagated constraints (eq. 13)."""

import math

import torch
from torch import Tensor

from torchcp.graph import Graph
from torchcp.linalg.fixed_point import Scalar, as_number, needs_gradient
from torchcp.linalg.lazy import LazyMatrix, Selection
from torchcp.linalg.tensors import full_precision
from torchcp.propagation.scores import Scores
from torchcp.runtime.memory import allocate, blocks


@full_precision
def adjust_affinity(graph: Graph, scores: Scores, gain: Scalar = 1.0) -> "Affinity":
    """Move each weight toward 1 where the score is positive, and toward 0 where it is negative.

    With f = clamp(gain · F, −1, 1), this is eq. 13: w̃ = 1 − (1 − f)(1 − w) for f ≥ 0, and
    (1 + f)w otherwise. The result is lazy, and differentiable in all three arguments.

    Args:
        graph: W, with weights in [0, 1].
        scores: F, from :class:`E2CP`.
        gain: 1 is the paper's formula, which barely moves the graph, as F is small beside W.

    Example:
        >>> from torchcp import E2CP, Constraints
        >>> graph = Graph.from_affinity([[0, 1], [0, 0]])
        >>> scores = E2CP()(graph, Constraints.from_pairs([(0, 1)], size=2))
        >>> adjust_affinity(graph, scores, gain=2).at(0, 1)
        tensor(1.)
    """
    if not isinstance(graph, Graph) or not isinstance(scores, Scores):
        raise ValueError(
            f"Expected a Graph and the Scores of E2CP, not {type(graph).__name__} and "
            f"{type(scores).__name__}."
        )
    if (scores.shape, scores.device) != (graph.shape, graph.device):
        raise ValueError(f"{scores} were not propagated over {graph}.")
    if not 0 <= as_number(gain) < math.inf:
        raise ValueError(f"gain={gain!r} must be a finite number of at least 0.")
    weights = graph.entries
    rule = "must be at most 1 for eq. 13. Divide the affinities by the largest."
    weights.refuse(weights.values > 1 + 1e-5, "affinity", rule)
    return Affinity(graph, scores, gain)


class Affinity(LazyMatrix):
    """W̃, read with :meth:`to_dense`, :meth:`block`, :meth:`at` or :meth:`topk`.

    Args:
        graph: W, ``[n, n]``.
        scores: F, ``[n, n]``.
        gain: What F is multiplied by. :func:`adjust_affinity` checks all three.

    Example:
        >>> from torchcp import E2CP, Constraints
        >>> graph = Graph.from_affinity([[0, 1], [1, 0]])
        >>> scores = E2CP()(graph, Constraints.from_pairs(None, [(0, 1)], size=2))
        >>> Affinity(graph, scores, gain=4).at(0, 1)
        tensor(0.)
    """

    def __init__(self, graph: Graph, scores: Scores, gain: Scalar) -> None:
        super().__init__(graph.shape, graph.entries.values)
        self.graph, self.scores, self.gain = graph, scores, gain

    def _block(self, rows: Selection, cols: Selection) -> Tensor:
        # Off the graph's edges w is 0 and w̃ is max(f, 0), so W is never made dense.
        scores, edges = self.scores._block(rows, cols).to(self.dtype), self.graph._part(rows, cols)
        # Copies, since autograd cannot save the indices of a graph built under `inference_mode`.
        positions = edges.row.clone(), edges.col.clone()
        on_edges = adjust(edges.values, self._amplify(scores[positions]))
        return self._off_edges(scores).index_put_(positions, on_edges)

    def _off_edges(self, scores: Tensor) -> Tensor:
        if needs_gradient(scores, self.gain):
            return (scores * self.gain).clamp_(0, 1)
        result = allocate(scores, *scores.shape)
        for rows in blocks(len(scores), 16 * scores.shape[1], scores.device):  # One trip to memory.
            torch.mul(scores[rows], self.gain, out=result[rows]).clamp_(0, 1)
        return result

    def _at(self, row: Tensor, col: Tensor) -> Tensor:
        return adjust(self.graph._at(row, col), self._amplify(self.scores._at(row, col)))

    def _amplify(self, scores: Tensor) -> Tensor:
        return (scores * self.gain).clamp(-1, 1).to(self.dtype)


def adjust(weight: Tensor, score: Tensor) -> Tensor:
    """Apply eq. 13 to weights in [0, 1] and scores in [−1, 1] of the same shape."""
    return weight + score * (1 - weight).where(score >= 0, weight)

"""The k-NN graph of a batch, in shapes that do not depend on the features' values.

Sparse entries have to be counted, which makes the host wait for a GPU and stops ``torch.compile``.
"""

from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torchcp.graph.graph import Graph
from torchcp.graph.metrics import place, squared_distances
from torchcp.graph.settings import GraphSettings
from torchcp.linalg.lazy import LazyMatrix
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.product import sparse_matmul
from torchcp.linalg.tensors import compilable
from torchcp.linalg.topk import top_columns

# What summing in another order can change of a float64 inner product, relative to its size.
_ROUNDING = 1e-14
# From this many items on, a CPU multiplies by the edges sooner than by a dense matrix.
_SPARSE_FROM = 600


class SmallGraph(Graph):
    """A graph held as each item's ``[n, k]`` neighbours and weights, before symmetrising."""

    def __init__(self, neighbors: Tensor, weights: Tensor) -> None:
        LazyMatrix.__init__(self, (len(weights), len(weights)), weights)
        self.neighbors, self.weights = neighbors, weights

    @classmethod
    @compilable
    def build(cls, features: Tensor, settings: GraphSettings) -> Self:
        points, _ = place(features, settings.metric, settings.center)
        neighbors, squared = _nearest(points, min(settings.k, len(points) - 1))
        return cls(neighbors, settings.log_weights(squared, neighbors).exp())

    @cached_property
    def entries(self) -> SparseMatrix:  # type: ignore[override]
        # They are kept, so they need their gradient even if the first reader wants none.
        with torch.inference_mode(False), torch.enable_grad():
            return SparseMatrix.from_rows(self.neighbors, self.weights, len(self)).symmetrized()

    def edges(self) -> tuple[Tensor, Tensor, Tensor]:
        items = torch.arange(len(self), device=self.device)[:, None].expand_as(self.neighbors)
        row, col = torch.cat([items, self.neighbors]), torch.cat([self.neighbors, items])
        return row.flatten(), col.flatten(), torch.cat([self.weights / 2] * 2).flatten()

    def detach(self) -> Self:
        return type(self)(self.neighbors, self.weights.detach())

    def shifted(self, amount: Tensor) -> Self:
        return type(self)(self.neighbors, self.weights + amount)


def _nearest(points: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return each point's ``k`` nearest others, and its squared distances to them."""
    precise = points.detach().double()  # Inner products lose the digits that tell near ones apart.
    closeness = precise @ precise.T
    half = closeness.diagonal() / 2
    closeness.sub_(half).diagonal().fill_(-torch.inf)
    neighbors = top_columns(closeness, k, ordered=False)
    if points.dtype == torch.float64 or torch.compiler.is_compiling():
        return neighbors, squared_distances(points, points, neighbors)
    # In float64, inner products give the distances of float32 points to the last digit that those
    # have, far sooner than n × k differences do. Copies are exactly 0 apart.
    halves = half[:, None] - closeness.gather(1, neighbors)
    squared = 2 * halves * (halves > _ROUNDING * half[:, None])
    return neighbors, _KnownDistances.apply(points, neighbors, squared.float())


class _KnownDistances(torch.autograd.Function):
    """Gives the squared distances along a graph's edges their gradient, which is 2LX.

    L is the Laplacian of the edges, weighted by the gradients that reach them.
    """

    @staticmethod
    def forward(points: Tensor, neighbors: Tensor, squared: Tensor) -> Tensor:
        return squared.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])

    @staticmethod
    @compilable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        points, neighbors = ctx.saved_tensors
        size = len(points)
        if points.is_cpu and size >= _SPARSE_FROM:
            edges = SparseMatrix.from_rows(neighbors, 2 * grad, size)
            degree = (2 * grad.sum(dim=1)).index_add(0, edges.col, edges.values)
            pulled = sparse_matmul(edges, points) + sparse_matmul(edges.T, points)
            return degree[:, None] * points - pulled, None, None
        pull = grad.new_zeros(size, size).scatter(1, neighbors, 2 * grad)
        pull = pull + pull.T
        return (pull.sum(dim=1).diag() - pull) @ points, None, None

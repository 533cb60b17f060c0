"""The k-NN graph of a batch, in shapes that do not depend on the features' values.

Sparse entries have to be counted, which makes the host wait for a GPU and stops ``torch.compile``.
"""

from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchcp.graph.graph import Graph
from torchcp.graph.metrics import place, squared_distances
from torchcp.graph.settings import GraphSettings
from torchcp.linalg.lazy import LazyMatrix
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.tensors import compilable
from torchcp.linalg.topk import top_columns
from torchcp.runtime.devices import refuse_mps


class SmallGraph(Graph):
    """A graph held as each item's ``[n, k]`` neighbours and weights, before symmetrising."""

    def __init__(self, neighbors: Tensor, weights: Tensor) -> None:
        LazyMatrix.__init__(self, (len(weights), len(weights)), weights)
        self.neighbors, self.weights = neighbors, weights

    @classmethod
    @compilable
    def build(cls, features: Tensor, settings: GraphSettings) -> Self:
        refuse_mps(features.device)
        points, _ = place(features, settings.metric, settings.center)
        neighbors = _nearest(points, min(settings.k, len(points) - 1))
        squared = squared_distances(points, points, neighbors)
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


def _nearest(points: Tensor, k: int) -> Tensor:
    """Return each point's ``k`` nearest others."""
    precise = points.detach().double()  # Inner products lose the digits that tell near ones apart.
    closeness = torch.addmm(precise.square().sum(dim=1), precise, precise.T, beta=-0.5)
    closeness.diagonal().fill_(-torch.inf)
    return top_columns(closeness, k, ordered=False)

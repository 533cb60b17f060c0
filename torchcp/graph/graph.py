"""An undirected graph with non-negative weights."""

from typing import Any, Self

import torch

from torchcp.graph.edges import read_edges
from torchcp.linalg.fixed_point import needs_gradient
from torchcp.linalg.forms import Sparse
from torchcp.linalg.locality import with_layout
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.tensors import full_precision
from torchcp.runtime.memory import allocate, blocks


class Graph(Sparse):
    """A symmetric ``[n, n]`` affinity matrix W.

    Build one with :func:`knn_graph`, :meth:`from_affinity` or :meth:`from_edge_index`. Read it with
    :meth:`to_dense`, :meth:`block`, :meth:`at`, :meth:`topk`, :meth:`to_sparse` or
    :meth:`to_edge_index`.

    Example:
        >>> Graph.from_edge_index([[0, 1], [1, 0]], size=3).shape
        (3, 3)
    """

    def __init__(self, entries: SparseMatrix) -> None:
        super().__init__(with_layout(entries))

    @classmethod
    @full_precision
    def from_affinity(cls, affinity: Any) -> Self:
        """Wrap a dense, torch.sparse or SciPy matrix of non-negative affinities.

        Weights are kept as given, the diagonal too. An asymmetric matrix becomes (W + Wᵀ) / 2.

        Args:
            affinity: ``[n, n]`` weights.

        Example:
            >>> Graph.from_affinity([[0, 1], [0, 0]]).to_dense()
            tensor([[0.0000, 0.5000],
                    [0.5000, 0.0000]])
        """
        entries = SparseMatrix.from_any(affinity, "affinity")
        if entries.shape[0] != entries.shape[1] or not entries.shape[0]:
            raise ValueError(
                f"affinity must be square and not empty, but has shape {entries.shape}. "
                "For features, use knn_graph, and for an edge_index, Graph.from_edge_index."
            )
        entries.refuse(entries.values < 0, "affinity", "must not be negative. Clamp them at 0.")
        return cls(entries.symmetrized())

    @classmethod
    @full_precision
    def from_edge_index(
        cls, edge_index: Any, edge_weight: Any = None, size: int | None = None
    ) -> Self:
        """Build from PyTorch Geometric's form, differentiably in the weights.

        As in :meth:`from_affinity`, W becomes (W + Wᵀ) / 2, so an edge that is listed in one
        direction only has half its weight in each. Repeated edges add up.

        Args:
            edge_index: ``[2, edges]`` positions of each edge's two items.
            edge_weight: ``[edges]`` non-negative weights; 1 unless given.
            size: The number of items; one more than the largest position unless given.

        Example:
            >>> Graph.from_edge_index([[0, 1], [1, 0]], torch.tensor([0.5, 0.5])).to_dense()
            tensor([[0.0000, 0.5000],
                    [0.5000, 0.0000]])
        """
        return cls(read_edges(edge_index, edge_weight, size).symmetrized())

    def to_edge_index(self) -> tuple[torch.Tensor, torch.Tensor]:
        """Return ``[2, edges]`` positions and ``[edges]`` weights, each edge in both directions."""
        entries = self.entries
        return torch.stack([entries.row, entries.col]), entries.values.clone()

    def edges(self) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Return rows, columns and weights that add up to W, in any order and with any repeats."""
        return self.entries.row, self.entries.col, self.entries.values

    def __len__(self) -> int:
        return self.shape[0]

    def to(self, device: torch.device | str) -> "Graph":
        """Return the graph on another device."""
        return Graph(self.entries.to(device))

    def detach(self) -> Self:
        """Return the graph cut off from the features' gradients."""
        return type(self)(self.entries.detach())

    def shifted(self, amount: torch.Tensor) -> Self:
        return type(self)(self.entries.with_values(self.entries.values + amount))


def transition_matrix(graph: Graph) -> SparseMatrix:
    """Return S = D^-1/2 W D^-1/2. An item without edges gets a row of zeros."""
    entries = graph.entries
    if needs_gradient(entries.values):  # The gradient goes as degree^-3/2, past float32's range.
        precise = entries.with_values(entries.values.double())
        degree = precise.values.new_zeros(len(graph)).index_add(0, entries.row, precise.values)
        scale = inverse_sqrt_degree(degree)
        return scale_entries(precise, scale, scale).to(graph.device, graph.dtype)
    # In blocks, since temporaries as long as a large graph's edges cost more than the arithmetic.
    parts = list(blocks(len(entries.values), 16, graph.device))
    degree = entries.values.new_zeros(len(graph), dtype=torch.float64)
    for part in parts:
        degree.index_add_(0, entries.row[part], entries.values[part].double())
    scale = inverse_sqrt_degree(degree).to(graph.dtype)
    values = allocate(entries.values, len(entries.values))
    for part in parts:
        some = SparseMatrix(entries.row[part], entries.col[part], entries.values[part], graph.shape)
        values[part] = scale_entries(some, scale, scale).values
    return entries.with_values(values)


def scale_entries(matrix: SparseMatrix, by_row: torch.Tensor, by_col: torch.Tensor) -> SparseMatrix:
    """Return diag(by_row) A diag(by_col)."""
    return matrix.with_values(
        matrix.values * by_row.index_select(0, matrix.row) * by_col.index_select(0, matrix.col)
    )


def inverse_sqrt_degree(degree: torch.Tensor) -> torch.Tensor:
    """Return D^-1/2, with 0 for an item whose edges have no weight to speak of."""
    connected = degree > 1e-30
    return degree.where(connected, 1).rsqrt() * connected

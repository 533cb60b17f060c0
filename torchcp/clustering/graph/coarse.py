"""A graph of a few hundred nodes, on which it costs little to look across a whole collection."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchcp.clustering.partition import Partition, compact, group_argmax
from torchcp.graph import Graph
from torchcp.graph.graph import inverse_sqrt_degree
from torchcp.linalg.components import connected_components
from torchcp.linalg.matrix import SparseMatrix

_NODES, _NODES_PER_CLUSTER = 256, 4
# A node with less than this share of its weight toward any other stays alone.
_FAINT = 0.01


@dataclass(frozen=True, eq=False)
class CoarseGraph:
    """The points' graph, contracted. Its weights are squared, which weakens edges across a gap.

    Attributes:
        graph: The points' own graph.
        node: Each point's node.
        edges: The total weight between every two nodes, and within each.
    """

    graph: Graph
    node: Tensor
    edges: SparseMatrix

    @classmethod
    def of(cls, graph: Graph, n_clusters: int) -> Self:
        """Join every node to its closest neighbour, round by round, leaving a few per cluster."""
        node, edges = torch.arange(len(graph), device=graph.device), _squared(graph)
        while (size := edges.shape[0]) > _NODES:
            joined = _with_closest(edges)
            if not _NODES_PER_CLUSTER * n_clusters <= int(joined.max()) + 1 < size:
                break
            node, edges = joined[node], _contracted(edges, joined)
        return cls(graph, node, edges)

    def __len__(self) -> int:
        return self.edges.shape[0]

    def split_by(self, groups: Tensor) -> Self:
        """Part the points of a node that lie in different ``groups``."""
        node = Partition.of(self.node, groups).parts
        return type(self)(self.graph, node, _contracted(_squared(self.graph), node))

    def eigenpairs(self) -> tuple[Tensor, Tensor]:
        """Return all eigenvalues of the normalised Laplacian, rising, and their vectors."""
        weights = self.edges.to_dense().double()
        scale = inverse_sqrt_degree(weights.sum(dim=1))
        values, vectors = torch.linalg.eigh(weights * -scale * scale[:, None])
        return (1 + values).clamp(min=0), vectors.float()


def _squared(graph: Graph) -> SparseMatrix:
    return graph.entries.with_values(graph.entries.values.square())


def _with_closest(edges: SparseMatrix) -> Tensor:
    volume, links = edges.row_sums(), edges.where(edges.row != edges.col)
    pull = links.values * inverse_sqrt_degree(volume).index_select(0, links.col)
    closest = group_argmax(pull, links.row, len(volume))
    closest = closest[closest < len(links.row)]
    closest = closest[links.values[closest] > _FAINT * volume[links.row[closest]]]
    return compact(connected_components(links.row[closest], links.col[closest], len(volume)))


def _contracted(edges: SparseMatrix, node: Tensor) -> SparseMatrix:
    size = int(node.max()) + 1
    ends = node.index_select(0, edges.row), node.index_select(0, edges.col)
    return SparseMatrix.from_entries(*ends, edges.values, (size, size))

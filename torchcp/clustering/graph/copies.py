"""Exact and near copies, which count as one point.

Left apart, they are each other's nearest neighbours, and the tightest groups that there are.
"""

import torch
from torch import Tensor

from torchcp.clustering.partition import compact
from torchcp.graph import Graph
from torchcp.linalg.components import connected_components
from torchcp.linalg.matrix import SparseMatrix
from torchcp.runtime.memory import blocks
from torchcp.runtime.randomness import make_generator
from torchcp.spectral.kmeans import first_items, renumber

# A near copy lies within this share of its neighbourhood's radius. Cropped photographs are at 0.1
# to 0.4 of it, and other photographs of their kind from 0.55 on.
_NEAR = 0.35
# In few dimensions items come that near by chance, so the ball must also hold as little as 2⁻¹³ of
# the neighbourhood's volume.
_HALVINGS = 13
# Rows meet by chance if they fill this share of the grid of the columns' values. More distinct rows
# than this show their shape without their counts.
_FILLED, _MOST_ROWS = 0.01, 1024
# So many points for a distinct row, on average and at most, are enough to show the density.
_MEAN_KEPT, _MOST_KEPT = 4, 64


def exact_copies(features: Tensor) -> Tensor:
    """Number the distinct rows, in order of first appearance."""
    bits = features.contiguous().view(torch.int32)
    # A 64-bit hash sorts far faster than whole rows do.
    salt = torch.randint(2**62, bits.shape[1:], generator=make_generator(0), device="cpu")
    salt, parts = salt.to(bits.device), blocks(len(bits), 4 * bits.shape[1], bits.device)
    numbers = compact(torch.cat([(bits[rows] * salt).sum(dim=1) for rows in parts]))
    return renumber(numbers)


def chance_copies(features: Tensor, point: Tensor) -> Tensor:
    """Mark copies to keep as points, if the features take so few values that rows meet by chance.

    In a table of ratings, how often a row occurs is all that shows where the groups are.
    """
    rows, counts = first_items(point), point.bincount()
    is_coarse = len(rows) <= min(len(point) // 3, _MOST_ROWS)
    if not is_coarse or len(rows) < _FILLED * _grid_size(features[rows]):
        return torch.zeros_like(point, dtype=torch.bool)
    kept = (counts * min(_MEAN_KEPT * len(rows) / len(point), 1)).clamp(max=_MOST_KEPT)
    rank = point.argsort(stable=True).argsort() - (counts.cumsum(0) - counts)[point]
    return rank < kept[point]


def _grid_size(rows: Tensor) -> float:
    """Return how many different rows the columns' values can make."""
    values = (rows.sort(dim=0).values.diff(dim=0) != 0).sum(dim=0) + 1
    return values.double().prod().item()


def near_copies(squared: Tensor, neighbors: Tensor) -> Tensor:
    """Give one number to points that are far nearer to each other than to their other neighbours.

    Args:
        squared: ``[n, k]`` squared distances, nearest first.
        neighbors: The points that they lead to.
    """
    if not squared.shape[1]:
        return neighbors.new_zeros(1)
    # More than k copies fill each other's lists, so no radius is taken as far below the usual one.
    radius = squared[:, -1:].maximum(squared[:, -1].quantile(0.9) / 16)
    share = min(_NEAR, half_radius(squared) ** _HALVINGS)
    first, place = (squared <= (share**2 + 1e-8) * radius).nonzero(as_tuple=True)
    return compact(connected_components(first, neighbors[first, place], len(squared)))


def half_radius(squared: Tensor) -> float:
    """Return the share of a neighbourhood's radius that holds half of it: 2^(−1 / dimension)."""
    if (k := squared.shape[1]) < 2:
        return 1.0
    return (squared[:, k // 2 - 1] / squared[:, -1]).nan_to_num(1).median().sqrt().item()


def with_twins(graph: Graph, originals: Tensor) -> Graph:
    """Return a graph whose every node has all the edges of its original, and one to each twin."""
    nodes = torch.arange(len(graph), device=graph.device)
    loops = SparseMatrix(nodes, nodes, torch.ones_like(nodes, dtype=graph.dtype), graph.shape)
    edges = (graph.entries + loops).take_rows(originals).T.take_rows(originals)
    return Graph(edges.where(edges.row != edges.col))


def with_copies(graph: Graph, place: Tensor, originals: Tensor) -> Graph:
    """Return the graph with more nodes, each of which hangs on its original by a full weight.

    Args:
        graph: The graph without the copies.
        place: The new number of each of its nodes.
        originals: For every new node, the new number of its original, which may be itself.
    """
    edges, nodes = graph.entries, torch.arange(len(originals), device=graph.device)
    if len(nodes) == len(graph) and torch.equal(place, nodes):
        return graph
    copies = nodes[originals != nodes]
    row = torch.cat([place[edges.row], copies, originals[copies]])
    col = torch.cat([place[edges.col], originals[copies], copies])
    values = torch.cat([edges.values, edges.values.new_ones(2 * len(copies))])
    return Graph(SparseMatrix.from_entries(row, col, values, (len(nodes), len(nodes))))

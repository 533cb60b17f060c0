"""Pairs and multi-labels, which name no class, spread as F = P_a Z P_b.

F is never formed. Its columns are summed over small cells of neighbouring items, and
FC = P_a (Z (P_b C)) takes two solves, whatever the number of constraints.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.constraints import Constraints
from torchcp.graph.graph import Graph
from torchcp.graph.neighbors import find_neighbors
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.product import sparse_matmul
from torchcp.losses.bank.classes import TOLERANCE
from torchcp.propagation.seeds import propagate_seeds

# A refresh solves for one column a cell.
_CELLS = 512


class Source(NamedTuple):
    """One source's members of the graph.

    Attributes:
        rows: ``[members]`` row numbers.
        points: Their vectors in the bank at the refresh; zero for an item that had not come.
        places: What says which of them are near each other: those vectors, or the features.
        graph: Their affinities.
        adjusted: The same as pairs adjust them, for classes or clusters to spread over.
    """

    rows: Tensor
    points: Tensor
    places: Tensor
    graph: Graph
    adjusted: Graph


def cell_scores(a: Source, b: Source, z: Constraints, alpha: float) -> tuple[Tensor, SparseMatrix]:
    """Return FC, up to its scale, and C."""
    cells = _cells(b.places, _CELLS)
    across = propagate_seeds(b.graph, cells.to_dense(), alpha, tol=TOLERANCE)
    seeds = _balanced_product(z.row_groups[a.rows], z.core, z.col_groups[b.rows], across)
    return propagate_seeds(a.graph, seeds, alpha, tol=TOLERANCE), cells


def linked_centres(a: Source, b: Source, z: Constraints, alpha: float) -> tuple[Tensor, Tensor]:
    """Return the mean of ``b`` under each positive row of F, and how far to trust it."""
    scores, cells = cell_scores(a, b, z, alpha)
    seen = b.points.any(dim=1, keepdim=True).float()
    sums = sparse_matmul(cells.T, torch.cat([b.points, seen], dim=1))
    shares = normalize(scores.clamp(min=0) * (sums[:, -1] > 0), p=1)
    centres = shares @ (sums[:, :-1] / sums[:, -1:].clamp(min=1))
    return centres, _trust(scores, by_label=z.by_label) * shares.any(dim=1)


def _trust(scores: Tensor, *, by_label: bool) -> Tensor:
    """Return how much each row of scores says about where its item belongs.

    Pairs say little where mostly cannot-links have arrived. Labels bring both kinds alike, and say
    less the farther they have come; the root keeps the far items in the training.
    """
    if by_label:
        return len(scores) * normalize(scores.clamp(min=0).sum(dim=1).sqrt(), p=1, dim=0)
    return (2 * normalize(scores, p=1).clamp(min=0).sum(dim=1)).clamp(max=1)


def _cells(points: Tensor, count: int) -> SparseMatrix:
    """Return C, which is one-hot: each point's nearest among ``count`` evenly drawn ones."""
    count = min(count, len(points))
    drawn = points[torch.arange(count, device=points.device) * len(points) // count]
    nearest = find_neighbors(points, drawn, 1)
    return SparseMatrix.from_rows(nearest, points.new_ones(len(points), 1), count)


def _balanced_product(
    row_groups: Tensor, core: SparseMatrix, col_groups: Tensor, values: Tensor
) -> Tensor:
    """Return Z @ ``values``, where no row's must-links, or cannot-links, weigh more than 1.

    Otherwise the many cannot-links that labels imply would drown the must-links.
    """
    (rows, row), (cols, col) = (x.unique(return_inverse=True) for x in (row_groups, col_groups))
    core = core.take_rows(rows).T.take_rows(cols).T.to(values.device, values.dtype)
    counted = torch.cat([values, values.new_ones(len(values), 1)], dim=1)
    membership = SparseMatrix.from_rows(col[:, None], counted[:, -1:], len(cols))
    sums = sparse_matmul(membership.T, counted)

    def product(links: Tensor) -> Tensor:
        total = sparse_matmul(core.with_values(links.clamp(min=0)), sums)
        return total[:, :-1] / total[:, -1:].clamp(min=1)

    return (product(core.values) - product(-core.values))[row]

"""What each item of the graph is drawn toward.

F = P_a Z P_b is never formed. Its columns are summed over small cells of neighbouring items, and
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
from torchcp.losses.bank.state import State
from torchcp.propagation.seeds import propagate_seeds

# A target is a mean over many items, and a closer solve changes no accuracy.
_TOLERANCE = 1e-2


class Source(NamedTuple):
    """One source's items in the graph: their rows, groups of Z, vectors and affinities."""

    rows: Tensor
    groups: Tensor
    points: Tensor
    graph: Graph


class Targets(State):
    """The result of the last refresh, for one source.

    Attributes:
        rows: ``[members]``, as are ``groups`` and ``weights``: see :class:`Source`.
        points: ``[members, width]`` vectors at that time.
        centres: For each member, the mean of the other side's points under its positive scores.
        weights: How far each centre is to be trusted; about 1 on average.
    """

    rows: Tensor
    groups: Tensor
    points: Tensor
    centres: Tensor
    weights: Tensor

    def __init__(self, device: torch.device) -> None:
        def empty(dtype: torch.dtype = torch.float32) -> Tensor:
            return torch.zeros(0, dtype=dtype, device=device)

        rows, groups = empty(torch.long), empty(torch.long)
        super().__init__(rows=rows, groups=groups, points=empty(), centres=empty(), weights=empty())

    def refresh(
        self, a: Source, b: Source, z: Constraints, *, alpha: float, n_cells: int, scale: float
    ) -> None:
        """Propagate the constraints between ``a``, which is this source, and ``b``."""
        cells = _cells(b.points, n_cells)
        members = cells.T
        means = sparse_matmul(members, b.points) / members.row_sums().clamp(min=1)[:, None]
        across = propagate_seeds(b.graph, cells.to_dense(), alpha, tol=_TOLERANCE)
        seeds = _balanced_product(a.groups, z.core, b.groups, across)
        scores = propagate_seeds(a.graph, _within_one(seeds), alpha, tol=_TOLERANCE)
        centres = normalize(scores.clamp(min=0), p=1) @ means
        weights = scale * _trust(scores, by_label=z.by_label)
        self.replace(rows=a.rows, groups=a.groups, points=a.points)
        self.replace(centres=centres, weights=weights)

    def stand_ins(self, directions: Tensor, rows: Tensor, groups: Tensor) -> Tensor:
        """Return each item's member: itself, or else the nearest, from its class if it has one."""
        cosines = directions.detach().float() @ self.points.T
        alike = (self.groups == groups[:, None]) & (self.groups >= 0)
        return cosines.add_(alike, alpha=3).add_(self.rows == rows[:, None], alpha=6).argmax(dim=1)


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


def _within_one(seeds: Tensor) -> Tensor:
    """Scale the seeds into the range of constraints. Only the ratios of the scores are used."""
    return seeds / seeds.abs().max().clamp(min=torch.finfo(seeds.dtype).tiny)

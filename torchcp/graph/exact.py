"""Exact nearest neighbours, from inner products with every point that cannot be ruled out."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcp.graph.metrics import squared_distances
from torchcp.graph.sweep import MOST_NEIGHBORS, sweep
from torchcp.linalg.cells import Cells
from torchcp.linalg.tensors import squared_lengths
from torchcp.linalg.topk import least_first, top_columns
from torchcp.runtime.memory import Scratch, blocks

# Below this many points, or queries a cell, making cells costs more than they save.
_CELLS_FROM, _QUERIES_PER_CELL = 8000, 64
# Using each product twice pays with several tiles, and with rows long enough to be the main cost.
_SWEEP_FROM, _SWEEP_FROM_NUMBERS = 4000, 2_000_000
# That takes as long as a search of cells that looks at this share of the points.
_SWEEP_COST = 0.5
# Queries that share one list of candidates. More need a longer list, and fewer copy it more often.
_GROUP = 112
# Past this share of the points, reading all of them in place beats copying the candidates.
_WORTH_COPYING = 0.75
# The points that a block of queries meets at a time, so that its memory does not grow with them.
_TILE = 1 << 14


def exact_neighbors(queries: Tensor, points: Tensor, k: int) -> Tensor:
    """Return the positions of each query's ``k`` nearest points, nearest first."""
    if points.dtype == torch.float64:
        return _search(queries, points, k)[0]

    # Inner products lose digits. True distances settle the last place, so that it does not depend
    # on how the work was split, and show for which queries to search again in float64.
    found, closeness = _search(queries, points, min(k + 1, len(points)))
    first_probe, lengths = max(found.shape[1] - 3, 0), squared_lengths(queries)
    truth = squared_distances(queries, points, found[:, first_probe:])
    estimate = lengths[:, None] - 2 * closeness[:, first_probe:]
    ordered, found[:, first_probe:] = least_first(truth, found[:, first_probe:])
    found, reach = found[:, :k].contiguous(), ordered[:, k - 1 - first_probe]
    noise = torch.finfo(points.dtype).eps * lengths
    error = torch.maximum((estimate - truth).abs().amax(dim=1), noise)
    (doubtful,) = ((error > reach / 2000) & (reach > 0)).nonzero(as_tuple=True)
    if len(doubtful):
        found[doubtful] = _search(queries[doubtful].double(), points.double(), k)[0]
    return found


def _search(queries: Tensor, points: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return the neighbours, and the closeness ⟨q, p⟩ − ‖p‖²/2 by which they were ranked."""
    count, size = math.isqrt(len(points)) // 2, len(points)
    # A GPU wants large blocks of one shape, and no waiting for the length of each list.
    if points.is_cpu and len(queries) >= _QUERIES_PER_CELL * count:
        same = queries.is_set_to(points) and k <= MOST_NEIGHBORS
        may_sweep = same and size >= _SWEEP_FROM and points.numel() >= _SWEEP_FROM_NUMBERS
        if size >= _CELLS_FROM:
            search = _CellSearch(points, Cells.fit(points, count), k)
            if not may_sweep or search.share_searched(queries) < _SWEEP_COST:
                return search.run(queries)
            del search
        if may_sweep:
            found, closeness = sweep(points, k)
            return found, closeness + squared_lengths(points)[:, None] / 2
    found = torch.empty(len(queries), k, dtype=torch.long, device=points.device)
    closeness, targets, scratch = queries.new_empty(found.shape), _targets(points), Scratch(points)
    for rows in blocks(len(queries), min(len(points), _TILE), points.device):
        found[rows], closeness[rows] = _closest_by_tiles(queries[rows], targets, k, scratch)
    return found, closeness


def _targets(points: Tensor) -> Tensor:
    """Append −‖p‖²/2 as one more column, which saves a pass over every block."""
    return torch.cat([points, squared_lengths(points)[:, None] / -2], dim=1)


def _closest(queries: Tensor, targets: Tensor, k: int, scratch: Scratch) -> tuple[Tensor, Tensor]:
    block = scratch.take(len(queries), len(targets))
    best = top_columns(torch.mm(pad(queries, (0, 1), value=1), targets.T, out=block), k)
    return best, block.gather(1, best)


def _closest_by_tiles(
    queries: Tensor, targets: Tensor, k: int, scratch: Scratch
) -> tuple[Tensor, Tensor]:
    size = max(_TILE, k)
    found, closeness = _closest(queries, targets[:size], k, scratch)
    for start in range(size, len(targets), size):
        tile = targets[start : start + size]
        more, theirs = _closest(queries, tile, min(k, len(tile)), scratch)
        closeness, best = torch.cat([closeness, theirs], dim=1).topk(k)
        found = torch.cat([found, more + start], dim=1).gather(1, best)
    return found, closeness


class _CellSearch:
    """Skips the points that lie too far along the line from a query's cell to their own.

    The k nearest points of its own cell give a query q a radius r. For any vector v, a point p
    within that radius has ⟨p, v⟩ ≤ ⟨q, v⟩ + r‖v‖, and v is taken from the centre of q's cell to
    that of p's. Where nothing can be ruled out, as in noise of many dimensions, all are searched.
    """

    def __init__(self, points: Tensor, cells: Cells, k: int) -> None:
        self.given, self.cells, self.k, self.gaps = points, cells, k, cells.gaps()
        self.cell, self.order = cells.of(points).sort(stable=True)
        self.sizes = self.cell.bincount(minlength=len(cells.centers))
        self.targets = _targets(points[self.order])
        self.points = self.targets[:, :-1]
        parts = zip(self.points.split(self.sizes.tolist()), cells.centers, strict=True)
        self.along_own = torch.cat([part @ center for part, center in parts])
        # The most that rounding can change an inner product of unit vectors, and as much again.
        self.rounding = 2 * self.targets.shape[1] * torch.finfo(points.dtype).eps
        self.block, self.copies = Scratch(points), Scratch(points)

    def run(self, queries: Tensor) -> tuple[Tensor, Tensor]:
        found = torch.empty(len(queries), self.k, dtype=torch.long, device=queries.device)
        closeness = queries.new_empty(found.shape)
        for rows, wanted in self._groups(queries):
            (chosen,) = wanted.nonzero(as_tuple=True)
            targets, order = self.targets, self.order
            if len(chosen) < _WORTH_COPYING * len(order):
                copies = self.copies.take(len(chosen), targets.shape[1])
                targets = torch.index_select(targets, 0, chosen, out=copies)
                order = order.index_select(0, chosen)
            best, closeness[rows] = _closest(queries[rows], targets, self.k, self.block)
            found[rows] = order.take(best)
        return found, closeness

    def share_searched(self, queries: Tensor) -> float:
        """Estimate, from the queries of a few cells, the share of all pairs that would be tried."""
        groups = self._groups(queries, every=len(self.sizes) // 6 + 1)
        counts = [(len(rows), int(wanted.sum())) for rows, wanted in groups]
        tried, asked = sum(rows * points for rows, points in counts), sum(x for x, _ in counts)
        return tried / max(asked * len(self.order), 1)

    def _groups(self, queries: Tensor, every: int = 1) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield groups of queries, each with a mask of the points that it has to look at."""
        cell, order = self.cell, self.order
        if not queries.is_set_to(self.given):
            cell, order = self.cells.of(queries).sort(stable=True)
        members = order.split(cell.bincount(minlength=len(self.sizes)).tolist())
        homes, centers = range(0, len(members), every), self.cells.centers[::every]
        products = (row for part in centers.split(16) for row in part @ self.points.T)
        for home, rows, along_home in zip(homes, members[::every], products, strict=True):
            if not len(rows):
                continue
            near, position = self._around(home), self.along_own - along_home
            radius = torch.cat([self._radius(queries[part], near) for part in rows.split(_GROUP)])
            # Queries of like radius go together, so that one outlier does not slow the whole cell.
            for group in radius.argsort().tensor_split(math.ceil(len(rows) / _GROUP)):
                limit = self._limits(queries[rows[group]], radius[group], home)
                wanted = position <= limit.index_select(0, self.cell)
                wanted[near] = True
                yield rows[group], wanted

    def _around(self, cell: int) -> slice:
        """Return a cell's points, with some from the cells beside it if it has too few."""
        start, size = int(self.sizes[:cell].sum()), int(self.sizes[cell])
        margin = 4 * self.k if size < 4 * self.k else 0
        return slice(max(start - margin, 0), start + size + margin)

    def _radius(self, queries: Tensor, near: slice) -> Tensor:
        closeness = _closest(queries, self.targets[near], self.k, self.block)[1][:, -1]
        lengths = squared_lengths(queries)
        squared = (lengths - 2 * closeness).clamp_(min=0)
        return (squared + 4 * self.rounding * (lengths + squared)).sqrt_()

    def _limits(self, queries: Tensor, radius: Tensor, home: int) -> Tensor:
        """Return, for each cell, the largest ⟨q, v⟩ + r‖v‖ among the queries."""
        centers = self.cells.centers
        along = queries @ centers.T
        limits = (along - along[:, home, None]).addr_(radius, self.gaps[home]).amax(dim=0)
        sizes, farthest = centers.norm(dim=1), (queries.norm(dim=1) + radius).max()
        return limits + self.rounding * farthest * (sizes + sizes[home])

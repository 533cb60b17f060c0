"""Diffusion and factored matrices whose rows are divided among ranks."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torchcp.linalg.fixed_point import (
    Scalar,
    Solver,
    as_number,
    needs_gradient,
    with_implicit_gradient,
)
from torchcp.linalg.forms import Factored
from torchcp.linalg.lazy import LazyMatrix, RowFunction, Selection
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.product import Operator, prepare_product, sampled_matmul, sparse_matmul
from torchcp.linalg.topk import least_first
from torchcp.runtime.division import AT_ONCE, Division, Transfer, recomputed, together
from torchcp.runtime.ranks import across_ranks


def _tile(rows: int) -> int:
    """Return how many columns to fetch at once, where a rank's edges may reach all ``rows``."""
    return max(AT_ONCE // rows, 16)


@dataclass(frozen=True, eq=False)
class DividedSparse:
    """This rank's rows of a square sparse matrix.

    Attributes:
        local: The rows, whose columns are those of the table that ``fetch`` returns.
        fetch: From this rank's rows of X to the rows of X that its entries need.
        division: How many rows each rank holds.
    """

    local: SparseMatrix
    fetch: Operator
    division: Division

    @classmethod
    def of(cls, rows: SparseMatrix, division: Division) -> Self:
        fetch, col = division.fetcher(rows.col)
        width = int(col.max()) + 1 if len(col) else 0
        return cls(replace(rows, col=col, shape=(rows.shape[0], width)), fetch, division)

    def matmul(self, dense: Tensor) -> Tensor:
        """Return this rank's rows of AX, differentiably."""

        def multiply(values: Tensor, tile: Tensor) -> Tensor:
            return sparse_matmul(self.local.with_values(values), self.fetch(tile))

        tiles = dense.split(_tile(len(self.division)), dim=1)
        return torch.cat([recomputed(multiply, self.local.values, tile) for tile in tiles], dim=1)

    def diffuse(self, source: Tensor, alpha: Scalar, solver: Solver) -> Tensor:
        """Return this rank's rows of :func:`torchcp.linalg.diffusion.diffuse`."""
        solve = partial(self._solve, alpha=as_number(alpha), solver=solver)
        if not needs_gradient(self.local.values, source, alpha):
            return solve(source)
        return with_implicit_gradient(solve(source), self.matmul, source, alpha, solve)

    @torch.no_grad()
    def _solve(self, source: Tensor, alpha: float, solver: Solver) -> Tensor:
        def product(dtype: torch.dtype) -> Operator:
            multiply, _ = prepare_product(
                self.local.with_values(self.local.values.to(dtype) * alpha)
            )
            return lambda x: multiply(self.fetch(x))

        def in_float64(x: Tensor) -> Tensor:
            return product(x.dtype)(x)

        def of_all_rows(norms: Tensor) -> Tensor:
            return Division([1] * len(self.division.counts)).join(norms[None]).norm(dim=0)

        scaled, result = product(source.dtype), torch.empty_like(source)
        width = _tile(len(self.division))
        for start in range(0, source.shape[1], width):
            tile = slice(start, start + width)
            result[:, tile], residual = solver.iterate(
                scaled, source[:, tile], alpha, in_float64=in_float64, combine=of_all_rows
            )
            solver.check(residual, alpha)
        return result


def least_of_shares(
    division: Division, own: Tensor, k: int, search: Callable[[Tensor, int], tuple[Tensor, Tensor]]
) -> Tensor:
    """Return the ``k`` rows of least cost, over all shares, for each of this rank's queries.

    ``search(share, count)`` returns each query's ``count`` least costs in a share, and their rows.
    """
    costs: list[Tensor] = []
    rows: list[Tensor] = []
    with torch.no_grad(), across_ranks(enabled=False):
        for numbers, share in division.visit(own.detach()):
            cost, found = search(share, min(k, len(share)))
            cost, found = torch.cat([*costs, cost], 1), torch.cat([*rows, found + numbers.start], 1)
            costs, rows = ([part[:, :k]] for part in least_first(cost, found))
    return rows[0]


class DividedFactored(LazyMatrix):
    """``left @ right.T``, where each rank holds its own rows of both factors.

    Every rank makes the same reads, each at positions of its own choice in the whole matrix.
    Where no rows are named, its own are meant.
    """

    def __init__(self, left: Tensor, right: Tensor, rows: Division, cols: Division) -> None:
        super().__init__((len(rows), len(cols)), left)
        self.left, self.right, self._rows, self._cols = left, right, rows, cols

    @property
    def own_rows(self) -> range:
        return self._rows.own

    def per_row(self, function: RowFunction, dtype: torch.dtype) -> Tensor:
        own, counts = self.own_rows, self._rows.counts
        step = max(AT_ONCE // (self.shape[1] * len(counts)), 1)
        figures = self.left.new_empty(len(own), dtype=dtype)
        # A rank that runs out of rows goes on with none, as the others still need its columns.
        for start in range(0, max(counts), step):
            mine = slice(min(start, len(own)), min(start + step, len(own)))
            rows = slice(own.start + mine.start, own.start + mine.stop)
            figures[mine] = function(rows, self._whole_rows(self.left[mine]))
        return self._rows.join(figures)

    def _checking(self) -> AbstractContextManager[None]:
        return together()

    def _all(self, axis: int) -> Selection:
        own = self.own_rows
        return slice(None) if axis else torch.arange(own.start, own.stop, device=self.device)

    def _block(self, rows: Selection, cols: Selection) -> Tensor:
        assert isinstance(rows, Tensor)
        left = self._rows.take(self.left, rows)
        if isinstance(cols, Tensor):
            return left @ self._cols.take(self.right, cols).T
        return self._whole_rows(left)

    def _whole_rows(self, left: Tensor) -> Tensor:
        """Send rows of the left factor to every rank, and get back their scores in its columns."""
        asked, widths = Division.of(len(left)), self._cols.counts
        sent = [count * len(self.right) for count in asked.counts]
        reply = Transfer(sent, [len(left) * width for width in widths])
        parts = reply((asked.join(left) @ self.right.T).flatten()).split(reply.received)
        return torch.cat([x.view(len(left), w) for x, w in zip(parts, widths, strict=True)], dim=1)

    def _at(self, row: Tensor, col: Tensor) -> Tensor:
        (fetch_left, row), (fetch_right, col) = self._rows.fetcher(row), self._cols.fetcher(col)

        def part(left: Tensor, right: Tensor) -> Tensor:
            return sampled_matmul(fetch_left(left), fetch_right(right), row, col)

        width = _tile(max(self.shape))
        tiles = zip(self.left.split(width, dim=1), self.right.split(width, dim=1), strict=True)
        return sum((recomputed(part, *tile) for tile in tiles), self.left.new_zeros(()))

    def _top_columns(self, rows: Tensor, k: int) -> Tensor:
        left = self._rows.take(self.left, rows)

        def search(right: Tensor, count: int) -> tuple[Tensor, Tensor]:
            best = Factored(left, right).topk(count)
            return -best.values, best.indices

        return least_of_shares(self._cols, self.right, k, search)

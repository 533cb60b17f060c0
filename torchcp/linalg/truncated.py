"""A sparse × sparse product that keeps only the largest entries of each row.

torch's own sparse × sparse product would hold every entry before any could be dropped, and its
CSR form leaks its result on the CPU. Here the terms of a block of rows find their like through a
small hash table for each row, so time is linear in their number, however wide the matrix is.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchcp.linalg.matrix import SparseMatrix
from torchcp.runtime.gradients import with_gradient

# With at least this many slots a term, a few terms in a hundred meet a stranger in theirs.
_SLOTS_PER_TERM = 4
# Rows with fewer terms count as this long, as each also brings the positions that are kept.
_SHORTEST_ROW = 64


def truncated_matmul(
    left: SparseMatrix,
    right: SparseMatrix,
    keep: int,
    *,
    signed: bool = False,
    also: SparseMatrix | None = None,
) -> SparseMatrix:
    """Return the ``keep`` largest entries in each row of AB, differentiably in both.

    Args:
        left: A.
        right: B. Its rows are padded to one length, so none should be much longer than the rest.
        keep: Entries per row.
        signed: Keep the largest positive entries instead of the largest in magnitude.
        also: Positions to keep besides.
    """
    product = _Product(left.detach(), right.detach())
    result = product.largest(keep, signed, also)
    values = with_gradient(
        result.values,
        [left.values, right.values],
        lambda grad: product.gradients(result.with_values(grad)),
    )
    return result.with_values(values)


class _Padded(NamedTuple):
    """Rows as rectangles. Padding has the value 0, a column past the end, and a spare entry."""

    col: Tensor
    values: Tensor
    entry: Tensor


class _Rows:
    """Hands out padded rows of a sparse matrix."""

    def __init__(self, matrix: SparseMatrix) -> None:
        offsets = matrix.offsets()
        self.start, self.length = offsets[:-1], offsets.diff()
        self.col = torch.cat([matrix.col, matrix.col.new_full((1,), matrix.shape[1])])
        self.values = torch.cat([matrix.values, matrix.values.new_zeros(1)])

    def __getitem__(self, rows: Tensor) -> _Padded:
        length = self.length[rows, None]
        place = torch.arange(int(length.max()), device=rows.device)
        entry = (self.start[rows, None] + place).where(place < length, len(self.col) - 1)
        col, values = (x.index_select(0, entry.flatten()) for x in (self.col, self.values))
        return _Padded(col.view_as(entry), values.view_as(entry), entry)


class _Block(NamedTuple):
    """Some rows of A, and for each of their entries the matching row of B."""

    rows: Tensor
    left: _Padded
    col: Tensor
    right_values: Tensor


def _leaders(col: Tensor) -> Tensor:
    """Return, for each term, the place of one term that stands for its column in its row."""
    height, terms = col.shape
    slots = 1 << (_SLOTS_PER_TERM * terms).bit_length()
    slot, place = col & (slots - 1), torch.arange(terms, dtype=torch.int32, device=col.device)
    table = place.new_empty(height, slots).scatter_(1, slot, place.expand_as(col))
    leader = table.gather(1, slot).long()
    # The terms of a column that lost its slot to another are few enough to sort.
    (lost,) = (col.gather(1, leader) != col).flatten().nonzero(as_tuple=True)
    keys, group = (col.take(lost) * height + lost // terms).unique(return_inverse=True)
    leader.view(-1)[lost] = keys.scatter_(0, group, lost % terms).take(group)
    return leader


class _Product:
    def __init__(self, left: SparseMatrix, right: SparseMatrix) -> None:
        self.left, self.right = left, right
        self.shape = (left.shape[0], right.shape[1])

    def padded_right(self) -> _Padded:
        # One more, empty, row is what the padding of A points to.
        inner, width = self.right.shape
        taller = SparseMatrix(self.right.row, self.right.col, self.right.values, (inner + 1, width))
        return _Rows(taller)[torch.arange(inner + 1, device=taller.device)]

    def blocks(self, right: _Padded) -> Iterator[_Block]:
        """Go from the longest rows of A to the shortest, so that little is padded."""
        left, on_cpu = _Rows(self.left), self.left.device.type == "cpu"
        terms = 1 << (17 if on_cpu else 22)
        lengths, order = left.length.sort(descending=True, stable=True)
        work = (lengths * right.col.shape[1]).tolist()
        start = 0
        while start < len(work) and work[start]:
            rows = order[start : start + max(terms // max(work[start], _SHORTEST_ROW), 1)]
            part = left[rows]
            col, values = (x.index_select(0, part.col.flatten()) for x in right[:2])
            values = values.view(*part.col.shape, -1)
            yield _Block(rows, part, col.view(len(rows), -1), values)
            start += len(rows)

    def largest(self, keep: int, signed: bool, also: SparseMatrix | None) -> SparseMatrix:
        forced = None if also is None else _Rows(also.detach())
        # Room for all that can be kept, since thousands of small pieces would fragment the heap.
        height, width = self.shape
        room = height * min(keep, width) + (0 if also is None else len(also.values))
        keys, kept, count = self.left.row.new_empty(room), self.left.values.new_empty(room), 0

        def collect(rows: Tensor, col: Tensor, values: Tensor, wanted: Tensor) -> None:
            nonlocal count
            (chosen,) = wanted.flatten().nonzero(as_tuple=True)
            place, count = slice(count, count + len(chosen)), count + len(chosen)
            keys[place] = (rows[:, None] * width + col).flatten().index_select(0, chosen)
            kept[place] = values.flatten().index_select(0, chosen)

        for rows, left, col, right_values in self.blocks(self.padded_right()):
            terms = right_values.mul_(left.values[:, :, None]).flatten(1)
            if forced is not None:
                positions = forced[rows].col
                col = torch.cat([col, positions], dim=1)
            leader = _leaders(col)
            totals = terms.new_zeros(col.shape).scatter_add_(1, leader[:, : terms.shape[1]], terms)
            if forced is not None:
                values = totals.gather(1, leader[:, terms.shape[1] :])
                collect(rows, positions, values, values != 0)
                totals.scatter_(1, leader[:, terms.shape[1] :], 0)
            size = totals if signed else totals.abs()
            size, best = size.topk(min(keep, col.shape[1]), sorted=False)
            collect(rows, col.gather(1, best), totals.gather(1, best), size > 0)

        keys, order = keys[:count].sort()
        return SparseMatrix.from_keys(keys, kept.index_select(0, order), self.shape)

    def gradients(self, grad: SparseMatrix) -> tuple[Tensor, Tensor]:
        upstream, right = _Rows(grad), self.padded_right()
        for_left = grad.values.new_zeros(len(self.left.values) + 1)
        for_right = torch.zeros_like(right.values)
        for rows, left, col, right_values in self.blocks(right):
            kept = upstream[rows]
            leader = _leaders(torch.cat([col, kept.col], dim=1))
            of_terms, of_kept = leader.split([col.shape[1], kept.col.shape[1]], dim=1)
            totals = kept.values.new_zeros(leader.shape).scatter_(1, of_kept, kept.values)
            terms = totals.gather(1, of_terms).view_as(right_values)
            for_left[left.entry] = (terms * right_values).sum(dim=2)
            terms.mul_(left.values[:, :, None])
            for_right.index_add_(0, left.col.flatten(), terms.flatten(0, 1))
        return for_left[:-1], for_right[right.entry < len(self.right.values)]

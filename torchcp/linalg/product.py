"""The product of a sparse matrix and a dense one, on which the speed of everything rests."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchcp.linalg.matrix import Layout, SparseMatrix
from torchcp.linalg.tensors import full_precision
from torchcp.runtime.memory import allocate, blocks

Operator = Callable[[Tensor], Tensor]

# About as many numbers as stay in a CPU's last-level cache.
_CACHED = 1 << 22


class Kernel(NamedTuple):
    """How to multiply, how many columns make a tile, and how many tiles to solve side by side."""

    name: Literal["bag", "csr", "dense"]
    tile: int
    lanes: int = 1


def choose_kernel(matrix: SparseMatrix) -> Kernel:
    """Pick the fastest product for this matrix on its device.

    On a CPU, ``embedding_bag`` on a tile that stays in cache is several times faster than any
    torch.sparse product. On a GPU, cuSPARSE wants much wider tiles.
    """
    rows, cols = matrix.shape
    if len(matrix.values) > rows * cols / 3:
        return Kernel("dense", 1024)
    if matrix.device.type == "cpu":
        # Each lane holds a copy of the matrix, and gains nothing once a tile outgrows the cache.
        if rows > 1 << 14:
            return Kernel("bag", 64)
        return Kernel("bag", 96 if rows <= 1 << 12 else 32, min(torch.get_num_threads(), 8))
    return Kernel("csr", gpu_tile(rows))


def gpu_tile(rows: int) -> int:
    """Return enough columns for a product to hide its launch, with 32 MB in float32."""
    return max(64, (1 << 23) // max(rows, 1))


class Renumbered(NamedTuple):
    """X ↦ AX in the numbering that is fastest, with the ways into that numbering and back."""

    multiply: Operator
    inward: Operator = Tensor.detach
    outward: Operator = Tensor.detach


def prepare_product(matrix: SparseMatrix) -> tuple[Operator, int]:
    """Return the function X ↦ AX, without gradients, and the tile width that suits it."""
    multiply, inward, outward = renumbered_product(matrix)
    return lambda dense: outward(multiply(inward(dense))), choose_kernel(matrix).tile


def renumbered_product(matrix: SparseMatrix, factor: float = 1.0) -> Renumbered:
    """Prepare X ↦ factor · AX for an iteration, which then renumbers only at its two ends."""
    kernel, values, layout = choose_kernel(matrix), matrix.values.detach(), matrix.layout
    if torch._C._are_functorch_transforms_active():  # `torch.func` cannot wrap a CSR tensor.
        return Renumbered(partial(sparse_matmul, matrix.with_values(values * factor)))
    if kernel.name == "bag" and layout is not None:
        values = _take_rows(values, layout.entry).mul_(factor)
        return Renumbered(
            partial(_bag, layout.offsets, layout.col, values),
            lambda dense: _take_rows(dense.detach(), layout.order),
            lambda dense: _take_rows(dense, layout.position),
        )
    values = values if factor == 1 else values * factor
    if kernel.name == "dense":
        return Renumbered(matrix.with_values(values).to_dense().matmul)

    index = torch.int32 if max(len(values), *matrix.shape) < 2**31 else torch.int64
    offsets, col = matrix.offsets().to(index), matrix.col.to(index)
    if kernel.name == "bag":
        return Renumbered(partial(_bag, offsets, col, values))
    return Renumbered(_csr(offsets, col, values, matrix.shape).matmul)


def _csr(offsets: Tensor, col: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            offsets, col, values, shape, device=values.device, check_invariants=False
        )


def _take_rows(array: Tensor, rows: Tensor) -> Tensor:
    return torch.index_select(array, 0, rows, out=allocate(array, len(rows), *array.shape[1:]))


def _bag(offsets: Tensor, col: Tensor, values: Tensor, dense: Tensor) -> Tensor:
    height, width, table = len(offsets) - 1, dense.shape[1], dense.contiguous()
    if not dense.numel():
        return dense.new_zeros(height, width)
    add_up = partial(embedding_bag, weight=table, mode="sum", include_last_offset=True)
    if height * width <= _CACHED:
        return add_up(col, offsets=offsets, per_sample_weights=values)
    # A result this large would be fresh small pages, slow to touch and then to read at random.
    result = allocate(table, height, width)
    for rows in blocks(height, 8 * width, table.device):
        starts = offsets[rows.start : rows.stop + 1]
        part = slice(int(starts[0]), int(starts[-1]))
        result[rows] = add_up(
            col[part], offsets=starts - starts[0], per_sample_weights=values[part]
        )
    return result


def sparse_matmul(matrix: SparseMatrix, dense: Tensor) -> Tensor:
    """Return AX, differentiable in X and in the stored entries of A."""
    return _SparseMatmul.apply(
        matrix.values, dense, matrix.row, matrix.col, matrix.shape, matrix.layout
    )


def sampled_matmul(left: Tensor, right: Tensor, row: Tensor, col: Tensor) -> Tensor:
    """Return the entries ``(row, col)`` of ``left @ right.T`` without forming it."""
    return _SampledMatmul.apply(left, right, row, col)


def products_at(pattern: SparseMatrix, left: Tensor, right: Tensor) -> Tensor:
    """Do the same at a matrix's entries, without gradients. Their order saves a CPU all copies."""
    left, right = left.detach().contiguous(), right.detach().contiguous()
    if not (left.is_cpu and left.shape[1] and len(pattern.col)):
        return _sample(left, right, pattern.row, pattern.col)
    zeros = _csr(pattern.offsets(), pattern.col, left.new_zeros(len(pattern.col)), pattern.shape)
    return torch.sparse.sampled_addmm(zeros, left, right.T, out=zeros).values()


def dense_matmul(left: Tensor, right: Tensor) -> Tensor:
    """Return ``left @ right``, without gradients.

    With a short inner dimension, a CPU's BLAS spends its time clearing and rereading the output.
    Weighted sums of the rows of ``right`` write it once.
    """
    result, inner = allocate(left, len(left), right.shape[1]), len(right)
    thin = 0 < inner <= 32 and right.numel() <= _CACHED // 16  # Every row reads all of `right`.
    if not (left.is_cpu and left.dtype == torch.float32 and thin and result.numel()):
        return torch.mm(left, right, out=result)
    every, right = torch.arange(inner, device=left.device), right.detach().contiguous()
    for rows in blocks(len(left), 8 * right.shape[1], left.device):
        part = left[rows].detach()
        result[rows] = embedding_bag(
            every.expand_as(part), right, mode="sum", per_sample_weights=part
        )
    return result


def _matmul(matrix: SparseMatrix, dense: Tensor) -> Tensor:
    multiply, tile = prepare_product(matrix)
    if dense.shape[1] <= tile:
        return multiply(dense)
    result = allocate(dense, matrix.shape[0], dense.shape[1])
    for out, part in zip(result.split(tile, dim=1), dense.split(tile, dim=1), strict=True):
        out.copy_(multiply(part))
    return result


def _sample(left: Tensor, right: Tensor, row: Tensor, col: Tensor) -> Tensor:
    left, right, result = left.contiguous(), right.contiguous(), left.new_empty(len(row))
    for part in blocks(len(row), 8 * left.shape[1], left.device):
        result[part] = left.index_select(0, row[part]).mul_(right.index_select(0, col[part])).sum(1)
    return result


class _SparseMatmul(torch.autograd.Function):
    """The matrix comes in parts, since ``torch.func`` unwraps only the tensors that it can see."""

    @staticmethod
    @full_precision
    def forward(
        values: Tensor,
        dense: Tensor,
        row: Tensor,
        col: Tensor,
        shape: tuple[int, int],
        layout: Layout | None,
    ) -> Tensor:
        return _matmul(SparseMatrix(row, col, values, shape, layout), dense)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        values, dense, row, col, shape, _ = inputs
        ctx.matrix = SparseMatrix(row, col, values.detach(), shape)
        # Constant values may come from `inference_mode`, and those autograd refuses to save.
        ctx.save_for_backward(*((values, dense) if ctx.needs_input_grad[0] else (None, None)))

    @staticmethod
    @full_precision
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        matrix, (values, dense) = ctx.matrix, ctx.saved_tensors
        for_values = for_dense = None
        if values is not None and torch.is_grad_enabled():  # A second derivative may follow.
            matrix = matrix.with_values(values)
            for_values = sampled_matmul(grad, dense, matrix.row, matrix.col)
        elif values is not None:
            for_values = products_at(matrix, grad, dense)
        if ctx.needs_input_grad[1]:
            for_dense = sparse_matmul(matrix.T, grad)
        return for_values, for_dense, None, None, None, None


class _SampledMatmul(torch.autograd.Function):
    @staticmethod
    def forward(left: Tensor, right: Tensor, row: Tensor, col: Tensor) -> Tensor:
        return _sample(left, right, row, col)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.positions = inputs[2:]

    @staticmethod
    @full_precision
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (left, right), (row, col) = ctx.saved_tensors, ctx.positions
        matrix = SparseMatrix.from_entries(row, col, grad, (len(left), len(right)))
        return sparse_matmul(matrix, right), sparse_matmul(matrix.T, left), None, None

"""Matrices that may be too large to hold, and are read a part at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcp.linalg.tensors import as_tensor, first_true, full_precision
from torchcp.linalg.topk import top_columns
from torchcp.runtime.errors import check_count
from torchcp.runtime.memory import blocks, require_memory
from torchcp.runtime.ranks import gather_shares, my_share

# Checked positions along one axis; `slice(None)` stands for all of them, and copies nothing.
Selection = Tensor | slice
# From a slice of rows and their dense block to one figure for each.
RowFunction = Callable[[slice, Tensor], Tensor]


class TopK(NamedTuple):
    """Each row's largest entries, largest first, and their columns."""

    values: Tensor
    indices: Tensor


class LazyMatrix(ABC):
    """What graphs, scores and affinities share. Every way of reading one carries gradients."""

    def __init__(self, shape: tuple[int, int], like: Tensor) -> None:
        self.shape, self.dtype, self.device = shape, like.dtype, like.device

    @property
    def own_rows(self) -> range:
        """The rows that this process holds: all, unless the graphs were ``divided``."""
        return range(self.shape[0])

    def to_dense(self) -> Tensor:
        """Return the whole matrix, or refuse at once if it would not fit in memory."""
        return self.block()

    @full_precision
    def block(self, rows: Any = None, cols: Any = None) -> Tensor:
        """Return the dense submatrix for positions, masks or slices; ``None`` means all."""
        with self._checking():
            rows, cols = self._select(rows, 0), self._select(cols, 1)
            if not torch.compiler.is_compiling():  # There sizes may be symbols.
                self._require_room(rows, cols)
        return self._block(rows, cols)

    @full_precision
    def at(self, i: Any, j: Any) -> Tensor:
        """Return the entries at rows ``i`` and columns ``j``, which broadcast together."""
        with self._checking():
            i, j = self._positions(i, 0), self._positions(j, 1)
            try:
                i, j = torch.broadcast_tensors(i, j)
            except RuntimeError as error:
                raise ValueError(
                    f"Rows of shape {tuple(i.shape)} and columns of shape {tuple(j.shape)} do not "
                    "broadcast. For every row with every column, use block(rows, cols)."
                ) from error
        return self._at(i.flatten(), j.flatten()).view(i.shape)

    @full_precision
    def topk(self, k: int, *, rows: Any = None) -> TopK:
        """Return the ``k`` largest entries of every row, or of ``rows``, in bounded memory.

        A ``k`` past the number of columns is lowered to it.
        """
        with self._checking():
            check_count("k", k)
            rows = torch.arange(self.shape[0], device=self.device)[self._select(rows, 0)]
            k = min(k, self.shape[1])
            require_memory(
                24 * len(rows) * k,
                self.device,
                what=f"topk({k})",
                remedy="Ask for fewer rows or less.",
                shared=True,
            )
        with torch.no_grad():
            cols = self._top_columns(rows, k)
        return TopK(self._at(rows.repeat_interleave(k), cols.flatten()).view(-1, k), cols)

    def per_row(self, function: RowFunction, dtype: torch.dtype) -> Tensor:
        """Return a figure for every row, from a function of a few dense rows at a time."""
        share = my_share(self.shape[0])
        figures = torch.empty(self.shape[0], dtype=dtype, device=self.device)
        for rows in blocks(share, 4 * self.shape[1], self.device):
            figures[rows] = function(rows, self.block(rows))
        return gather_shares(figures[share.start : share.stop], self.shape[0])

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(shape={self.shape}, dtype={self.dtype}, device={self.device})"
        )

    @abstractmethod
    def _block(self, rows: Selection, cols: Selection) -> Tensor: ...

    @abstractmethod
    def _at(self, row: Tensor, col: Tensor) -> Tensor: ...

    def _top_columns(self, rows: Tensor, k: int) -> Tensor:
        share = my_share(len(rows))
        found = rows.new_empty(len(share), k)
        for part in blocks(len(share), self.shape[1], self.device):
            found[part] = top_columns(self._block(rows[share.start :][part], slice(None)), k)
        return gather_shares(found, len(rows))

    def _require_room(self, rows: Selection, cols: Selection) -> None:
        height, width = (
            len(part) if isinstance(part, Tensor) else size
            for part, size in zip((rows, cols), self.shape, strict=True)
        )
        require_memory(
            height * width * self.dtype.itemsize,
            self.device,
            what=f"A dense {height:,} × {width:,} result",
            remedy="Use topk(k), or block(rows, cols) on fewer rows at a time.",
        )

    def _checking(self) -> AbstractContextManager[None]:
        """Return the context in which a read's arguments are checked."""
        return nullcontext()

    def _all(self, axis: int) -> Selection:
        return slice(None)

    def _select(self, index: Any, axis: int) -> Selection:
        if index is None:
            return self._all(axis)
        if isinstance(index, slice):
            span = range(self.shape[axis])[index]
            return span.start + span.step * torch.arange(len(span), device=self.device)
        return self._positions(index, axis).flatten()

    def _positions(self, index: Any, axis: int) -> Tensor:
        name, size = ("row", "column")[axis], self.shape[axis]
        index = as_tensor(index, f"The {name} index").to(self.device)
        if index.dtype == torch.bool:
            if index.shape != (size,):
                raise ValueError(f"A {name} mask needs {size} entries, not {tuple(index.shape)}.")
            return index.nonzero().flatten()
        flat = index.flatten()
        whole = flat.long()  # A narrow type would wrap `size` around.
        if (e := first_true((whole < 0) | (whole >= size) | (flat != whole))) is not None:
            raise ValueError(f"There is no {name} {flat[e].item()}; they go from 0 to {size - 1}.")
        return whole.view(index.shape)

"""The constraint matrix Z, held in a form whose size is that of what the user gave."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchcp.constraints.groups import is_batch, link_batches, link_labels
from torchcp.constraints.labels import copy_labels
from torchcp.constraints.pairs import contradicted, read_pairs
from torchcp.constraints.sums import merge_labels, merge_pairs, overlay
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.tensors import full_precision
from torchcp.runtime.memory import require_memory


@dataclass(frozen=True, eq=False, repr=False)
class Constraints:
    """Z, with Z_ij > 0 for a must-link, < 0 for a cannot-link, and 0 where nothing is known.

    Items that are constrained alike form a group, and Z = Y_a B Y_bᵀ, where Y is the one-hot
    matrix of groups and B the core. A class is one group, and an item in a pair is a group of
    its own. Build one with :meth:`from_pairs`, :meth:`from_labels` or :meth:`from_matrix`; the
    layers move it to the graph's device and dtype.

    ``a + b`` holds what either knows of the same items. Labels are merged, so that an item of ``a``
    is linked to one of ``b``. What both say counts once, and where they disagree it is an error.

    Example:
        >>> Constraints.from_labels([0, 0, 1, -1])
        Constraints(shape=(4, 4), groups=(2, 2))
        >>> both = Constraints.from_labels([0, 1, -1]) + Constraints.from_pairs([(1, 2)], size=3)
        >>> both.to_dense()
        tensor([[ 1., -1.,  0.],
                [-1.,  1.,  1.],
                [ 0.,  1.,  0.]])
    """

    row_groups: Tensor
    col_groups: Tensor
    core: SparseMatrix
    one_source: bool
    by_label: bool = False
    # What Z was made from, where it has labels: those of each source, and any pairs beside them.
    _labels: tuple[Any, ...] = ()
    _balanced: bool = False
    _beside: SparseMatrix | None = None

    @classmethod
    @full_precision
    def from_pairs(
        cls,
        must_link: Any = None,
        cannot_link: Any = None,
        *,
        size: int | tuple[int, int],
        must_link_weight: Any = None,
        cannot_link_weight: Any = None,
        balance: bool = False,
    ) -> Self:
        """Build from ``[pairs, 2]`` positions. A pair given twice counts once.

        Args:
            must_link: Pairs that belong together.
            cannot_link: Pairs that do not.
            size: The number of items, or ``(n, m)`` for pairs from one source to another.
            must_link_weight: Confidence in [0, 1]: one number, or one per pair. It may require a
                gradient. A repeated pair keeps its largest weight.
            cannot_link_weight: The same for the cannot-links.
            balance: Scale down the heavier kind until both kinds weigh the same in total.

        Example:
            >>> Constraints.from_pairs([(0, 1)], [(1, 2)], size=3).to_dense()
            tensor([[ 0.,  1.,  0.],
                    [ 1.,  0., -1.],
                    [ 0., -1.,  0.]])
        """
        pairs = read_pairs(must_link, cannot_link, must_link_weight, cannot_link_weight, size)
        if balance:
            pairs = pairs.with_values(_balance_totals(pairs.values))
        one_source = not isinstance(size, tuple | list)
        return cls._from_entries(pairs + pairs.T if one_source else pairs, one_source)

    @classmethod
    def from_labels(cls, labels: Any, other: Any = None, *, balance: bool = False) -> Self:
        """Link labelled items: +1 if they share a class, the diagonal included, and −1 if not.

        Args:
            labels: ``[items]`` numbers or strings, with -1, -100 or ``None`` for unlabelled; or an
                ``[items, classes]`` matrix of 0 and 1 with zero rows for unlabelled.
            other: The labels of a second source.
            balance: Make each row's must-links sum to 1 and its cannot-links to −1, do the same
                by columns, and average. Otherwise the many cannot-links drown the must-links.

        Example:
            >>> Constraints.from_labels(["cat", "dog", None]).to_dense()
            tensor([[ 1., -1.,  0.],
                    [-1.,  1.,  0.],
                    [ 0.,  0.,  0.]])
        """
        sources: Any = tuple(map(copy_labels, [labels] if other is None else [labels, other]))
        link = link_batches if all(is_batch(source) for source in sources) else link_labels
        return cls(*link(sources, balance), other is None, True, sources, balance)

    @classmethod
    @full_precision
    def from_matrix(cls, matrix: Any) -> Self:
        """Take Z as it is.

        Args:
            matrix: ``[n, m]`` values in [−1, 1]: dense, torch.sparse or SciPy.

        Example:
            >>> Constraints.from_matrix([[0, 0.5, -1]]).shape
            (1, 3)
        """
        entries = SparseMatrix.from_any(matrix, "matrix")
        entries.refuse(entries.values.abs() > 1, "matrix", "must lie in [-1, 1].")
        square = entries.shape[0] == entries.shape[1]
        symmetric = square and torch.equal(entries.values, entries.at(entries.col, entries.row))
        return cls._from_entries(entries, symmetric)

    @classmethod
    def _from_entries(cls, entries: SparseMatrix, one_source: bool) -> Self:
        if one_source:
            rows = cols = _number(torch.cat([entries.row, entries.col]), entries.shape[0])
        else:
            rows, cols = map(_number, (entries.row, entries.col), entries.shape)
        shape = (int((rows >= 0).sum()), int((cols >= 0).sum()))
        core = SparseMatrix(rows[entries.row], cols[entries.col], entries.values, shape)
        return cls(rows, cols, core, one_source)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_groups), len(self.col_groups)

    @property
    def _pairs(self) -> SparseMatrix | None:
        """The entries that were given one by one, and not implied by labels."""
        return self._beside if self.by_label else self.entries()

    @full_precision
    def __add__(self, other: "Constraints") -> Self:
        if not isinstance(other, Constraints):
            return NotImplemented
        if (self.shape, self.one_source) != (other.shape, other.one_source):
            raise ValueError(
                f"Constraints add up only over the same items, but one is over {self._items()} "
                f"and the other over {other._items()}."
            )
        if any(each.by_label and not each._labels for each in (self, other)):
            raise ValueError("These stored constraints lack their classes. Use from_labels again.")
        labels = merge_labels(self._labels, other._labels)
        pairs = merge_pairs(self._pairs, other._pairs, self.core.device)
        if not labels:
            return self._from_entries(pairs, self.one_source)  # type: ignore[arg-type]
        total = self.from_labels(*labels, balance=self._balanced or other._balanced)
        return total.to(self.core.device)._with_pairs(pairs)

    def _with_pairs(self, pairs: SparseMatrix | None) -> Self:
        if pairs is None:
            return self
        rows, cols, core = overlay((self.row_groups, self.col_groups, self.core), pairs)
        return replace(self, row_groups=rows, col_groups=cols, core=core, _beside=pairs)

    def _items(self) -> str:
        return f"{self.shape[0]} items" if self.one_source else f"two sources of {self.shape}"

    def to(self, device: torch.device | str, dtype: torch.dtype | None = None) -> Self:
        """Return the constraints on another device, or in another precision."""
        rows, cols = self.row_groups.to(device), self.col_groups.to(device)
        return replace(self, row_groups=rows, col_groups=cols, core=self.core.to(device, dtype))

    def to_dense(self, dtype: torch.dtype = torch.float32) -> Tensor:
        """Return Z."""
        (height, width), core = self.shape, self.core
        require_memory(
            2 * height * width * dtype.itemsize,
            core.device,
            what=f"A dense {height:,} × {width:,} constraint matrix",
            remedy="Pass the constraints to a layer as they are, and read its topk or block.",
        )
        # Group -1, of the unconstrained items, picks a last row and column of zeros.
        padded = replace(core, shape=(core.shape[0] + 1, core.shape[1] + 1)).to(core.device, dtype)
        return padded.to_dense()[:, self.col_groups][self.row_groups]

    def contradictions(self) -> Tensor:
        """Return the ``[pairs, 2]`` cannot-links whose items a chain of must-links joins.

        Constraints are soft, so these do not stop propagation. Labels have none.
        """
        core = self.core
        if self._beside is not None:
            return self._from_entries(self._beside, self.one_source).contradictions()
        if self.by_label:
            return core.row.new_empty(0, 2)
        wrong = contradicted(core, one_source=self.one_source)
        core = core.where(wrong & (core.row <= core.col) if self.one_source else wrong)
        pairs = replace(self, core=core).entries()
        return torch.stack([pairs.row, pairs.col], dim=1)

    def entries(self) -> SparseMatrix:
        """Return Z item by item. For labels that is every pair of labelled items."""
        if self.by_label:
            return SparseMatrix.from_any(self.to_dense(), "constraints")
        rows, cols = ((g >= 0).nonzero().flatten() for g in (self.row_groups, self.col_groups))
        return SparseMatrix(rows[self.core.row], cols[self.core.col], self.core.values, self.shape)

    def __repr__(self) -> str:
        return f"Constraints(shape={self.shape}, groups={self.core.shape})"


def _number(items: Tensor, size: int) -> Tensor:
    """Give each of the ``items`` a group of its own, and all others -1."""
    used = items.new_zeros(size).index_fill_(0, items, 1)
    return used.cumsum(0) * used - 1


def _balance_totals(values: Tensor) -> Tensor:
    must, cannot = values.clamp(min=0).sum(), -values.clamp(max=0).sum()
    if must == 0 or cannot == 0:
        return values
    return values * torch.minimum(must, cannot) / torch.where(values > 0, must, cannot)

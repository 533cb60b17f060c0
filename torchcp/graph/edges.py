"""A user's ``edge_index`` and ``edge_weight``, checked."""

from typing import Any

import torch
from torch import Tensor

from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.tensors import as_float, as_tensor, first_true
from torchcp.runtime.errors import check_count


def read_edges(edge_index: Any, edge_weight: Any, size: int | None) -> SparseMatrix:
    """Return the directed edges as a square matrix, or name the first wrong one."""
    given = as_tensor(edge_index, "edge_index")
    if given.ndim != 2 or len(given) != 2:
        advice = " Transpose it." if given.shape[1:] == (2,) else ""
        raise ValueError(f"edge_index must have shape [2, edges], not {list(given.shape)}.{advice}")
    edges = given.long()
    _refuse(given, ((edges < 0) | (edges != given)).any(dim=0), "has a negative or fractional end")
    if size is None and edges.numel():
        size = int(edges.max()) + 1
    check_count("size", size)
    assert size is not None
    _refuse(given, (edges >= size).any(dim=0), f"is out of range for size={size}")

    ones = edges.new_ones(edges.shape[1])
    weights = as_float(ones if edge_weight is None else as_tensor(edge_weight, "edge_weight"))
    if weights.shape != ones.shape:
        raise ValueError(f"edge_weight must have shape [{len(ones)}], not {list(weights.shape)}.")
    weights = weights.to(edges.device)
    _refuse(given, ~((weights >= 0) & (weights < torch.inf)), "needs a finite weight of at least 0")
    return SparseMatrix.from_entries(edges[0], edges[1], weights, (int(size), int(size)))


def _refuse(edges: Tensor, wrong: Tensor, problem: str) -> None:
    if (e := first_true(wrong)) is not None:
        raise ValueError(f"Edge {e} of edge_index, {tuple(edges[:, e].tolist())}, {problem}.")

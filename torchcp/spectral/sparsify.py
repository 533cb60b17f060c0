"""A sparse stand-in for an adjusted affinity that is too large to hold."""

import torch
from torch import Tensor

from torchcp.linalg.forms import Factored, Sparse
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.product import sampled_matmul
from torchcp.propagation.affinity import Affinity
from torchcp.runtime.memory import blocks
from torchcp.runtime.randomness import draw_weighted

_DRAWS = 32


def sparsify(affinity: Affinity, generator: torch.Generator) -> SparseMatrix:
    """Return W̃ on the graph's edges, and a few entries per item for all that lies off them."""
    graph, scores = affinity.graph.entries, affinity.scores
    if isinstance(scores, Factored):
        extra = _sample(scores.left, scores.right, generator)
    else:
        assert isinstance(scores, Sparse)
        extra = scores.entries.with_values(torch.ones_like(scores.entries.values))
    extra = extra.where(graph.at(extra.row, extra.col) == 0)
    shares = extra + graph.with_values((graph.values > 0).to(graph.values))
    adjusted = shares.with_values(shares.values * affinity._at(shares.row, shares.col))
    return adjusted.where(adjusted.values > 0).symmetrized()


def _sample(left: Tensor, right: Tensor, generator: torch.Generator) -> SparseMatrix:
    """Draw positions where ``left @ right.T`` can be positive, each with 1 / its expected count.

    ``right`` is non-negative, so Q = max(left, 0) @ right.T bounds the scores, and a position can
    be drawn in proportion to Q by drawing first a column of the factors and then an item. Unlike
    each row's largest entries, this keeps the weight of a class that is spread over many items.
    """
    size, groups = left.shape
    if not groups:
        return SparseMatrix.from_rows(left.long(), left, size)
    left, right = left.clamp(min=0), right.clamp(min=0)
    mass, pool_size = right.sum(dim=0), min(size, 4 * _DRAWS * size // groups + 1)
    pool = torch.cat(
        [
            draw_weighted(right[:, part].T, pool_size, generator)
            for part in blocks(groups, size, left.device)
        ]
    )
    group = torch.cat(
        [
            draw_weighted(left[part] * mass, _DRAWS, generator)
            for part in blocks(size, groups, left.device)
        ]
    )
    slot = torch.randint(pool_size, group.shape, generator=generator, device="cpu")
    col = pool[group, slot.to(left.device)].flatten()
    row = torch.arange(size, device=left.device).repeat_interleave(_DRAWS)
    bound = sampled_matmul(left, right, row, col)
    share = ((left @ mass)[row] / _DRAWS / bound).where(bound > 1e-20, 0)
    return SparseMatrix.from_entries(row, col, share, (size, size))

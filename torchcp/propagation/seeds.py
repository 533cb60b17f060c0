"""Label propagation as a case of MSCP: from the items of one graph to a few unrelated classes."""

import torch
from torch import Tensor

from torchcp.constraints import Constraints
from torchcp.graph.graph import Graph
from torchcp.linalg.matrix import SparseMatrix
from torchcp.propagation.layers import MSCP


def propagate_seeds(
    graph: Graph, seeds: Tensor | Constraints, alpha: float, *, tol: float | None = None
) -> Tensor:
    """Return PY = (1 − α)(I − αS)⁻¹Y, the left factor of the paper's F.

    Args:
        graph: The items' affinities.
        seeds: Y, ``[items, classes]`` in [−1, 1], dense or sparse.
        alpha: How far the seeds spread, in (0, 1).
        tol: As for :class:`MSCP`.

    Example:
        >>> pair = Graph.from_affinity([[0, 1], [1, 0]])
        >>> propagate_seeds(pair, torch.tensor([[0.75], [0.0]]), alpha=0.5)
        tensor([[0.5000],
                [0.2500]])
    """
    seeds = seeds if isinstance(seeds, Constraints) else Constraints.from_matrix(seeds)
    # Each class is linked to itself alone, so its P is the identity at any α.
    each = torch.arange(seeds.shape[1], device=graph.device)
    loops = SparseMatrix(each, each, torch.ones_like(each, dtype=graph.dtype), (len(each),) * 2)
    return MSCP((alpha, 1e-3), route="factored", tol=tol)(graph, Graph(loops), seeds).to_dense()

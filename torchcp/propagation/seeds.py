"""Label propagation: the left half of the paper's F, from a graph's items to a few classes."""

from torch import Tensor

from torchcp.graph.graph import Graph, transition_matrix
from torchcp.linalg.diffusion import diffuse
from torchcp.linalg.fixed_point import Solver
from torchcp.linalg.tensors import full_precision
from torchcp.propagation.direct import spread_directly

# Up to this many items, an LU solve is as fast as the iteration, and never waits for the host.
_DIRECT_UP_TO = 512


@full_precision
def propagate_seeds(
    graph: Graph, seeds: Tensor, alpha: float, *, tol: float | None = None
) -> Tensor:
    """Return PY = (1 − α)(I − αS)⁻¹Y, by the layers' solvers and with their gradients.

    Args:
        graph: The items' affinities.
        seeds: Y, ``[items, classes]``, dense or sparse. The caller sees to it that they are finite.
        alpha: How far the seeds spread, in (0, 1).
        tol: As for :class:`torchcp.E2CP`.

    Example:
        >>> import torch
        >>> pair = Graph.from_affinity([[0, 1], [1, 0]])
        >>> propagate_seeds(pair, torch.tensor([[0.75], [0.0]]), alpha=0.5)
        tensor([[0.5000],
                [0.2500]])
    """
    if not 0 < alpha < 1:
        raise ValueError(f"alpha={alpha!r} must be a number strictly between 0 and 1.")
    source = seeds.to_dense().to(graph.device, graph.dtype)
    if tol is None and len(graph) <= _DIRECT_UP_TO:
        return spread_directly(graph, float(alpha), source)
    return diffuse(transition_matrix(graph), source, float(alpha), Solver(tol=tol))

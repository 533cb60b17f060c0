"""The paper's formula as it stands, which is also the route that a batch takes.

It takes no steps and measures no residual, so it never waits for the host, and it compiles whole.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchcp.constraints import Constraints
from torchcp.graph.graph import Graph, inverse_sqrt_degree
from torchcp.linalg.fixed_point import Scalar
from torchcp.linalg.tensors import compilable
from torchcp.propagation.scores import DirectScores


@compilable
def closed_form(graphs: Sequence[Graph], alphas: Sequence[Scalar], z: Constraints) -> DirectScores:
    """Return F = P_a Z P_b with P = (1 − α)(I − αS)⁻¹: eq. 12 for one graph, and eq. 18 for two.

    Z is held as Y_a B Y_bᵀ, where Y marks each item's group. So F = (P_a Y_a) B (P_b Y_b)ᵀ, which
    needs one right-hand side per group, and no inverse.
    """
    b = z.core.to_dense()
    left = right = spread_directly(graphs[0], alphas[0], _one_hot(z.row_groups, b))
    if len(graphs) == 2 or not z.one_source:
        right = spread_directly(graphs[-1], alphas[-1], _one_hot(z.col_groups, b.T))
    return DirectScores(left @ b, right)


def spread_directly(graph: Graph, alpha: Scalar, y: Tensor) -> Tensor:
    """Return PY."""
    # `solve` would wait to see if the system is singular, which it never is with α < 1.
    return torch.linalg.solve_ex(_system(graph, alpha, y), (1 - alpha) * y)[0]


def _system(graph: Graph, alpha: Scalar, like: Tensor) -> Tensor:
    """Return I − αS, with S = D^-1/2 W D^-1/2."""
    row, col, weights = graph.edges()
    # The gradient goes as degree^-3/2, past float32's range.
    size, weights = len(graph), weights.double()
    scale = inverse_sqrt_degree(weights.new_zeros(size).index_add(0, row, weights))
    transitions = weights * scale.index_select(0, row) * scale.index_select(0, col)
    flat = like.new_zeros(size * size)
    flat[:: size + 1] = 1
    flat.index_add_(0, col.add(row, alpha=size), (-alpha * transitions).to(like))
    return flat.view(size, size).T  # It is symmetric, and LAPACK reads by columns.


def _one_hot(groups: Tensor, core: Tensor) -> Tensor:
    """Return Y, with a column for each row of ``core``. Group -1 has none."""
    return (groups[:, None] == torch.arange(len(core), device=core.device)).to(core)

"""The dense route for a batch: one direct solve, in ordinary differentiable operators.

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
def direct_route(
    graphs: Sequence[Graph], alphas: Sequence[Scalar], constraints: Constraints
) -> DirectScores:
    """Return F = (P_a Y_a) B (P_b Y_b)ᵀ, with one right-hand side per group."""
    core = constraints.core.to_dense()
    left = right = _spread(graphs[0], alphas[0], constraints.row_groups, core)
    if len(graphs) == 2 or not constraints.one_source:
        right = _spread(graphs[-1], alphas[-1], constraints.col_groups, core.T)
    return DirectScores(left @ core, right)


def _spread(graph: Graph, alpha: Scalar, groups: Tensor, core: Tensor) -> Tensor:
    """Return PY = (1 − α)(I − αS)⁻¹Y, where Y has a column for each row of ``core``."""
    row, col, weights = graph.edges()
    # The gradient goes as degree^-3/2, past float32's range.
    size, weights = len(graph), weights.double()
    scale = inverse_sqrt_degree(weights.new_zeros(size).index_add(0, row, weights))
    transitions = weights * scale.index_select(0, row) * scale.index_select(0, col)
    flat = core.new_zeros(size * size)
    flat[:: size + 1] = 1
    flat.index_add_(0, row * size + col, (-alpha * transitions).to(core))
    system = flat.view(size, size).T  # It is symmetric, and LAPACK reads by columns.
    members = groups[:, None] == torch.arange(len(core), device=core.device)
    # `solve` would wait to see if the system is singular, which it never is with α < 1.
    return torch.linalg.solve_ex(system, (1 - alpha) * members.to(core))[0]

"""From a few labels to every point's chance of each class."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.constraints import Constraints
from torchcp.graph import Graph
from torchcp.linalg.matrix import SparseMatrix
from torchcp.propagation.seeds import propagate_seeds

# A label has to reach its whole class, and a pair only its surroundings: 1 − α is so much smaller.
_REACH = 4.0
# Propagation is surer than it is right, and would feed its own estimate of the sizes.
_HEAT = 1.5
# Before the graph is heard, each class is taken to have this share of an even one's size.
_EVEN_SHARE = 0.5


def spread_labels(graph: Graph, classes: Tensor, alpha: float) -> Tensor:
    """Return ``[points, classes]`` chances: PY, with each column scaled to its class's size.

    Column sums of 1 would say that all classes are of one size. The sizes are estimated by EM, as
    for a shift of priors (Saerens, Latinne and Decaestecker, 2002).

    Args:
        graph: The points' affinities.
        classes: Each point's class, or -1.
        alpha: How far pairs spread.
    """
    (known,) = (classes >= 0).nonzero(as_tuple=True)
    ones, shape = graph.entries.values.new_ones(len(known)), (len(graph), int(classes.max()) + 1)
    seeds = Constraints.from_matrix(SparseMatrix(known, classes[known], ones, shape).to_sparse())
    spread = propagate_seeds(graph, seeds, 1 - (1 - alpha) / _REACH, tol=1e-3).clamp_(min=0)
    # The floor leaves every class open to a point that no label reaches.
    chances = normalize(normalize(spread, p=1, dim=0), p=1).add_(1e-4).pow_(1 / _HEAT)
    sizes = torch.ones_like(chances[0])
    for _ in range(20):
        sizes = (
            sizes * (chances.T @ (chances @ sizes).reciprocal()) + _EVEN_SHARE * shape[0] / shape[1]
        )
    return normalize(chances.mul_(sizes).pow_(_HEAT), p=1)

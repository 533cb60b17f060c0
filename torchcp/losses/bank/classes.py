"""From a few labels to every item's probability of each class."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.graph import Graph
from torchcp.propagation.seeds import propagate_seeds

# A target is a mean over many items, and a closer solve changes no accuracy.
TOLERANCE = 1e-2
# Scores that have spread far are flat, and their square is nearer to how often they are right.
_POWER = 2
# An item counts as half reached at this share of the mean score.
_FAINT = 0.05
# How much the logarithms of estimated sizes vary when the classes are of one size.
_CHANCE_VARIANCE = 0.3
# A class with labels may be far larger than the others, which this much in the logarithm shows.
_OUTLYING = 0.5
# Its probabilities are rescaled by at most this, which moves its borders and spares its middle.
_MOST_RESCALING = 4.0
_FLOOR = 1e-4


def one_hot(codes: Tensor, count: int) -> Tensor:
    """Return Y, with a zero row for −1."""
    return (codes[:, None] == torch.arange(count, device=codes.device)).float()


def spread(
    graph: Graph, seeds: Tensor, alpha: float, *, clusters: bool = False
) -> tuple[Tensor, Tensor]:
    """Return ``[items, classes]`` probabilities from PY, and how well each item is reached.

    The number of a class's seeds says nothing of its size, which is estimated. ``clusters`` are
    held to those sizes more firmly than classes, as one that is too large may be two that merged.
    """
    scores = propagate_seeds(graph, seeds, alpha, tol=TOLERANCE).clamp_(min=0)
    scores = normalize(scores, p=1, dim=0)
    # P carries more to an item with many edges, in proportion to the root of their weight.
    mass = scores.sum(dim=1) / graph.entries.row_sums().sqrt().clamp(min=1e-20)
    reach = mass / (mass + _FAINT * mass.mean()).clamp(min=1e-30)
    shares = normalize(scores, p=1, eps=1e-30).add_(_FLOOR)
    outlying, most = (math.inf, 1e20) if clusters else (_OUTLYING, _MOST_RESCALING)
    sizes = credible_sizes(_estimated_counts(shares), outlying) * seeds.any(dim=0)
    return balanced(shares**_POWER, normalize(sizes, p=1, dim=0), reach, most), reach


def balanced(chances: Tensor, sizes: Tensor, weights: Tensor, most: float = 1e20) -> Tensor:
    """Rescale columns and rows in turn (Sinkhorn), toward weighted column sums like ``sizes``."""
    found, factors = normalize(chances, p=1, eps=1e-30), torch.ones_like(sizes)
    for _ in range(10):
        totals = normalize(weights @ found, p=1, dim=0).clamp(min=1e-12)
        factors = (factors * sizes / totals).clamp(1 / most, most) * (sizes > 0)
        found = normalize(chances * factors, p=1, eps=1e-30)
    return found


def _estimated_counts(shares: Tensor) -> Tensor:
    """Return the classes' sizes by EM, as for a shift of priors (Saerens et al., 2002)."""
    # Propagation is surer than it is right, and would feed its own estimate.
    likelihoods, even = shares ** (2 / 3), shares.shape[0] / shares.shape[1]
    counts = torch.ones_like(shares[0])
    for _ in range(20):
        sizes = counts + even / 4
        counts = sizes * (likelihoods.T @ (likelihoods @ sizes).reciprocal())
    return counts


def credible_sizes(counts: Tensor, outlying: float = math.inf) -> Tensor:
    """Return shares that are equal unless the counts differ by more than chance explains.

    That is judged for all counts together, and for each that lies ``outlying`` from the median.
    """
    logs = (counts + counts.mean() / 4).clamp(min=1e-20).log()
    by_chance = (_CHANCE_VARIANCE / logs.var(correction=0)).clamp(max=1) ** 2
    offsets = logs - logs.median()
    by_chance = by_chance.minimum((outlying / offsets) ** 2)
    return ((1 - by_chance) * offsets).softmax(dim=0)


def certainty(chances: Tensor) -> Tensor:
    """Return 1 − H / log C for each row: 1 if it is one-hot, and 0 if it is even."""
    if chances.shape[1] < 2:
        return chances.new_zeros(len(chances))
    return (1 - torch.special.entr(chances).sum(dim=1) / math.log(chances.shape[1])).clamp(min=0)

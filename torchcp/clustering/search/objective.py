"""The number that judges starts and moves, and that ``objective_`` publishes.

    J(z) = 2 · mean over points of log p(x, z) / p(x) + Σ over pairs of log P(link | z, other pairs)

The first term is the likelihood of round Gaussian clusters, against that of a single one. It enters
as a mean, since real clusters are no Gaussians: it decides alone where there are no pairs, and a
few pairs outweigh it. In the second, each pair is predicted without its own word. One
cluster would predict all must-links, so those that no cannot-links offset count against chance.
"""

import math

from torch import Tensor

from torchcp.clustering.partition import compact, group_means, share_together
from torchcp.clustering.search.belief_propagation import likelihood
from torchcp.linalg.tensors import squared_lengths

# Real features vary together, and tell about as much as this many independent ones.
WIDTH = 24
# Low enough for three must-links to join two groups that the features set far apart.
FEATURES_WORTH = 2.0
# No pair is taken as certain: one that goes against all else costs log 0.01.
_LEAST_FLIP_RATE = 0.01
# A cannot-link offsets so many must-links.
_OFFSET = 10


def objective(
    points: Tensor, labels: Tensor, held_out: Tensor, links: Tensor, flip_rate: float
) -> float:
    """Return J.

    Args:
        points: The points.
        labels: Their clusters.
        held_out: For each pair, the probability of being together had it not been given.
        links: Positive for a must-link, and negative for a cannot-link.
        flip_rate: The share of wrong pairs.
    """
    flip, musts = max(flip_rate, _LEAST_FLIP_RATE), int((links > 0).sum())
    of_pairs = likelihood(held_out, links, flip).log().sum().item()
    if (surplus := musts - _OFFSET * (len(links) - musts)) > 0:
        by_chance = likelihood(share_together(labels), links.new_ones(()), flip)
        of_pairs -= surplus * by_chance.log().item()
    return FEATURES_WORTH * log_likelihood(points, labels) + of_pairs


def log_likelihood(points: Tensor, labels: Tensor, width: int = WIDTH) -> float:
    """Return the first term's mean: 0 for one cluster, and below 0 for any that cut up noise.

    The centres are integrated out, so each but the first pays for its own place. ``width`` is
    the most features that are taken as independent.
    """
    centres, sizes = group_means(points, labels := compact(labels))
    size, count, sizes = len(points), len(sizes), sizes.double()
    if count == 1:
        return 0.0
    # Sums of squares: one pass over the points, where variances would take several slow ones.
    lengths, total = squared_lengths(centres).double(), squared_lengths(points).double().sum()
    middle = (sizes.to(centres) @ centres).double().square().sum() / size
    overall = ((total - middle) / (size - 1)).clamp(min=1e-12)
    within = (total - sizes @ lengths).clamp(min=0)
    noise = (within / (size - count)).clamp(1e-4 * overall, overall) if size > count else overall
    # The centres are drawn from one Gaussian, whose variance is so many times a cluster's.
    scatter = (lengths.sum() - count * centres.mean(dim=0).square().sum()) / (count - 1)
    spread = scatter / noise - sizes.reciprocal().mean()
    variances = 1 + sizes * spread.clamp(min=0)
    weights = (sizes / variances).to(centres)
    between = weights @ (centres - weights @ centres / weights.sum()).square().sum(dim=1)
    price = variances.log().sum() + (weights.sum() / size).log() + (within + between) / noise
    fit = min(points.shape[1], width) / 2 * ((size - 1) * (1 + (overall / noise).log()) - price)
    # Any numbering of the clusters is the same partition.
    prior = sizes @ (sizes / size).log() + math.lgamma(count + 1)
    return (fit + prior).item() / size

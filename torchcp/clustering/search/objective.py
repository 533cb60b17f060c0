"""The one number that judges every start, count and move, and that ``objective_`` publishes.

    J(z) = 2 · mean over points of log p(x, z) / p(x) + Σ over pairs of log P(link | z, other pairs)

The first term is the likelihood of round Gaussian clusters, against that of a single one. It enters
as a mean, since real clusters are no Gaussians: it decides alone where there are no pairs, and a
few pairs outweigh it. In the second, each pair is predicted without its own word.
"""

import math

import torch
from torch import Tensor

from torchcp.clustering.partition import all_distances, group_means
from torchcp.clustering.search.belief_propagation import likelihood

# Real features vary together, and tell about as much as this many independent ones.
_WIDTH = 20
# Low enough for three must-links to join two groups that the features set far apart.
_FEATURES_WORTH = 2.0
# No pair is taken as certain: one that goes against all else costs log 0.01.
_LEAST_FLIP_RATE = 0.01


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
    of_pairs = likelihood(held_out, links, max(flip_rate, _LEAST_FLIP_RATE)).log().sum().item()
    return _FEATURES_WORTH * log_likelihood(points, labels) + of_pairs


def log_likelihood(points: Tensor, labels: Tensor) -> float:
    """Return the first term's mean: 0 for one cluster, and below 0 for any that cut up noise.

    The centres are integrated out, so each but the first pays for its own place.
    """
    centres, sizes = group_means(points, labels)
    ratio = variance_ratio(total := total_scatter(points), centres, sizes)
    centres, sizes = centres[sizes > 0], sizes[sizes > 0].double()
    # The centres are drawn from one Gaussian, which is so many times as wide as a cluster.
    spread = total_scatter(centres) / max(len(sizes) - 1, 1) * ratio * (len(points) - 1) / total
    variances = 1 + sizes * (spread - sizes.reciprocal().mean()).clamp(min=0)
    price = variances.log().sum() + ((sizes / variances).sum() / len(points)).log()
    fit = min(points.shape[1], _WIDTH) / 2 * (len(points) * ratio.log() - price)
    prior = sizes @ (sizes / len(points)).log() + math.lgamma(len(sizes) + 1)
    return (fit + prior).item() / len(points)


def merge_gains(total: Tensor, centres: Tensor, sizes: Tensor) -> Tensor:
    """Return what each merge of two clusters adds to the summed :func:`log_likelihood`."""
    ratio, both = variance_ratio(total, centres, sizes).float(), sizes[:, None] + sizes
    half_width, noise = min(centres.shape[1], _WIDTH) / 2, total.float() / (sizes.sum() - 1) / ratio

    def price(sizes: Tensor) -> Tensor:
        return half_width * (sizes * (ratio - 1)).log1p() - sizes * sizes.log()

    ward = all_distances(centres, centres).mul_(sizes[:, None] * sizes / both)
    return price(sizes)[:, None] + price(sizes) - price(both) + half_width * (1 - ward / noise)


def total_scatter(points: Tensor) -> Tensor:
    """Return the sum of squared distances to the mean."""
    return (points - points.mean(dim=0)).square_().sum(dtype=torch.float64).clamp(min=1e-12)


def variance_ratio(total: Tensor, centres: Tensor, sizes: Tensor) -> Tensor:
    """Return the variance of all points over that within clusters, from 1 to 10,000."""
    count, free = sizes.sum(), sizes.sum() - (sizes > 0).sum()
    between = (centres - sizes @ centres / count).square().sum(dim=1).double() @ sizes.double()
    ratio = total / (count - 1) / ((total - between).clamp(min=0) / free)
    return ratio.where(free > 0, 1).clamp(1, 1e4)

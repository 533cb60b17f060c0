"""From a few labels to every point's chance of each class."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.clustering.graph.coarse import CoarseGraph
from torchcp.clustering.graph.geometry import Geometry
from torchcp.clustering.graph.whitening import measured, within_metric
from torchcp.clustering.partition import Partition, all_distances, group_means, group_sums
from torchcp.clustering.search.mixture import EFFECTIVE_WIDTH, Mixture
from torchcp.graph import Graph
from torchcp.graph.graph import inverse_sqrt_degree
from torchcp.propagation.seeds import propagate_seeds

# A label has to reach its whole class, and a pair only its surroundings: 1 − α is so much smaller.
_REACH = 4.0
# Propagation is surer than it is right, and would feed its own estimate of the sizes.
_HEAT = 1.5
# How much the logarithms of estimated sizes vary when the classes are of one size.
_CHANCE_VARIANCE = 0.3
_FARTHEST = 0.999


def spread_labels(geometry: Geometry, classes: Tensor, alpha: float) -> Tensor:
    """Return ``[points, classes]`` chances, from PY and from the centres that it leads to.

    Args:
        geometry: The points and their graph.
        classes: Each point's class, or -1.
        alpha: How far pairs spread.
    """
    seeds = (classes[:, None] == classes[classes >= 0].unique()).to(geometry.points)
    spread = propagate_seeds(geometry.adjusted, seeds, 1 - (1 - alpha) / _REACH, tol=1e-3)
    beliefs = votes = _with_sizes(normalize(spread.clamp_(min=0), p=1, dim=0))
    for _ in range(0 if geometry.space is None else 4):  # Eigenvectors repeat what PY has said.
        labels = beliefs.argmax(dim=1).where(classes < 0, classes)
        metric = within_metric(geometry.points, labels)
        points = measured(geometry.points, metric, on_sphere=geometry.on_sphere)
        mixture = Mixture.fit(points, Partition.of(labels), min(points.shape[1], EFFECTIVE_WIDTH))
        beliefs = balanced(mixture.logits(points, labels)[0].add_(votes))
    return beliefs.softmax(dim=1)


def spread_far(geometry: Geometry, coarse: CoarseGraph, classes: Tensor) -> Tensor:
    """Return ``[points, classes]`` scores: PY on the coarse graph, with equal mass for each class.

    The fewer the labels, the farther they spread: 1 − α is half the share of nodes that have one.
    """
    coarse, known = coarse.split_by(classes + 1), classes >= 0
    edges = coarse.edges.where(coarse.edges.row != coarse.edges.col)
    seeds = normalize(
        (classes[known, None] == classes[known].unique()).to(edges.values), p=1, dim=0
    )
    scale = inverse_sqrt_degree(edges.row_sums())[:, None]
    seeds = group_sums(seeds, coarse.node[known], len(coarse)) * scale.where(scale > 0, 1)
    alpha = min(1 - len(coarse.node[known].unique()) / len(coarse) / 2, _FARTHEST)
    scores = propagate_seeds(Graph(edges), seeds, alpha, tol=1e-3)[coarse.node]
    # A component without a label goes to the nearest class.
    reached, points = scores.any(dim=1), geometry.points
    centres, _ = group_means(points[reached], scores[reached].argmax(dim=1), scores.shape[1])
    return scores.where(reached[:, None], -all_distances(points, centres))


def _with_sizes(spread: Tensor) -> Tensor:
    """Return log-odds from columns that sum to 1, which would say that all classes are of one size.

    The sizes are estimated by EM, as for a shift of priors (Saerens, Latinne and Decaestecker,
    2002), with a quarter of an even share added to each.
    """
    # The floor leaves every class open to a point that no label reaches.
    chances = normalize(spread, p=1).add_(1e-4).pow_(1 / _HEAT)
    sizes, even = torch.ones_like(chances[0]), chances.shape[0] / chances.shape[1]
    for _ in range(20):
        sizes = sizes * (chances.T @ (chances @ sizes).reciprocal()) + even / 4
    prior = _credible(sizes.log())
    return chances.log_().add_(prior).mul_(_HEAT).add_(prior)


def balanced(logits: Tensor) -> Tensor:
    """Even out the classes' shares of the items in place, as far as chance would explain them."""

    def log_shares() -> Tensor:
        return ((logits.softmax(dim=1).sum(dim=0) + 0.1) / len(logits)).log()

    wanted = _credible(log_shares())
    for _ in range(3):
        logits += wanted - log_shares()
    return logits


def _credible(logs: Tensor) -> Tensor:
    """Draw log-shares together. The more they vary, the more they tell of truly unequal classes."""
    by_chance = (_CHANCE_VARIANCE / logs.var(correction=0)).clamp(max=1) ** 2
    return ((1 - by_chance) * logs).log_softmax(dim=0)

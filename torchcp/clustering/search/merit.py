"""The judge of starts on curves and sheets, where round Gaussians cannot like the true clusters.

    merit = J + w · (2 · Σ log P(label) / classes − 3 · log(Ncut + 0.4 / N) − 0.75 · chained)

P(label) is the chance that a labelled point's features and neighbours give its class. ``chained``
is 1 if some cluster has several parts, which can thin any cut a little. J grows with the number of
features, so w is the root of half of that.
"""

import math

from torch import Tensor

from torchcp.clustering.partition import compact
from torchcp.clustering.search.local_search import Solution
from torchcp.clustering.search.objective import LEAST_FLIP_RATE, WIDTH
from torchcp.linalg.matrix import SparseMatrix

_LABELS_WORTH, _CUT_WORTH, _CHAIN_PRICE = 2.0, 3.0, 0.75
# No cut counts as thinner than this share of one point's edges.
_THINNEST_CUT = 0.4


def merit(solution: Solution) -> float:
    """Return the objective, with the cut and the labels weighed in."""
    (size, width), partition = solution.search.geometry.points.shape, solution.partition
    beside = _LABELS_WORTH * _log_likelihood_of_labels(solution)
    beside -= _CUT_WORTH * math.log(cut_of(solution) + _THINNEST_CUT / size)
    beside -= _CHAIN_PRICE * (len(partition.owner) > partition.n_clusters)
    return solution.objective + math.sqrt(min(width, WIDTH) / 2) * beside


def cut_of(solution: Solution) -> float:
    """Return the normalised cut of the graph before any pairs, which J has counted."""
    return normalized_cut(solution.search.geometry.graph.entries, solution.labels)


def normalized_cut(edges: SparseMatrix, labels: Tensor) -> float:
    """Return the share of a cluster's edge weight that leaves it, as a mean over the clusters."""
    labels = compact(labels)
    own, count = labels.index_select(0, edges.row), int(labels.max()) + 1
    leaving = edges.values * (own != labels.index_select(0, edges.col))
    cut, volume = (x.new_zeros(count).index_add_(0, own, x) for x in (leaving, edges.values))
    return (cut / volume.clamp(min=1e-30)).mean().item()


def _log_likelihood_of_labels(solution: Solution) -> float:
    """Return its mean over the classes."""
    if (classes := solution.search.classes) is None:
        return 0.0
    odds, pinned = solution.odds, solution.pinned
    chances = (odds.logs.exp() * (odds.clusters == pinned[:, None])).sum(dim=1)[pinned >= 0]
    return ((chances + LEAST_FLIP_RATE).log().sum() / (classes.max() + 1)).item()

"""The judge of starts on curves and sheets, where round Gaussians cannot like the true clusters.

    merit = J + w · (2 · Σ log P(label) / classes − 3 · log(Ncut + 0.4 / N) − 0.75 · chained)

P(label) is the chance that a labelled point's features and neighbours give its class. ``chained``
is 1 if some cluster has several parts, which can thin any cut a little. J grows with the number of
features, so w is a seventh of that, and at least 1.

J's term for the pairs differs in three ways. It may take a flip rate that suits the clusters
better, as distance says little about wrong pairs here. It is scaled by (1 − 2ε)² for the search's
flip rate ε. And it is not set against chance, since the cut guards against one large cluster.
"""

import math

from torch import Tensor

from torchcp.clustering.partition import compact
from torchcp.clustering.search.belief_propagation import likelihood
from torchcp.clustering.search.local_search import Solution
from torchcp.clustering.search.objective import FEATURES_WORTH, WIDTH, log_likelihood
from torchcp.clustering.supervision.evidence import violated
from torchcp.linalg.matrix import SparseMatrix

_LABELS_WORTH, _CUT_WORTH, _CHAIN_PRICE = 2.0, 3.0, 0.75
# No cut counts as thinner than this share of one point's edges.
_THINNEST_CUT = 0.4
# Other flip rates than the search's have to gain so much, which a few pairs cannot.
_FLIP_RATES, _DOUBT_PRICE = (0.04, 0.1, 0.2), 10.0
# A label or pair that goes against all else costs the logarithm of this.
_LEAST_CHANCE = 0.01
_FEW_FEATURES = 7


def merit(solution: Solution) -> float:
    """Return the objective, with the cut and the labels weighed in."""
    points, partition = solution.search.geometry.points, solution.partition
    of_features = FEATURES_WORTH * log_likelihood(points, solution.labels)
    beside = _LABELS_WORTH * _log_likelihood_of_labels(solution)
    beside -= _CUT_WORTH * math.log(cut_of(solution) + _THINNEST_CUT / len(points))
    beside -= _CHAIN_PRICE * (len(partition.owner) > partition.n_clusters)
    weight = max(min(points.shape[1], WIDTH) / _FEW_FEATURES, 1)
    return of_features + _log_likelihood_of_pairs(solution) + weight * beside


def is_settled(solution: Solution) -> bool:
    """Tell whether the clusters all but part the graph, and the pairs agree with them."""
    search, count = solution.search, solution.partition.n_clusters
    if count < (search.count or 2) or violated(search.pairs, solution.labels).any():
        return False
    return cut_of(solution) < _THINNEST_CUT / len(search.geometry) / 10


def cut_of(solution: Solution) -> float:
    """Return the normalised cut of the graph before any pairs, which J has counted.

    A cluster weighs at least as much as an average point. Otherwise a cluster of one point would
    have a cut of 1, however far out it lies.
    """
    edges = solution.search.geometry.graph.entries
    return normalized_cut(edges, solution.labels, edges.values.sum().item() / edges.shape[0])


def normalized_cut(edges: SparseMatrix, labels: Tensor, least_volume: float = 0.0) -> float:
    """Return the share of a cluster's edge weight that leaves it, as a mean over the clusters."""
    labels = compact(labels)
    own, count = labels.index_select(0, edges.row), int(labels.max()) + 1
    leaving = edges.values * (own != labels.index_select(0, edges.col))
    cut, volume = (x.new_zeros(count).index_add_(0, own, x) for x in (leaving, edges.values))
    return (cut / volume.clamp(min=least_volume + 1e-30)).mean().item()


def _log_likelihood_of_labels(solution: Solution) -> float:
    """Return its mean over the classes."""
    if (classes := solution.search.classes) is None:
        return 0.0
    odds, pinned = solution.odds, solution.pinned
    chances = (odds.logs.exp() * (odds.clusters == pinned[:, None])).sum(dim=1)[pinned >= 0]
    return ((chances + _LEAST_CHANCE).log().sum() / (classes.max() + 1)).item()


def _log_likelihood_of_pairs(solution: Solution) -> float:
    held_out, links = solution.beliefs.held_out, solution.search.pairs.values
    rates = held_out.new_tensor([max(solution.search.flip_rate, _LEAST_CHANCE), *_FLIP_RATES])
    own, *others = likelihood(held_out, links, rates[:, None]).log().sum(dim=1).tolist()
    # The more pairs are wrong, the more of any difference is a fit to those.
    return max(own, max(others) - _DOUBT_PRICE) * (1 - 2 * solution.search.flip_rate) ** 2

"""Every method as a function from a problem, its pairs and a seed to clusters."""

import random
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.cluster import HDBSCAN, AgglomerativeClustering, KMeans
from sklearn.metrics import pairwise_distances_argmin
from sklearn.neighbors import kneighbors_graph
from spectralcluster import ConstraintName, ConstraintOptions, LaplacianType, SpectralClusterer
from torch import Tensor

from torchcp import ConstrainedSpectralClustering, Constraints
from training.accuracy.baselines import clustering as baselines
from training.accuracy.clustering.problems import Pairs, Problem

Method = Callable[[Problem, Pairs, int], np.ndarray | Tensor]
AS_PRINTED = {"gain": 1, "trust": False, "refine": False}


def fit(problem: Problem, pairs: Pairs, seed: int, **options: Any) -> ConstrainedSpectralClustering:
    options = {"n_clusters": problem.n_clusters, "random_state": seed, **options}
    model = ConstrainedSpectralClustering(**options)
    return model.fit(problem.features, must_link=pairs[0], cannot_link=pairs[1])


def estimator(**options: Any) -> Method:
    return lambda problem, pairs, seed: fit(problem, pairs, seed, **options).labels_


def constraints(problem: Problem, pairs: Pairs) -> Constraints:
    return Constraints.from_pairs(*pairs, size=len(problem.labels))


def kmeans(problem: Problem, _: Pairs, seed: int) -> np.ndarray:
    return KMeans(problem.n_clusters, n_init=3, random_state=seed).fit_predict(problem.features)


def average_linkage(problem: Problem, *_: Any) -> np.ndarray:
    metric = "cosine" if problem.unit_length else "euclidean"
    model = AgglomerativeClustering(problem.n_clusters, metric=metric, linkage="average")
    return model.fit_predict(problem.features)


def hdbscan(problem: Problem, *_: Any) -> np.ndarray:
    return _placing_noise(problem.features)


def _placing_noise(points: np.ndarray, **options: int) -> np.ndarray:
    """What HDBSCAN calls noise joins the nearest item that has a cluster."""
    labels = HDBSCAN(algorithm="brute", copy=True, **options).fit_predict(points)
    if not (placed := labels >= 0).any():
        return labels
    return labels[placed][pairwise_distances_argmin(points, points[placed])]


def leiden(problem: Problem, _: Pairs, seed: int) -> np.ndarray:
    """Modularity on the graph of 15 neighbours, at resolution 1. It needs ``igraph``."""
    import igraph

    igraph.set_random_number_generator(random.Random(seed))
    edges = np.transpose(kneighbors_graph(problem.features, 15).nonzero())
    graph = igraph.Graph(len(problem.labels), edges.tolist()).simplify()
    return np.array(graph.community_leiden("modularity", n_iterations=-1).membership)


def umap_hdbscan(problem: Problem, _: Pairs, seed: int) -> np.ndarray:
    """BERTopic's settings for both steps. It needs ``umap-learn``."""
    from umap import UMAP

    reducer = UMAP(15, 5, metric="cosine", min_dist=0, random_state=seed, n_jobs=1)
    return _placing_noise(reducer.fit_transform(problem.features), min_cluster_size=10)


def pckmeans(problem: Problem, pairs: Pairs, seed: int) -> np.ndarray:
    # A violation is weighed against squared distances, which are small between unit vectors.
    penalty, state = 0.1 if problem.unit_length else 1.0, np.random.RandomState(seed)
    must, cannot = (np.asarray(kind, int).reshape(-1, 2) for kind in pairs)
    return baselines.pckmeans(problem.features, must, cannot, problem.n_clusters, penalty, state)


def spectralcluster(problem: Problem, pairs: Pairs, _: int) -> np.ndarray:
    """The peer's own E²CP, on the shared graph, where it does better than on its own affinity."""
    clusterer = SpectralClusterer(
        min_clusters=problem.n_clusters,
        max_clusters=problem.n_clusters,
        laplacian_type=LaplacianType.GraphCut,
        row_wise_renorm=True,
        constraint_options=ConstraintOptions(ConstraintName.ConstraintPropagation, True),
        affinity_function=lambda _: problem.graph.to_dense().numpy(),
    )
    return clusterer.predict(problem.features, constraints(problem, pairs).to_dense().numpy())


METHODS: dict[str, Method] = {
    "torchcp": estimator(),
    "torchcp, count open": estimator(n_clusters=None),
    "torchcp, enforced": estimator(enforce=True),
    "torchcp, as printed": estimator(**AS_PRINTED),
    "k-means": kmeans,
    "Average linkage": average_linkage,
    "HDBSCAN": hdbscan,
    "PCKMeans": pckmeans,
}

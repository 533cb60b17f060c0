"""What a user would run instead, on the scoreboard's sets and labels, with the count given."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.semi_supervised import LabelSpreading

from training.accuracy.clustering.problems import Problem, load
from training.accuracy.clustering.results import measure
from training.accuracy.clustering.scoreboard.cells import GROUPS
from training.common.tables import print_table

NEIGHBORS = 10


def kmeans(problem: Problem, seed: int) -> np.ndarray:
    return KMeans(problem.n_clusters, n_init=10, random_state=seed).fit_predict(problem.features)


def spectral(problem: Problem, seed: int) -> np.ndarray:
    options = {"affinity": "nearest_neighbors", "n_neighbors": NEIGHBORS, "random_state": seed}
    return SpectralClustering(problem.n_clusters, **options).fit_predict(problem.features)


def spreading(problem: Problem, seed: int, each: int, alpha: float) -> np.ndarray:
    """Each α is the best of 0.2, 0.9 and 0.99 on the shapes."""
    model = LabelSpreading("knn", n_neighbors=NEIGHBORS, alpha=alpha, max_iter=1000)
    return model.fit(problem.features, problem.few_labels(each, seed)).transduction_


PEERS: dict[str, Callable[[Problem, int], np.ndarray]] = {
    "k-means": kmeans,
    "Spectral clustering": spectral,
    "LabelSpreading, 1 label": partial(spreading, each=1, alpha=0.99),
    "LabelSpreading, 3 labels": partial(spreading, each=3, alpha=0.9),
}


def print_peers(groups: Sequence[str], draws: int) -> None:
    def ari(name: str, data: str) -> float:
        def run(seed: int) -> float:
            return load(data).ari(PEERS[name](load(data), seed))

        return np.mean(measure(name, (data, "scoreboard"), run, draws))

    def row(name: str) -> list[float]:
        return [np.mean([ari(name, data) for data in GROUPS[group]()]) for group in groups]

    print_table(["Peer", *groups], ([name, *row(name)] for name in PEERS))

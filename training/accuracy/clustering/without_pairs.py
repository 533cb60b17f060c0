"""Eleven collections without pairs: accuracy from a few labels, copies, and the peers.

    python -m training.accuracy.clustering.without_pairs [--tables labels copies peers]

The peers need ``pip install igraph umap-learn``.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression

from torchcp import ConstrainedSpectralClustering, Graph, knn_graph
from torchcp.propagation.seeds import propagate_seeds
from training.accuracy.clustering.methods import leiden, umap_hdbscan
from training.accuracy.clustering.problems import COLLECTIONS, MORE, Problem, load
from training.accuracy.clustering.results import mean, measure
from training.common.tables import print_chosen, print_table

SETS = (*COLLECTIONS, *MORE)
LABELLED = ("Scene", "BANKING77", "Isolet", *list(MORE)[1:])
Classifier = Callable[[np.ndarray, np.ndarray, int], np.ndarray]


def table(rows: dict[str, Callable[[str], float]], sets: tuple[str, ...] = SETS) -> None:
    figures = {name: [figure(data) for data in sets] for name, figure in rows.items()}
    print_table(["", *sets, "Mean"], ([name, *x, np.mean(x)] for name, x in figures.items()))


def peers() -> None:
    of = partial(mean, pairs="none", seeds=1)
    rivals = {"Leiden": leiden, "UMAP and HDBSCAN": umap_hdbscan, "k-means": None}
    table({name: partial(of, name, method=method) for name, method in rivals.items()})


def estimator(x: np.ndarray, labels: np.ndarray, seed: int) -> np.ndarray:
    model = ConstrainedSpectralClustering(labels.max() + 1, random_state=seed)
    model.fit(x, partial_labels=labels)
    return np.array(model.cluster_names_)[model.labels_]


def regression(x: np.ndarray, labels: np.ndarray, _: int) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # One label a class looks like regression to it.
        return LogisticRegression(C=100).fit(x[labels >= 0], labels[labels >= 0]).predict(x)


def propagation(x: np.ndarray, labels: np.ndarray, seed: int, *, own: bool) -> np.ndarray:
    """PY at α = 0.85 with columns that sum to 1, on a cosine graph or on the estimator's."""
    graph: Graph = knn_graph(x, 14, center=True)
    if own:
        model = ConstrainedSpectralClustering(labels.max() + 1, random_state=seed)
        graph = model.fit(x, partial_labels=labels).graph_
    seeds = torch.tensor(labels[:, None] == np.arange(labels.max() + 1)).float()
    spread = propagate_seeds(graph, seeds, 0.85, tol=1e-3)
    return (spread / spread.sum(dim=0)).argmax(dim=1).numpy()


def accuracy(classify: Classifier, problem: Problem, each: int, seed: int) -> float:
    """Label ``each`` items of every class, but never all of it, and score the others."""
    truth, labels = (
        np.unique(problem.labels, return_inverse=True)[1],
        problem.few_labels(each, seed),
    )
    return float((classify(problem.features, labels, seed) == truth)[labels < 0].mean())


def labels() -> None:
    methods = {
        "torchcp": estimator,
        "Logistic regression": regression,
        "Plain propagation": partial(propagation, own=False),
        "torchcp's graph, plain propagation": partial(propagation, own=True),
    }

    def figure(name: str, each: int, data: str) -> float:
        run = partial(accuracy, methods[name], load(data), each)
        return np.mean(measure(name, (data, f"{each} labels"), run))

    table({f"{n}: {x}": partial(figure, x, n) for n in (1, 4) for x in methods}, LABELLED)


def with_copies(problem: Problem, kind: str, seed: int) -> float:
    """Return the ARI of the original items, with the count open."""
    size, random = len(problem.labels), np.random.default_rng(seed)
    rows = random.permutation(size)[: size // 5]
    if kind == "Zipf":
        rows = np.arange(size).repeat(random.zipf(2, size).clip(max=1000) - 1)
    model = ConstrainedSpectralClustering(None, random_state=seed)
    return problem.ari(model.fit(problem.features[np.r_[:size, rows]]).labels_[:size])


def copies() -> None:
    def figure(kind: str, data: str) -> float:
        return np.mean(measure("torchcp", (data, kind), partial(with_copies, load(data), kind)))

    table({kind: partial(figure, kind) for kind in ("A fifth twice", "Zipf")})


TABLES = {"labels": labels, "copies": copies, "peers": peers}


if __name__ == "__main__":
    print_chosen(TABLES, __doc__)

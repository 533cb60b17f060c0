"""Finding wrong labels: the average precision of ``label_issues`` and its peers, and its cost.

    python -m training.accuracy.clustering.wrong_labels [--tables tuned check scale]

cleanlab needs ``pip install cleanlab``.
"""

import resource
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score
from sklearn.neighbors import NearestNeighbors

from torchcp import label_issues
from torchcp.clustering.graph.geometry import NEIGHBORS, Geometry
from torchcp.clustering.label_issues import cross_validated
from torchcp.runtime.randomness import make_generator
from training.accuracy.clustering.problems import load
from training.accuracy.clustering.results import measure
from training.common.tables import print_chosen, print_table
from training.common.timing import timed

TUNED = ("Scene", "BANKING77", "Caltech-101", "Pets", "DTD", "Flowers")
CHECK = ("CLINC150", "HWU64", "Tweets", "StackOverflow", "UCF101")
WRONG, FOLDS = 0.15, 5

Draw = tuple[str, int | None, int]


@cache
def noisy(data: str, each: int | None, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return ``each`` or all labels of a class, and which went to one of its three nearest."""
    problem, random = load(data), np.random.default_rng(seed)
    truth = np.unique(problem.labels, return_inverse=True)[1]
    labels = problem.few_labels(each, seed) if each else truth.copy()
    centres = [problem.features[truth == label].mean(axis=0) for label in range(truth.max() + 1)]
    nearest = NearestNeighbors(n_neighbors=3, metric="cosine").fit(centres).kneighbors()[1]
    rows = random.permutation(np.flatnonzero(labels >= 0))
    rows = rows[: round(WRONG * len(rows))]
    labels[rows] = nearest[truth[rows], random.integers(3, size=len(rows))]
    return labels, (labels != truth)[labels >= 0]


@cache
def regression(*draw: *Draw) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels, and their stratified five-fold probabilities."""
    labels = noisy(*draw)[0]
    x, y = load(draw[0]).features[labels >= 0], labels[labels >= 0]
    fold = y.argsort(kind="stable").argsort() % FOLDS
    chances = np.zeros((len(y), load(draw[0]).n_clusters))
    for held_out in (fold == each for each in range(FOLDS)):
        with warnings.catch_warnings(action="ignore"):  # Of so many classes for so few items.
            model = LogisticRegression(C=10).fit(x[~held_out], y[~held_out])
        chances[np.ix_(held_out, model.classes_)] = model.predict_proba(x[held_out])
    return y, chances


def by_margin(*draw: *Draw) -> np.ndarray:
    y, chances = regression(*draw)
    is_own = y[:, None] == np.arange(chances.shape[1])
    return (chances * ~is_own).max(axis=1) / (chances[is_own] + 1e-9)


def by_cleanlab(*draw: *Draw, method: str) -> np.ndarray:
    from cleanlab.rank import get_label_quality_scores

    return -get_label_quality_scores(*regression(*draw), method=method)


def by_torchcp(*draw: *Draw) -> np.ndarray:
    labels = noisy(*draw)[0]
    return label_issues(load(draw[0]).features, labels).scores[labels >= 0]


METHODS: dict[str, Callable[..., np.ndarray]] = {
    "torchcp": by_torchcp,
    "Logistic regression": by_margin,
    "cleanlab, its default score": partial(by_cleanlab, method="self_confidence"),
    "cleanlab, by margin": partial(by_cleanlab, method="normalized_margin"),
}


def precision(sets: Sequence[str]) -> None:
    def figure(name: str, data: str, each: int | None) -> float:
        def run(seed: int) -> float:
            wrong = noisy(data, each, seed)[1]
            return average_precision_score(wrong, METHODS[name](data, each, seed))

        return np.mean(measure(name, (data, f"{each} labels, some wrong"), run))

    def row(name: str) -> list[float]:
        return [np.mean([figure(name, data, each) for data in sets]) for each in (4, 8, None)]

    print_table(["Labels a class", "4", "8", "All"], ([name, *row(name)] for name in METHODS))


def scale() -> None:
    """100 Gaussian classes in 128 features."""

    def row(size: int) -> list[str | float]:
        generator, labels = make_generator(0), torch.arange(size) % 100
        x = torch.randn(100, 128, generator=generator)[labels]
        x += 2 * torch.randn(x.shape, generator=generator)
        build = partial(Geometry.of_features, x, NEIGHBORS, "cosine", "exact", generator)
        graph_seconds, geometry = timed(build, cpu=True)
        seconds = [
            np.median([timed(partial(cross_validated, geometry, y), cpu=True)[0] for _ in range(3)])
            for y in (labels.where(torch.arange(size) < 800, -1), labels)
        ]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        return [f"{size:,}", graph_seconds, *seconds, peak]

    header = ["Items", "Graph, CPU s", "Then 8 labels a class", "Or all", "Peak of the process, GB"]
    print_table(header, map(row, (10_000, 100_000)))


TABLES = {"scale": scale, "tuned": partial(precision, TUNED), "check": partial(precision, CHECK)}


if __name__ == "__main__":
    print_chosen(TABLES, __doc__)

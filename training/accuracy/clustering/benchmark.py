"""The estimator's defaults on real collections, on the PCCC benchmark, and on untuned-for sets.

python -m training.accuracy.clustering.benchmark [--tables collections pccc held-out]
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from sklearn.metrics import adjusted_rand_score, roc_auc_score
from sklearn.model_selection import train_test_split

from training.accuracy.clustering.methods import fit
from training.accuracy.clustering.problems import EMBEDDED, MFEAT, Problem, load, small_sets
from training.accuracy.clustering.results import PAIRS, PERCENTS, mean, measure
from training.common.tables import print_chosen, print_table

# Baumann and Hochbaum's ARI on Letter at 5%.
PUBLISHED_LETTER = 0.730
WITHOUT_PAIRS = ("k-means", "Average linkage", "HDBSCAN")
ROWS = {
    "none": ("torchcp, count open", "torchcp", *WITHOUT_PAIRS),
    "near": ("torchcp", "torchcp, count open", "torchcp, enforced", "PCKMeans"),
    "random": ("torchcp", "PCKMeans"),
    "wrong": ("torchcp", "PCKMeans"),
}

Row = list[str | float]


def ari(name: str, data: str, pairs: str) -> float:
    if name in ("Average linkage", "HDBSCAN"):  # They draw nothing at random.
        return mean(name, data, "none", seeds=1)
    return mean(name, data, "none" if name in WITHOUT_PAIRS else pairs)


def trust_auc(problem: Problem, seed: int) -> float:
    """Return how well ``trust_`` tells the right pairs from the wrong ones."""
    model = fit(problem, PAIRS["wrong"](problem, seed=seed), seed)
    right = np.equal(*problem.labels[model.pairs_.T]) == (model.links_ > 0)
    return roc_auc_score(right, model.trust_)


def unseen_ari(problem: Problem, seed: int) -> float:
    """Fit three quarters of the items with near pairs, and score ``predict`` on the rest."""
    shown, hidden, labels, truth = train_test_split(
        problem.features, problem.labels, test_size=0.25, random_state=seed
    )
    fitted = Problem(shown, labels)
    return adjusted_rand_score(truth, fit(fitted, fitted.near(seed), seed).predict(hidden))


def ari_table(sets: Sequence[str]) -> None:
    rows = (
        [pairs, name, *(ari(name, data, pairs) for data in sets)]
        for pairs, names in ROWS.items()
        for name in names
    )
    print_table(["Pairs", "Method", *sets], rows)


def details(sets: Sequence[str]) -> Iterator[Row]:
    yield ["True count", *(str(load(data).n_clusters) for data in sets)]
    for pairs in ("none", "near"):
        counts = (mean("torchcp, count open", data, pairs, "clusters") for data in sets)
        yield [f"Count found, pairs: {pairs}", *(f"{count:.0f}" for count in counts)]
    for name in ("torchcp", "torchcp, enforced", "PCKMeans"):
        yield [f"Near pairs held: {name}", *(f"{mean(name, x, 'near', 'held'):.2%}" for x in sets)]
    for title, run in (("AUC of trust_", trust_auc), ("ARI of predict", unseen_ari)):
        yield [
            title,
            *(np.mean(measure("torchcp", (x, title), partial(run, load(x)))) for x in sets),
        ]


def collections() -> None:
    ari_table(list(EMBEDDED))
    print_table(["", *EMBEDDED], details(list(EMBEDDED)))


def pccc() -> None:
    sets, shares = small_sets(), [f"{percent}%" for percent in PERCENTS]
    published = np.array([[x[f"published{p}"].item() for p in PERCENTS] for x in sets.values()])

    def table(name: str) -> np.ndarray:
        return np.array([[ari(name, data, share) for share in shares] for data in sets])

    def rows() -> Iterator[Row]:
        yield ["PCCC, as published", *published.mean(axis=0), PUBLISHED_LETTER]
        for name in ("torchcp", "PCKMeans", *WITHOUT_PAIRS):
            needs_square = name in ("Average linkage", "HDBSCAN")
            letter = "not run" if needs_square else ari(name, "Letter", "5%")
            yield [name, *table(name).mean(axis=0), letter]

    print_table(["Method", *shares, "Letter, 5%"], rows())
    leads = zip(sets, table("torchcp") - published, strict=True)
    print_table(["torchcp less PCCC", *shares], ([data, *lead] for data, lead in leads))


TABLES = {"collections": collections, "pccc": pccc, "held-out": partial(ari_table, MFEAT)}


if __name__ == "__main__":
    print_chosen(TABLES, __doc__)

"""Floors on real collections, a little under the figures of the results page."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.neighbors import NearestNeighbors

from tests.clustering.groups import linked
from torchcp import ActiveClustering, ConstrainedSpectralClustering

# ARI without pairs, with one near pair an item, and after 100 answers.
FLOORS = {
    "banking77": (0.50, 0.74, 0.55),
    "googlenews152": (0.70, 0.85, 0.77),
    "orl": (0.65, 0.72, 0.78),
    "isolet": (0.52, 0.82, 0.65),
}


@pytest.fixture(params=FLOORS)
def collection(request, real_data):
    with np.load(real_data("collections") / f"{request.param}.npz") as stored:
        return stored["features"], stored["labels"], FLOORS[request.param]


def test_useful_groups_without_pairs_and_better_ones_after_a_few_answers(collection):
    x, y, floors = collection
    learner = ActiveClustering(random_state=0).fit(x)
    assert ari(y, learner.labels_) > floors[0]
    assert ari(y, learner.run(lambda i, j: y[i] == y[j], 100).labels_) > floors[2]


def test_near_pairs_hold(collection):
    x, y, floors = collection
    near = NearestNeighbors(n_neighbors=50, metric="cosine").fit(x).kneighbors()[1]
    rows, random = np.arange(len(y)), np.random.default_rng(0)
    pairs = linked(np.c_[rows, near[rows, random.integers(50, size=len(y))]], y)
    model = ConstrainedSpectralClustering(len(set(y)), random_state=0).fit(x, **pairs)
    assert ari(y, model.labels_) > floors[1]
    assert model.violated_.mean() < 0.01


def test_wrong_pairs_do_no_harm(collection):
    x, y, _ = collection
    pairs = linked(np.random.default_rng(0).integers(len(y), size=(2400, 2)), y, flip=0.2)
    model = ConstrainedSpectralClustering(len(set(y)), random_state=0)
    assert ari(y, model.fit(x, **pairs).labels_) > ari(y, model.fit(x).labels_) - 0.03


@pytest.fixture(scope="module")
def scene(real_data):
    with np.load(real_data("embeddings") / "scene8.npz") as stored:
        return stored["dinov2_small"].astype(np.float32), stored["labels"]


def fit(count, x, **evidence):
    return ConstrainedSpectralClustering(count, random_state=0).fit(x, **evidence)


def few_labels(y, each):
    order = np.random.default_rng(0).permutation(len(y))
    rows = np.concatenate([order[y[order] == label][:each] for label in np.unique(y)])
    return np.where(np.isin(np.arange(len(y)), rows), y, -1)


def accuracy(model, y):
    return np.mean(np.array(model.cluster_names_)[model.labels_] == y)


def test_a_giant_class_stays_whole_with_and_without_labels(scene):
    scores = []
    for giant in range(8):
        kept = (scene[1] == giant) | (few_labels(scene[1], 10) >= 0)
        x, y = (each[kept] for each in scene)
        named = fit(8, x, partial_labels=few_labels(y, 3))
        scores.append([ari(y, fit(8, x).labels_), accuracy(named, y)])
    assert (np.mean(scores, axis=0) > [0.5, 0.85]).all()


# Views of one object lie on a ring, and the breeds of dogs in one lump far from those of cats.
@pytest.mark.parametrize(
    ("folder", "name", "floor"), [("collections", "coil20", 0.7), ("clip", "oxford_pets", 0.35)]
)
def test_the_count_is_not_that_of_the_coarsest_groups(real_data, folder, name, floor):
    with np.load(real_data(folder) / f"{name}.npz") as stored:
        assert ari(stored["labels"], fit(None, stored["features"]).labels_) > floor


def test_classes_without_labels_are_found_beside_those_with(real_data):
    with np.load(real_data("collections") / "banking77.npz") as stored:
        x, y = stored["features"], stored["labels"]
    labels = np.where(y % 4 > 0, few_labels(y, 10), -1)
    assert ari(y, fit(77, x, partial_labels=labels).labels_) > 0.69

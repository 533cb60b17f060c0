"""Floors on real collections, a little under the figures of the results page."""

import itertools

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import scale

from tests.clustering.groups import few_labels, linked, random_pairs
from torchcp import ActiveClustering, ConstrainedSpectralClustering

# ARI without pairs, with one near pair an item, and after 100 answers.
FLOORS = {
    "banking77": (0.50, 0.77, 0.56),
    "googlenews152": (0.73, 0.90, 0.79),
    "orl": (0.65, 0.77, 0.82),
    "isolet": (0.52, 0.88, 0.73),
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


@pytest.fixture(scope="module")
def messages(real_data):
    with np.load(real_data("collections") / "banking77.npz") as stored:
        return stored["features"].astype(np.float32), stored["labels"]


def sample(x, y, size):
    rows = np.random.default_rng(0).permutation(len(y))[:size]
    return x[rows], y[rows]


def fit(count, x, **evidence):
    return ConstrainedSpectralClustering(count, random_state=0).fit(x, **evidence)


def accuracy(model, y):
    return np.mean(np.array(model.cluster_names_)[model.labels_] == y)


def test_a_giant_class_stays_whole_with_and_without_labels(scene):
    scores = []
    for giant, seed in itertools.product(range(8), range(4)):
        kept = (scene[1] == giant) | (few_labels(scene[1], 10, seed) >= 0)
        x, y = (each[kept] for each in scene)
        named = fit(8, x, partial_labels=few_labels(y, 3))
        scores.append([ari(y, fit(8, x).labels_), accuracy(named, y)])
    assert (np.mean(scores, axis=0) > [0.57, 0.85]).all()


# Views of one object lie on a ring, and the breeds of dogs in one lump far from those of cats.
@pytest.mark.parametrize(
    ("folder", "name", "floor"), [("collections", "coil20", 0.7), ("clip", "oxford_pets", 0.35)]
)
def test_the_count_is_not_that_of_the_coarsest_groups(real_data, folder, name, floor):
    with np.load(real_data(folder) / f"{name}.npz") as stored:
        assert ari(stored["labels"], fit(None, stored["features"]).labels_) > floor


def test_classes_without_labels_are_found_beside_those_with(messages):
    x, y = messages
    labels = np.where(y % 4 > 0, few_labels(y, 10), -1)
    assert ari(y, fit(77, x, partial_labels=labels).labels_) > 0.69


def test_large_classes_are_not_counted_as_two_halves(scene):
    assert ari(scene[1], fit(None, scene[0]).labels_) > 0.6


def test_groups_smaller_than_a_neighbourhood_are_counted(messages):
    x, y = sample(*messages, 400)
    assert ari(y, fit(None, x).labels_) > 0.38


def test_near_copies_that_crowd_out_the_neighbours_change_little(messages):
    x = messages[0][messages[1] % 5 == 0]
    random = np.random.default_rng(0)
    copies = x.repeat(random.zipf(2, len(x)).clip(max=200) - 1, axis=0)
    copies += 0.1 * x.std(axis=0) * random.normal(size=copies.shape)
    assert ari(fit(None, x).labels_, fit(None, np.r_[x, copies]).labels_[: len(x)]) > 0.8


def test_one_answer_merges_no_large_clusters(scene):
    learner = ActiveClustering(random_state=0).fit(scene[0])
    first = np.unique(learner.labels_, return_index=True)[1]
    for pair in itertools.combinations(first.tolist(), 2):
        assert learner.tell([pair], [True]).n_clusters_ == len(first)
        learner.undo()


@pytest.fixture(scope="module")
def letters(real_data):
    with np.load(real_data("pccc") / "letter.npz") as stored:
        return scale(stored["features"])[:8000], stored["labels"][:8000]


@pytest.mark.parametrize("seed", range(3))
def test_a_few_large_classes_of_many_lumps_are_sorted(letters, seed):
    x, y = letters[0], letters[1] % 3
    assert ari(y, fit(3, x, **random_pairs(y, 5000, seed)).labels_) > 0.65


def test_true_pairs_between_the_far_lumps_of_a_class_are_not_taken_for_wrong(messages):
    x, y = messages[0], messages[1] % 3
    model = fit(3, x, **random_pairs(y, 2400))
    assert model.flip_rate_ == 0
    assert ari(y, model.labels_) > 0.7


def test_more_must_links_than_the_count_has_room_for_are_doubted(messages):
    x, y = sample(*messages, 2000)
    assert fit(77, x, **random_pairs(y, 2000, flip=0.1)).flip_rate_ > 0.05


@pytest.mark.parametrize("count", [26, None])
def test_must_links_alone_do_not_pile_everything_into_one_cluster(letters, count):
    x, y = (each[:3000] for each in letters)
    must = random_pairs(y, 40_000)["must_link"]
    assert ari(y, fit(count, x, must_link=must).labels_) > 0.4


def test_pairs_overrule_a_dust_of_near_copies(real_data):
    with np.load(real_data("collections") / "googlenews152.npz") as stored:
        x, y = sample(stored["features"], stored["labels"] % 4, 2000)
    assert ari(y, fit(None, x, **random_pairs(y, 10_000)).labels_) > 0.9


def test_many_pairs_raise_a_count_that_starts_far_too_low(real_data):
    with np.load(real_data("clip") / "oxford_pets.npz") as stored:
        x, y = sample(stored["features"], stored["labels"], 1500)
    assert ari(y, fit(None, x, **random_pairs(y, 7500)).labels_) > 0.6


def test_true_pairs_are_believed_where_the_features_mislead(real_data):
    with np.load(real_data("pccc") / "small.npz") as stored:
        x, y, pairs = (stored[f"monk-2/{name}"] for name in ("x", "y", "pairs5"))
    model = fit(2, x, **linked(pairs.astype(int), y))
    assert model.flip_rate_ == 0
    assert ari(y, model.labels_) > 0.6


def test_many_answers_leave_no_dust_of_small_clusters(scene):
    x, y = scene
    learner = ActiveClustering(random_state=1).fit(x).run(lambda i, j: y[i] == y[j], 1000)
    assert learner.n_clusters_ <= 12
    assert ari(y, learner.labels_) > 0.9

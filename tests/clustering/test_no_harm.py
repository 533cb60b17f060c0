"""True labels and pairs do not make a clustering worse, and wrong pairs hardly do."""

import numpy as np
import pytest
from sklearn.datasets import make_blobs, make_circles, make_moons
from sklearn.metrics import adjusted_rand_score as ari

from tests.clustering.groups import few_labels, random_pairs
from torchcp import ActiveClustering, ConstrainedSpectralClustering


def spirals(random, size):
    arms = random.integers(2, 4)
    y, turn = np.arange(size) % arms, 7 * np.sqrt(random.uniform(0.05, 1, size))
    angle = turn + 2 * np.pi * y / arms
    return turn[:, None] * np.c_[np.cos(angle), np.sin(angle)] + random.normal(0, 0.1, (size, 2)), y


def stripes(random, size):
    y = np.arange(size) % random.integers(2, 5)
    return np.c_[random.uniform(0, 6, size), random.normal(y, 0.08)], y


def blobs(random, size):
    """Unequal ones, which touch."""
    sizes = (size * random.dirichlet([4] * 5)).astype(int)
    centres = 4.5 * np.array([[0, 0], [1, 0], [0, 1], [1, 1], [2, 0.5]])
    return make_blobs(sizes, centers=centres, random_state=random.integers(99))


def moons(random, size):
    return make_moons(size, noise=random.uniform(0.03, 0.08), random_state=random.integers(99))


def rings(random, size):
    factor = random.uniform(0.3, 0.6)
    return make_circles(size, noise=0.04, factor=factor, random_state=random.integers(99))


def fit(count, x, seed=0, **evidence):
    return ConstrainedSpectralClustering(count, random_state=seed).fit(x, **evidence)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", [spirals, stripes, blobs, moons, rings])
def test_true_labels_and_pairs_cost_no_more_than_a_twentieth(shape, seed):
    random = np.random.default_rng(seed)
    x, y = shape(random, int(random.integers(500, 900)))
    if seed % 2:  # The same shape, lying at a slant among more features.
        x = x @ np.linalg.qr(random.normal(size=(4, 2))).Q.T
    count = None if seed > 1 else y.max() + 1
    evidence = {
        "one label": {"partial_labels": few_labels(y, 1, seed)},
        "three labels": {"partial_labels": few_labels(y, 3, seed)},
        "one class": {"partial_labels": np.where(y == 0, few_labels(y, 5, seed), -1)},
        "pairs": random_pairs(y, int(random.integers(5, 200)), seed),
    }
    floor = ari(y, fit(count, x).labels_) - 0.05
    scores = {name: ari(y, fit(count, x, **each).labels_) for name, each in evidence.items()}
    assert {name: score for name, score in scores.items() if score < floor} == {}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("count", "each"), [(2, 0), (2, 1), (None, 3)])
def test_the_two_moons_are_found(count, each, seed):
    x, y = make_moons(400, noise=0.05, random_state=seed)
    model = fit(count, x, partial_labels=few_labels(y, each, seed))
    assert ari(y, model.labels_) == 1
    new, truth = make_moons(400, noise=0.05, random_state=9)
    assert ari(truth, model.predict(new)) > 0.95


def test_labels_of_one_ring_name_it_whole():
    x, y = make_circles(400, noise=0.04, factor=0.5, random_state=0)
    model = fit(2, x, partial_labels=np.where(y == 1, few_labels(y, 5), -1))
    assert [model.cluster_names_[each] for each in model.labels_] == [1 if k else None for k in y]


def test_answers_leave_labelled_moons_as_they_are():
    x, y = make_moons(400, noise=0.05, random_state=1)
    learner = ActiveClustering(random_state=0).fit(x, partial_labels=few_labels(y, 1))
    assert ari(y, learner.run(lambda i, j: y[i] == y[j], 40).labels_) == 1


def test_many_labels_mend_moons_that_touch():
    x, y = make_moons(1000, noise=0.2, random_state=0)
    assert ari(y, fit(2, x).labels_) < 0.5
    assert ari(y, fit(2, x, partial_labels=few_labels(y, 30)).labels_) > 0.75


def test_blobs_that_touch_are_not_parted_as_a_lump_and_its_strays():
    x, y = make_blobs(3000, centers=[[0, 0], [3.2, 0]], random_state=0)
    assert ari(y, fit(2, x).labels_) > 0.7


@pytest.mark.parametrize("sizes", [[200, 200, 1], [300, 2], [30, 30, 1, 1]])
def test_a_far_point_keeps_its_cluster_among_few_features(sizes):
    centres = [[0, 0], [14, 0], [0, 14], [14, 14]][: len(sizes)]
    x, y = make_blobs(sizes, centers=centres, random_state=0)
    assert ari(y, fit(len(sizes), x).labels_) == 1


def test_blobs_on_two_islands_are_counted_as_blobs():
    centres = [[6 * at + 20 * (at > 2), row] for at in range(6) for row in (0, 6)]
    x, y = make_blobs(1200, centers=centres, random_state=0)
    assert ari(y, fit(None, x).labels_) > 0.95


def test_wrong_pairs_between_rings_are_doubted():
    x, y = make_circles(600, noise=0.04, factor=0.5, random_state=0)
    model = fit(2, x, **random_pairs(y, 600, flip=0.2))
    assert model.flip_rate_ > 0.1
    assert ari(y, model.labels_) > 0.9


def draws(x, y, evidence, times=3):
    """Return the mean ARI with ``evidence(seed)``, less that without."""
    count = len(set(y))
    scores = [
        ari(y, fit(count, x, seed, **evidence(seed)).labels_) - ari(y, fit(count, x, seed).labels_)
        for seed in range(times)
    ]
    return np.mean(scores)


def test_a_few_pairs_leave_a_real_spiral_whole(real_data):
    with np.load(real_data("collections") / "shapes.npz") as stored:
        x, y = stored["sipu_spiral/x"], stored["sipu_spiral/y"]
    assert ari(y, fit(3, x).labels_) == 1
    assert draws(x, y, lambda seed: random_pairs(y, 30, seed)) == 0


def test_the_views_of_an_object_stay_together(real_data):
    with np.load(real_data("collections") / "coil20.npz") as stored:
        x, y = stored["features"], stored["labels"]
    assert draws(x, y, lambda seed: {"partial_labels": few_labels(y, 1, seed)}) > -0.02
    assert draws(x, y, lambda seed: random_pairs(y, 2400, seed, flip=0.2)) > -0.02


def test_a_few_wrong_pairs_move_no_groups(real_data):
    with np.load(real_data("embeddings") / "scene8.npz") as stored:
        x, y = stored["dinov2_small"].astype(np.float32), stored["labels"]
    assert draws(x, y, lambda seed: random_pairs(y, 300, seed, flip=0.1), times=6) > -0.015

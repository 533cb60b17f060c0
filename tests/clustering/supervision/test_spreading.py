"""Labels, spread over a graph."""

import numpy as np
import pytest
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score as ari

from torchcp import ActiveClustering, ConstrainedSpectralClustering


def test_one_label_follows_each_moon_as_far_as_alpha_lets_it():
    x, y = make_moons(400, noise=0.06, random_state=0)
    labels = np.where(np.isin(range(400), [x[:, 0].argmin(), x[:, 0].argmax()]), y, -1)
    near, far = (ActiveClustering(2, alpha=a).fit(x, partial_labels=labels) for a in (0.01, 0.99))
    assert ari(y, near.labels_) < 0.9 < ari(y, far.labels_)


def accuracy(x, y, known):
    labels = np.where(np.isin(np.arange(len(y)), known), y, -1)
    model = ConstrainedSpectralClustering(y.max() + 1, random_state=0).fit(x, partial_labels=labels)
    return np.mean(np.array(model.cluster_names_)[model.labels_] == y)


def test_a_large_class_is_not_cut_down_to_the_size_of_a_small_one():
    random, y = np.random.default_rng(0), np.repeat([0, 1], [300, 15])
    x = np.r_[random.normal(size=(300, 6)), random.normal(1.2, 0.5, size=(15, 6))]
    assert accuracy(x, y, [0, 1, 2, 300, 301, 302]) > 0.85


# The first needs the sizes evened out, and the second the metric of the classes.
@pytest.mark.parametrize(
    ("folder", "name", "floor"), [("collections", "banking77", 0.63), ("clip", "oxford_pets", 0.66)]
)
def test_one_label_a_class_spreads(real_data, folder, name, floor):
    with np.load(real_data(folder) / f"{name}.npz") as stored:
        x, y = stored["features"], np.unique(stored["labels"], return_inverse=True)[1]
    orders = [np.random.default_rng(seed).permutation(len(y)) for seed in range(3)]
    draws = [order[np.unique(y[order], return_index=True)[1]] for order in orders]
    assert np.mean([accuracy(x, y, known) for known in draws]) > floor

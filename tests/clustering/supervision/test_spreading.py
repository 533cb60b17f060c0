"""Labels, spread over a graph."""

import numpy as np
import pytest
import torch
from sklearn.datasets import make_moons

from torchcp import ConstrainedSpectralClustering
from torchcp.clustering.graph.coarse import CoarseGraph
from torchcp.clustering.graph.geometry import Geometry
from torchcp.clustering.supervision.spreading import spread_far
from torchcp.runtime.randomness import make_generator


def test_labels_at_the_tips_follow_each_moon_and_a_lump_without_one_joins_the_nearer():
    x, y = make_moons(2000, noise=0.05, random_state=0)
    tips = [x[:, 0].argmin(), x[:, 0].argmax()]
    x, y = np.r_[x, [4, 0] + 0.1 * x[:40]], np.r_[y, [1] * 40]
    geometry = Geometry.of_features(torch.tensor(x), 14, "euclidean", "auto", make_generator(0))
    classes = torch.full((len(geometry),), -1).index_put((geometry.point[tips],), torch.arange(2))
    scores = spread_far(geometry, CoarseGraph.of(geometry.graph, 2), classes)
    np.testing.assert_array_equal(scores.argmax(dim=1)[geometry.point], y)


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

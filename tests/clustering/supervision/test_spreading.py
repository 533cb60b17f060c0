"""Labels, spread over a graph."""

import numpy as np
import torch
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score as ari

from torchcp import ActiveClustering, knn_graph
from torchcp.clustering.supervision.spreading import spread_labels


def test_one_label_follows_each_moon_as_far_as_alpha_lets_it():
    x, y = make_moons(400, noise=0.06, random_state=0)
    labels = np.where(np.isin(range(400), [x[:, 0].argmin(), x[:, 0].argmax()]), y, -1)
    near, far = (ActiveClustering(2, alpha=a).fit(x, partial_labels=labels) for a in (0.01, 0.99))
    assert ari(y, near.labels_) < 0.9 < ari(y, far.labels_)


def test_a_large_class_is_not_cut_down_to_the_size_of_a_small_one():
    points = torch.cat([torch.randn(300, 6), 0.5 * torch.randn(15, 6) + 1.2])
    classes = torch.full((315,), -1)
    classes[:3], classes[300:303] = 0, 1
    chances = spread_labels(knn_graph(points, 10, metric="euclidean"), classes, 0.6)
    torch.testing.assert_close(chances.sum(dim=1), torch.ones(315))
    assert (chances[:300].argmax(dim=1) == 0).float().mean() > 0.85
    assert chances[300:].argmax(dim=1).float().mean() > 0.7

import numpy as np
import pytest
import torch
from sklearn.datasets import make_blobs

import torchcp
from tests.reference import ROUTES, assert_matches, random_affinity
from torchcp.runtime.randomness import make_generator
from torchcp.spectral.sparsify import sparsify


def propagate(**options):
    graph = torchcp.Graph.from_affinity(random_affinity(30))
    pairs = torchcp.Constraints.from_pairs([(0, 9), (3, 20)], [(1, 2), (5, 6)], size=30)
    return graph, torchcp.E2CP(**options)(graph, pairs)


@pytest.mark.parametrize("gain", [0, 1, 40])
@pytest.mark.parametrize("route", ROUTES)
def test_every_way_of_reading_follows_eq_13(route, gain):
    graph, scores = propagate(**ROUTES[route])
    w, f = graph.to_dense().numpy(), np.clip(gain * scores.to_dense().numpy(), -1, 1)
    expected = np.where(f >= 0, 1 - (1 - f) * (1 - w), (1 + f) * w)

    affinity = torchcp.adjust_affinity(graph, scores, gain=gain)

    rows, cols = [9, 1, 1, 4], [2, 0, 29, 2]
    assert_matches(affinity.to_dense(), expected)
    assert_matches(affinity.block(rows, cols), expected[np.ix_(rows, cols)])
    assert_matches(affinity.at(rows, cols), expected[rows, cols])
    assert_matches(affinity.topk(3).values, -np.sort(-expected)[:, :3])


def test_reading_leaves_the_scores_alone():
    graph, scores = propagate(route="dense")
    before = scores.to_dense().clone()
    torchcp.adjust_affinity(graph, scores).to_dense()
    assert torch.equal(scores.to_dense(), before)


def test_the_gain_can_be_learnt():
    graph, scores = propagate()
    gain = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda g: torchcp.adjust_affinity(graph, scores, g).to_dense(), gain, fast_mode=True
    )


def test_bad_arguments_are_named():
    graph, scores = propagate()
    with pytest.raises(ValueError, match="gain=-1"):
        torchcp.adjust_affinity(graph, scores, gain=-1)
    with pytest.raises(ValueError, match="at most 1"):
        torchcp.adjust_affinity(torchcp.Graph.from_affinity(5 * graph.to_dense()), scores)
    with pytest.raises(ValueError, match="not propagated over"):
        torchcp.adjust_affinity(torchcp.Graph.from_affinity(random_affinity(5)), scores)
    with pytest.raises(ValueError, match="Expected a Graph"):
        torchcp.adjust_affinity(graph.to_dense(), scores)


def test_sampling_keeps_the_weight_between_classes():
    x, y = make_blobs(600, 4, centers=3, cluster_std=4, random_state=0)
    graph = torchcp.knn_graph(x, 10, metric="euclidean")
    labels = torchcp.Constraints.from_labels(np.where(np.arange(600) < 90, y, -1), balance=True)
    affinity = torchcp.adjust_affinity(
        graph, torchcp.E2CP(route="factored")(graph, labels), gain=100
    )

    sampled = sparsify(affinity, make_generator(0))

    members = torch.eye(3).double()[y]
    found, expected = (members.T @ w.to_dense() @ members for w in (sampled, affinity))
    assert len(sampled.values) < 100 * 600
    torch.testing.assert_close(found, expected, rtol=0.05, atol=0.002 * expected.max().item())

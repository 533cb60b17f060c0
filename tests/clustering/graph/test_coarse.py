"""The coarse graph, against dense formulas."""

import numpy as np
import torch
from scipy.sparse.csgraph import laplacian
from sklearn.datasets import make_circles

from torchcp import knn_graph
from torchcp.clustering.graph.coarse import CoarseGraph

X, Y = make_circles(1500, noise=0.04, factor=0.5, random_state=0)
GRAPH = knn_graph(X, 10, metric="euclidean", weights="gaussian")


def test_nodes_hold_the_squared_weights_and_cross_no_gap():
    coarse = CoarseGraph.of(GRAPH, 2)
    assert 8 <= len(coarse) <= 256
    assert len(coarse.split_by(torch.tensor(Y))) == len(coarse)
    for each in (coarse, coarse.split_by(torch.arange(1500) % 2)):
        members = np.eye(len(each))[each.node]
        expected = members.T @ GRAPH.to_dense().square().numpy() @ members
        np.testing.assert_allclose(each.edges.to_dense(), expected, rtol=1e-4)


def test_there_are_a_few_nodes_for_each_cluster():
    assert len(CoarseGraph.of(GRAPH, 100)) >= 400


def test_the_eigenvalues_are_those_of_the_normalised_laplacian():
    coarse = CoarseGraph.of(GRAPH, 2)
    weights = coarse.edges.to_dense().double().numpy()
    scale = weights.sum(axis=1) ** -0.5
    expected = np.linalg.eigvalsh(scale * laplacian(weights) * scale[:, None])
    np.testing.assert_allclose(coarse.eigenpairs()[0], expected, atol=1e-6)

import numpy as np
import pytest
import scipy.linalg
import torch
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.datasets import load_digits, make_blobs, make_moons
from sklearn.metrics import adjusted_rand_score as ari

import torchcp
from tests.reference import assert_matches, normalized, random_affinity, random_sparse
from torchcp.runtime.randomness import make_generator
from torchcp.spectral.eigenvectors import spectrum
from torchcp.spectral.kmeans import kmeans


def test_agrees_with_scikit_learn_on_two_moons(device):
    x, _ = make_moons(300, noise=0.07, random_state=0)
    graph = torchcp.knn_graph(torch.tensor(x, device=device), 12, metric="euclidean")
    peer = SpectralClustering(2, affinity="precomputed", random_state=0)
    expected = peer.fit_predict(graph.to_dense().cpu().numpy() + 1e-9)

    labels = torchcp.SpectralHead(2)(graph)

    assert labels.device.type == device.type
    assert ari(labels.cpu(), expected) == 1


@pytest.mark.parametrize("route", ["dense", "factored"])
def test_eigenvalues_of_an_asymmetric_adjusted_affinity_match_scipy(route):
    graph = torchcp.Graph.from_affinity(random_affinity(60))
    scores = torchcp.E2CP(route=route)(
        graph, torchcp.Constraints.from_matrix(random_sparse(60, 60))
    )
    affinity = torchcp.adjust_affinity(graph, scores, gain=3)
    dense = affinity.to_dense().numpy()
    expected = scipy.linalg.eigvalsh(normalized((dense + dense.T) / 2))[::-1]

    assert_matches(spectrum(affinity, 5, make_generator(0)).values, expected[:5], atol=1e-6)


@pytest.mark.parametrize("adjusted", [False, True])
def test_more_components_than_clusters(adjusted):
    graph = torchcp.Graph.from_affinity(torch.block_diag(*[torch.ones(6, 6)] * 5, torch.zeros(1)))
    scores = torchcp.E2CP(route="dense")(graph, torchcp.Constraints.from_pairs([(0, 6)], size=31))
    affinity = torchcp.adjust_affinity(graph, scores) if adjusted else graph

    with pytest.warns(UserWarning, match=f"{6 - adjusted} connected components for 3 clusters"):
        labels = torchcp.SpectralHead(3)(affinity)

    assert labels.unique().tolist() == [0, 1, 2]
    assert (labels[:30].view(5, 6).diff() == 0).all()


@pytest.mark.parametrize("size", [1, 2, 3, 9])
@pytest.mark.parametrize("fill", [0.0, 1.0])
def test_as_many_clusters_as_items(size, fill):
    assert torchcp.SpectralHead(size)(torch.full((size, size), fill)).tolist() == list(range(size))


def test_an_almost_constant_affinity():
    _, y = make_blobs(300, centers=4, random_state=0)
    affinity = 1 + 1e-3 * ((y[:, None] == y) + random_affinity(300, density=1))
    assert ari(y, torchcp.SpectralHead(4)(affinity.astype(np.float32))) == 1


def test_more_clusters_than_items():
    with pytest.raises(ValueError, match="more clusters than items"):
        torchcp.SpectralHead(4)(torch.ones(3, 3))


def test_a_seed_leaves_the_global_generator_alone():
    state = torch.get_rng_state()
    torchcp.SpectralHead(3)(random_affinity(40))
    assert torch.equal(torch.get_rng_state(), state)


def inertia(x, labels):
    return sum(((x[labels == c] - x[labels == c].mean(axis=0)) ** 2).sum() for c in set(labels))


def test_kmeans_is_as_tight_as_scikit_learns():
    x = load_digits().data.astype(np.float32)
    labels = kmeans(torch.from_numpy(x), 10, 10, make_generator(0)).numpy()
    assert inertia(x, labels) < 1.005 * KMeans(10, n_init=10, random_state=0).fit(x).inertia_


def test_kmeans_finishes_on_all_points_after_restarting_on_a_sample():
    x, y = make_blobs(20_000, 5, centers=6, cluster_std=0.5, random_state=0)
    assert ari(y, kmeans(torch.from_numpy(x), 6, 4, make_generator(0))) == 1

import numpy as np
import pytest
import scipy.sparse
import torch

from tests.reference import assert_matches, normalized, random_affinity
from torchcp import Graph, knn_graph
from torchcp.graph.graph import transition_matrix

AFFINITY = random_affinity(12)


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")
@pytest.mark.parametrize(
    "convert",
    [
        pytest.param(np.asarray, id="numpy"),
        pytest.param(np.ndarray.tolist, id="lists"),
        pytest.param(torch.tensor, id="tensor"),
        pytest.param(lambda w: torch.tensor(w).to_sparse(), id="torch COO"),
        pytest.param(lambda w: torch.tensor(w).to_sparse(1), id="torch sparse rows"),
        pytest.param(lambda w: torch.tensor(w).to_sparse_csr(), id="torch CSR"),
        pytest.param(scipy.sparse.csr_matrix, id="scipy CSR"),
        pytest.param(scipy.sparse.lil_array, id="scipy LIL"),
    ],
)
def test_every_format_comes_in_and_torch_sparse_goes_out(convert):
    graph = Graph.from_affinity(convert(AFFINITY))
    assert len(graph) == 12
    assert graph.to_sparse().is_coalesced()
    assert_matches(graph.to_sparse().to_dense(), AFFINITY)


def test_weights_are_kept_as_given_and_made_symmetric():
    graph = Graph.from_affinity([[5, 4], [0, 0]])
    assert_matches(graph.to_dense(), [[5, 2], [2, 0]])


@pytest.mark.parametrize(
    ("affinity", "message"),
    [
        ([[0, -0.5], [1, 0]], r"affinity\[0, 1\] is -0.5.*negative"),
        ([[0, 1], [np.nan, 0]], r"affinity\[1, 0\] is nan.*finite"),
        (scipy.sparse.csr_array([[0, np.inf], [1, 0]]), r"affinity\[0, 1\] is inf"),
        (np.ones((3, 2)), "square.*knn_graph"),
        (np.ones((0, 0)), "not empty"),
        (np.ones(3), "must be a matrix"),
    ],
)
def test_bad_affinities_are_named(affinity, message):
    with pytest.raises(ValueError, match=message):
        Graph.from_affinity(affinity)


@pytest.mark.parametrize("scale", [1e-20, 1, 3e38])
def test_normalisation_at_any_scale_and_with_an_item_without_edges(scale):
    affinity = np.pad(AFFINITY, (0, 1))
    graph = Graph.from_affinity(torch.tensor(affinity * scale).float())
    assert_matches(transition_matrix(graph).to_dense(), normalized(affinity), 1e-6)


def test_detach_cuts_the_gradient():
    graph = Graph.from_affinity(torch.tensor(AFFINITY, requires_grad=True))
    assert graph.to_dense().requires_grad
    assert not graph.detach().to_dense().requires_grad


def test_an_edge_index_goes_out_and_comes_back_with_its_gradient(device):
    def through(x):
        graph = Graph.from_edge_index(*knn_graph(x, 3).to_edge_index(), size=len(x))
        return graph.to_dense()

    x = torch.rand(12, 4, dtype=torch.float64, device=device, requires_grad=True)
    assert_matches(through(x), knn_graph(x, 3).to_dense())
    assert torch.autograd.gradcheck(through, x, fast_mode=True)


def test_an_edge_index_means_what_scipys_coordinates_do():
    edges, weights = np.array([[0, 0, 1, 2, 0], [1, 1, 0, 2, 3]]), np.arange(1.0, 6)
    for given, size in ((weights, 6), (None, None)):
        values = np.ones(5) if given is None else given
        w = scipy.sparse.coo_array((values, edges), shape=(size or 4,) * 2).toarray()
        assert_matches(Graph.from_edge_index(edges, given, size).to_dense(), (w + w.T) / 2)
    assert not Graph.from_edge_index([[], []], size=2).to_dense().any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([[[0, 1], [1, 2], [2, 0]]], "Transpose"),
        ([[[0, 1], [1, -2]]], r"Edge 1 .*\(1, -2\).*negative"),
        ([[[0.5], [1]]], "fractional"),
        ([[[0], [3]], None, 3], "out of range for size=3"),
        ([[[], []]], "size=None"),
        ([[[0], [1]], [1, 1]], r"shape \[1\]"),
        *(([[[0], [1]], [weight]], "finite weight") for weight in (-1, np.nan, np.inf)),
    ],
)
def test_bad_edges_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Graph.from_edge_index(*arguments)

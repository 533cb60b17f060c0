import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from sklearn.neighbors import NearestNeighbors

from tests.reference import assert_matches
from torchcp import ApproximationWarning, knn_graph
from torchcp.graph import knn, neighbors
from torchcp.graph.neighbors import find_neighbors, find_other_neighbors


@pytest.fixture(params=[0, 1024], ids=["as a large graph", "as a batch"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(knn, "SMALL", request.param)


def sklearn_edges(x, k, metric="euclidean"):
    search = NearestNeighbors(n_neighbors=k, metric=metric, algorithm="brute")
    directed = search.fit(np.asarray(x, dtype=float)).kneighbors_graph()
    return (directed + directed.T).toarray() > 0


def edges(graph):
    entries = graph.entries
    return entries.with_values(torch.ones_like(entries.values)).to_dense().cpu().numpy() > 0


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("metric", ["cosine", "euclidean", "hellinger"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_edges_match_scikit_learn(metric, dtype, device):
    x = torch.rand(300, 8, dtype=dtype)
    if metric == "hellinger":
        expected = sklearn_edges((x / x.sum(dim=1, keepdim=True)).sqrt(), 7)
    else:
        expected = sklearn_edges(x, 7, metric)
    assert (edges(knn_graph(x.to(device), 7, metric=metric)) == expected).all()


def test_queries_in_several_blocks_come_nearest_first():
    queries, points = torch.randn(1500, 5).double(), torch.randn(3001, 5).double()
    expected = NearestNeighbors(n_neighbors=4).fit(points.numpy()).kneighbors(queries.numpy())[1]
    assert_matches(find_neighbors(queries, points, 4), expected)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize(
    "move",
    [
        pytest.param(lambda x: x + 1e4, id="offset"),
        pytest.param(lambda x: x + 1e4 * (torch.arange(200) % 2)[:, None], id="two far groups"),
        pytest.param(lambda x: torch.cat([x, 1e6 * x[:1]]), id="one far item"),
        pytest.param(lambda x: x * 1e-12, id="tiny"),
        pytest.param(lambda x: x * 1e12, id="huge"),
    ],
)
def test_float32_finds_the_neighbours_that_float64_does(move):
    x = move((torch.randn(200, 8) * 512).round() / 512)  # Exact in float32 even beside 1e4.
    assert (edges(knn_graph(x, 5, metric="euclidean")) == sklearn_edges(x, 5)).all()


@pytest.mark.parametrize("search", ["exact", "faiss"])
@pytest.mark.parametrize("copies", [30, 100])
def test_identical_rows_get_k_neighbours_other_than_themselves(copies, search):
    if search == "faiss":
        pytest.importorskip("faiss")
    x = torch.randn(100, 4)
    x[:copies] = x[0].clone()
    found = find_other_neighbors(x, 5, search)
    assert all(len(set(row) - {item, -1}) == 5 for item, row in enumerate(found.tolist()))
    assert (found[:copies] < copies).all()


def test_faiss_recall():
    pytest.importorskip("faiss")
    x = torch.randn(2000, 16)
    exact, approximate = (edges(knn_graph(x, 10, search=search)) for search in ("exact", "faiss"))
    assert (exact & approximate).sum() / exact.sum() > 0.98


def test_auto_says_when_it_is_approximate(monkeypatch):
    pytest.importorskip("faiss")
    monkeypatch.setattr(neighbors, "_EXACT_LIMIT", 50)
    with pytest.warns(ApproximationWarning, match="search='exact'"):
        find_other_neighbors(torch.randn(60, 4), 5)


def test_without_faiss_the_error_names_the_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "faiss", None)
    with pytest.raises(ImportError, match="faiss-cpu"):
        knn_graph(torch.randn(60, 4), search="faiss")


@pytest.mark.usefixtures("either_way")
def test_on_a_mac_faiss_is_not_chosen_unasked(monkeypatch):
    monkeypatch.setattr(neighbors, "_EXACT_LIMIT", 50)
    monkeypatch.setattr(neighbors, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(neighbors, "_faiss", lambda *_: pytest.fail("FAISS was used."))
    x = torch.randn(60, 4)
    assert (edges(knn_graph(x, 5, metric="euclidean")) == sklearn_edges(x, 5)).all()

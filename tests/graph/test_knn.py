import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from tests.reference import assert_matches
from torchcp import E2CP, Constraints, knn_graph
from torchcp.graph import knn
from torchcp.graph.knn import GraphSettings, Neighborhood
from torchcp.runtime.storage import Format

every_metric = pytest.mark.parametrize("metric", ["cosine", "euclidean", "hellinger"])
every_weighting = pytest.mark.parametrize("weights", ["kernel", "gaussian", "temperature"])


@pytest.fixture(autouse=True, params=["as a batch", "as a large graph"])
def _either_way(request, monkeypatch):
    if request.param == "as a large graph":
        monkeypatch.setattr(knn, "SMALL", 0)


def documented_graph(x, k, metric, weights, *, center=False, temperature=0.1):
    """The formulas of ``knn_graph``'s docstring, on dense arrays."""
    if metric == "hellinger":
        x = np.sqrt(x / x.sum(axis=1, keepdims=True))
    if metric != "euclidean":
        x = x - center * x.mean(axis=0)
        x = x / np.linalg.norm(x, axis=1, keepdims=True)
    distance = cdist(x, x)
    rank = distance.argsort(axis=1).argsort(axis=1)
    near = (rank >= 1) & (rank <= k)
    sigma = (distance * near).sum(axis=1) / k
    if weights == "gaussian":
        w = np.exp(-(distance**2) / np.outer(sigma, sigma))
    elif weights == "temperature":
        w = np.exp(-(distance**2) / (2 * temperature))
    elif metric == "euclidean":
        w = np.exp(-(distance**2) / (2 * np.median(sigma) ** 2))
    else:
        w = np.maximum(x @ x.T, 0)
    return (w * near + (w * near).T) / 2


@every_metric
@every_weighting
@pytest.mark.parametrize(("dtype", "atol"), [(torch.float32, 1e-5), (torch.float64, 1e-10)])
def test_weights_follow_their_formulas(metric, weights, dtype, atol, device):
    x = torch.rand(41, 5, dtype=dtype)
    graph = knn_graph(x.to(device), 6, metric=metric, weights=weights)
    assert (graph.dtype, graph.device.type) == (dtype, device.type)
    assert_matches(graph.to_dense(), documented_graph(x.double().numpy(), 6, metric, weights), atol)


@pytest.mark.parametrize("metric", ["cosine", "hellinger"])
@pytest.mark.parametrize(
    "options", [{"weights": "kernel"}, {"weights": "temperature", "temperature": 0.7}]
)
def test_centring_with_negative_cosines(metric, options):
    x = torch.rand(21, 5, dtype=torch.float64)
    graph = knn_graph(x, 15, metric=metric, center=True, **options)
    expected = documented_graph(x.numpy(), 15, metric, center=True, **options)
    assert_matches(graph.to_dense(), expected)


AWKWARD = {
    "30 identical rows": lambda x: torch.cat([x[:1].expand(30, -1), x[30:]]),
    "all rows identical": lambda x: x[:1].repeat(100, 1),
    "a zero row": lambda x: x.index_fill(0, torch.tensor(1), 0),
    "all zeros": torch.zeros_like,
    "a constant column": lambda x: x.index_fill(1, torch.tensor(0), 3),
    "one column": lambda x: x[:, :1],
    "a far item": lambda x: torch.cat([1e6 * x[:1], x[1:]]),
    "two items": lambda x: x[:2],
}


@every_metric
@every_weighting
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_features_give_sound_weights_and_gradients(case, metric, weights):
    x = AWKWARD[case](torch.rand(100, 4)).clone().requires_grad_()
    graph = knn_graph(x, 5, metric=metric, weights=weights)
    w = graph.to_dense()
    assert ((w >= 0) & (w <= 1)).all()
    assert torch.equal(w, w.T)
    assert not w.diagonal().any()

    scores = E2CP()(graph, Constraints.from_pairs([(0, 1)], size=len(x))).to_dense()
    scores.square().sum().backward()
    assert scores.isfinite().all()
    assert x.grad.isfinite().all()


@every_weighting
def test_a_far_item_hardly_moves_the_weights_of_the_others(weights):
    x = torch.rand(200, 4)
    plain = knn_graph(x, 5, metric="euclidean", weights=weights)
    spoilt = knn_graph(torch.cat([x, 1e6 * x[:1]]), 5, metric="euclidean", weights=weights)
    assert_matches(spoilt.to_dense()[:200, :200], plain.to_dense(), 0.01)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_cosines_ignore_the_scale(scale):
    x = torch.randn(30, 4)
    assert_matches(knn_graph(x * scale, 5).to_dense(), knn_graph(x, 5).to_dense(), 1e-5)


@every_weighting
@pytest.mark.parametrize("n", [1, 2, 3, 20])
def test_k_is_lowered_for_few_items(n, weights):
    graph = knn_graph(torch.rand(n, 4), k=20, weights=weights)
    assert torch.equal(graph.to_dense() > 0, ~torch.eye(n, dtype=torch.bool))


@every_metric
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.uint8, torch.int64])
def test_other_dtypes_are_solved_in_float32(dtype, metric):
    x = (torch.rand(30, 6) * 250).to(dtype)
    graph, expected = (knn_graph(each, 5, metric=metric) for each in (x, x.float()))
    torch.testing.assert_close(graph.to_dense(), expected.to_dense())


@every_metric
def test_the_features_are_left_untouched(metric):
    x = np.random.default_rng(0).random((20, 3))
    before = x.copy()
    knn_graph(x, 5, metric=metric)
    assert (x == before).all()


@pytest.mark.parametrize(
    ("value", "metric", "message"),
    [
        (torch.nan, "cosine", "Row 7 .*NaN"),
        (torch.inf, "euclidean", "Row 7 .*infinity"),
        (-torch.inf, "cosine", "Row 7 .*infinity"),
        (-1.0, "hellinger", "Row 7 .*negative"),
        (1e30, "euclidean", "Row 7 .*Rescale"),
    ],
)
def test_the_first_bad_row_is_named(value, metric, message):
    x = torch.rand(20, 3)
    x[[7, 12], 1] = value
    with pytest.raises(ValueError, match=message):
        knn_graph(x, metric=metric)


def test_distances_that_would_all_vanish_are_refused():
    with pytest.raises(ValueError, match="differ too little"):
        knn_graph(torch.rand(20, 3) * 1e-25, metric="euclidean")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "k=0"),
        ({"k": 2.5}, "k=2.5"),
        ({"metric": "manhattan"}, "metric='manhattan'"),
        ({"weights": "rbf"}, "weights='rbf'"),
        ({"search": "hnsw"}, "search='hnsw'"),
        ({"temperature": 0.5}, "needs weights='temperature'"),
        ({"weights": "temperature", "temperature": 0}, "must be positive"),
        ({"metric": "euclidean", "center": True}, "center=True"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        knn_graph(torch.rand(20, 3), **options)


def test_a_new_item_takes_the_weighted_mean_of_its_neighbours():
    x, new, values = (torch.rand(n, 4, dtype=torch.float64) for n in (30, 5, 30))
    neighborhood, _ = Neighborhood.build(x, GraphSettings(k=3, center=True))
    cosine = 1 - cdist(new - x.mean(dim=0), x - x.mean(dim=0), "cosine")
    w = cosine * (cosine >= np.sort(cosine)[:, -3:-2])
    expected = w / w.sum(axis=1, keepdims=True) @ values.numpy()
    assert_matches(neighborhood.interpolate(new, values), expected)


@every_weighting
@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_a_query_far_from_every_item_still_gets_a_mean(metric, weights):
    neighborhood, _ = Neighborhood.build(torch.rand(30, 4), GraphSettings(5, metric, weights))
    queries = torch.tensor([[-1e6] * 4, [0.0] * 4])
    shares = neighborhood.interpolate(queries, torch.eye(30))
    assert (shares >= 0).all()
    assert_matches(shares.sum(dim=1), [1, 1], 1e-6)


def test_a_neighbourhood_is_rebuilt_from_its_state(tmp_path):
    x, new, values = torch.rand(30, 4), torch.rand(5, 4), torch.rand(30, 2)
    settings = GraphSettings(np.int64(4), "hellinger", "temperature", np.float32(0.5), center=True)
    original, _ = Neighborhood.build(x, settings)
    stored = Format("test", version=1)
    stored.save(tmp_path / "state", *original.state())
    rebuilt = Neighborhood.from_state(*stored.load(tmp_path / "state"))
    assert torch.equal(rebuilt.interpolate(new, values), original.interpolate(new, values))
    with pytest.raises(ValueError, match=r"3 features.* had 4"):
        rebuilt.interpolate(new[:, :3], values)

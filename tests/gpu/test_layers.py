"""Graphs, layers and heads in float32 on the GPU, against float64 on the CPU."""

import pytest
import torch

import torchcp
from tests.gpu.samples import (
    CLASSES,
    assert_agrees,
    assert_same_clusters,
    constraints_of,
    every_size,
    items,
)
from tests.reference import ROUTES

pytestmark = pytest.mark.gpu


def graph_of(x):
    return torchcp.knn_graph(x, 8, metric="euclidean", weights="gaussian")


def test_there_is_a_gpu(gpu):
    if gpu.type == "cpu":
        pytest.skip("torch finds no GPU, so these tests ran on the CPU alone")
    assert torch.ones(2, device=gpu).sum() == 2


@every_size
@pytest.mark.parametrize("metric", ["cosine", "euclidean", "hellinger"])
def test_a_graph(metric, size, gpu):
    def run(x):
        w = torchcp.knn_graph(x.requires_grad_(), 8, metric=metric).to_dense()
        return {"weights": w, "gradient": torch.autograd.grad(w.square().sum(), x)[0]}

    x = items(size)[0].abs()
    assert_agrees(run(x.to(gpu, copy=True)), run(x.double()), gpu)


def test_a_search_of_several_tiles(gpu):
    x = items(20_000, width=4)[0]
    found, expected = (graph_of(each).topk(1).values for each in (x.to(gpu), x))
    assert_agrees({"weights": found}, {"weights": expected}, gpu)


@every_size
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("layer", "kind"), [("E2CP", "pairs"), ("MSCP", "labels")])
def test_a_route(layer, kind, route, size, gpu):
    x, labels = items(size)

    def run(x):
        parts = x.requires_grad_().chunk(1 if layer == "E2CP" else 2, dim=1)
        graphs = list(map(graph_of, parts))
        module = getattr(torchcp, layer)(0.4, learn_alpha=True, **ROUTES[route]).to(x)
        scores = module(*graphs, constraints_of(labels, kind))
        whole = scores.to_dense()
        gradients = torch.autograd.grad(whole.square().sum(), (x, module.alpha_logit))
        found = dict(zip(("of the features", "of alpha"), gradients, strict=True))
        found |= {"scores": whole, "top": scores.topk(3).values}
        if layer == "E2CP":
            found["affinity"] = torchcp.adjust_affinity(graphs[0], scores).block(slice(50))
        return found

    # Rounding decides which of two like entries truncation keeps.
    tolerance = 3e-2 if route == "truncated" else 1e-3
    assert_agrees(run(x.to(gpu, copy=True)), run(x.double()), gpu, tolerance)


def test_the_polynomial_solver(gpu):
    x, labels = items(1100)
    pairs = torchcp.Constraints.from_pairs(*torchcp.sample_pairs(labels, 3000), size=1100)
    found, expected = (torchcp.E2CP()(graph_of(each), pairs) for each in (x.to(gpu), x.double()))
    assert_agrees({"scores": found.to_dense()}, {"scores": expected.to_dense()}, gpu)


@every_size
def test_autocast_and_tf32_change_nothing(size, gpu):
    x, labels = items(size)

    def run(x):
        return {"scores": torchcp.E2CP()(graph_of(x), constraints_of(labels, "pairs")).to_dense()}

    torch.set_float32_matmul_precision("high")
    try:
        with torch.autocast(gpu.type, torch.bfloat16):
            found = run(x.to(gpu))
    finally:
        torch.set_float32_matmul_precision("highest")
    assert_agrees(found, run(x.double()), gpu, 1e-4)


@every_size
def test_the_spectral_head(size, gpu):
    x, labels = items(size)

    def run(x):
        scores = torchcp.E2CP()(graph := graph_of(x), constraints_of(labels, "pairs"))
        return torchcp.SpectralHead(CLASSES)(torchcp.adjust_affinity(graph, scores))

    found = run(x.to(gpu))
    assert found.device.type == gpu.type
    assert_same_clusters(found, run(x), labels)


def test_the_trained_head(gpu):
    x, labels = items(240)

    def run(x):
        head = torchcp.ClusterHead(x.shape[1], CLASSES).to(x)
        head.start_from(x, labels)
        loss = torchcp.normalized_cut_loss(chances := head(x), graph_of(x))
        return {"probabilities": chances, "loss": 1 - loss}

    assert_agrees(run(x.to(gpu)), run(x.double()), gpu, 1e-2)


@every_size
def test_the_metrics(size, gpu):
    x, labels = items(size)

    def run(x):
        similarity = x[:100, 2:] @ x[:, 2:].T
        metric = torchcp.MeanAveragePrecision(k=20).to(x.device)
        return {
            "MAP": torchcp.mean_average_precision(similarity, labels[:100], labels),
            "recall": torchcp.recall_at_k(similarity, labels[:100], labels, 5),
            "metric": metric(similarity, labels[:100], labels),
        }

    assert_agrees(run(x.to(gpu)), run(x.double()), gpu)

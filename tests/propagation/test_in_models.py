"""The layers inside a model, under the things that training loops do to models."""

import copy
import pickle
import shutil

import pytest
import torch
from torch import nn

from tests.reference import ROUTES
from torchcp import (
    E2CP,
    MSCP,
    ConstrainedSpectralClustering,
    Constraints,
    HideAndPropagateLoss,
    adjust_affinity,
    knn_graph,
    mean_average_precision,
    sample_pairs,
)

every_route = pytest.mark.parametrize("route", ROUTES)


class Model(nn.Module):
    def __init__(self, route):
        super().__init__()
        self.scale = nn.Parameter(torch.rand(6) + 0.5)
        self.propagate = E2CP(learn_alpha=True, **ROUTES[route])

    def forward(self, x, labels):
        graph = knn_graph((x * self.scale).tanh(), 5, weights="gaussian")
        scores = self.propagate(graph, Constraints.from_labels(labels, balance=True))
        adjusted = adjust_affinity(graph, scores, gain=2.0)
        return adjusted.to_dense().square().sum() + scores.topk(3).values.sum()


def batch(n=30):
    return torch.randn(n, 6), torch.arange(n) % 4 - 1


def step(model, inputs):
    loss = model(*inputs)
    return loss, *torch.autograd.grad(loss, list(model.parameters()))


@pytest.mark.usefixtures("kernel")
@every_route
def test_autocast_changes_nothing(route, device):
    model, inputs = Model(route).to(device), [each.to(device) for each in batch()]
    expected = step(model, inputs)
    with torch.autocast(device.type, torch.bfloat16):
        loss = model(*inputs)
    found = loss, *torch.autograd.grad(loss, list(model.parameters()))
    torch.testing.assert_close(found, expected)


@every_route
def test_a_model_in_bfloat16_is_solved_in_float32(route):
    model, (x, labels) = Model(route).bfloat16(), batch()
    loss, *gradients = step(model, (x.bfloat16(), labels))
    assert loss.dtype == torch.float32
    assert all(each.isfinite().all() and each.any() for each in gradients)


@pytest.mark.usefixtures("kernel")
@every_route
def test_training_after_inference_mode(route):
    model, inputs = Model(route), batch()
    expected = step(copy.deepcopy(model), inputs)
    with torch.inference_mode():
        torch.testing.assert_close(model(*inputs), expected[0])
    torch.testing.assert_close(step(model, inputs), expected)


@every_route
@pytest.mark.parametrize("kind", ["labels", "pairs"])
def test_graphs_and_constraints_made_in_inference_mode_can_be_trained_on(kind, route):
    (fixed, labels), x = batch(), torch.randn(30, 6, requires_grad=True)
    layer = MSCP(learn_alpha=True, **ROUTES[route])

    def cache():
        if kind == "labels":
            return knn_graph(fixed, 5), Constraints.from_labels(labels)
        return knn_graph(fixed, 5), Constraints.from_pairs([(0, 1)], [(2, 3)], size=30)

    def gradients(graph, constraints):
        scores = layer(graph, knn_graph(x, 5), constraints)
        affinity = adjust_affinity(graph, scores)
        loss = scores.topk(3).values.sum() + affinity.to_dense().sum()
        return torch.autograd.grad(loss, (x, layer.alpha_logit))

    with torch.inference_mode():
        cached = cache()
    torch.testing.assert_close(gradients(*cached), gradients(*cache()))


@every_route
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_layers_graphs_constraints_and_scores_can_be_copied(clone, route):
    (x, labels), layer = batch(), E2CP(learn_alpha=True, **ROUTES[route])
    graph, constraints = knn_graph(x, 5), Constraints.from_labels(labels)
    layer(graph, constraints).to_dense().sum().backward()
    with torch.no_grad():
        scores = layer(graph, constraints)
        again = clone(layer)(clone(graph), clone(constraints))
    assert torch.equal(again.to_dense(), clone(scores).to_dense())


def test_a_learnt_alpha_is_in_the_state_dict():
    trained, fresh = MSCP((0.25, 0.75), learn_alpha=True), MSCP(learn_alpha=True)
    fresh.load_state_dict(trained.state_dict())
    assert "alpha=(0.25, 0.75)" in repr(fresh)
    assert not MSCP().state_dict()


@pytest.fixture
def fresh_compiler():
    torch.compiler.reset()
    yield
    torch.compiler.reset()


@pytest.mark.usefixtures("fresh_compiler")
def test_inside_a_compiled_model():
    model, inputs = Model("factored"), batch(1025)  # Too many for one graph, which is tested below.
    compiled = torch.compile(model, backend="inductor" if shutil.which("g++") else "aot_eager")
    torch.testing.assert_close(step(compiled, inputs), step(model, inputs))


@pytest.mark.usefixtures("fresh_compiler")
@every_route
def test_new_batches_do_not_compile_again(route):
    model, graphs, counts = Model(route), [], []
    compiled = torch.compile(model, backend=lambda graph, _: graphs.append(graph) or graph)
    for inputs in (batch() for _ in range(3)):
        torch.testing.assert_close(step(compiled, inputs), step(model, inputs))
        counts.append(len(graphs))
    assert counts[0] == counts[-1]


@pytest.mark.usefixtures("fresh_compiler")
def test_many_calls_stay_within_the_limit_on_recompilations():
    within, across = E2CP(), MSCP()

    def loss(x, labels):
        graph, pairs = knn_graph(x, 5), Constraints.from_pairs(*sample_pairs(labels, 9), size=30)
        scores = within(graph, Constraints.from_labels(labels))
        total = scores.at([0], [1]) + across(graph, graph, pairs).topk(2).values.sum()
        total = total + adjust_affinity(graph, scores).to_dense().sum() + graph.block([0]).sum()
        return total * mean_average_precision(scores, labels, labels)

    with torch._dynamo.config.patch(fail_on_recompile_limit_hit=True):
        assert torch.compile(loss, backend="eager")(*batch()).isfinite()


class OneBatch(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.scale, self.options = nn.Parameter(torch.rand(6) + 0.5), options
        self.within, self.across = E2CP(learn_alpha=True), MSCP()

    def forward(self, x, labels, pairs):
        graph = knn_graph((x * self.scale).exp(), 5, **self.options)
        within = self.within(graph, Constraints.from_labels(labels, balance=True))
        across = self.across(graph, graph.detach(), pairs)
        parts = within.to_dense(), within.topk(2).values, across.at([0], [1]), across.block([2])
        return sum(part.square().sum() for part in parts)


@pytest.mark.usefixtures("fresh_compiler")
@pytest.mark.parametrize(
    ("options", "sizes"),
    [({"center": True}, [30, 17, 22]), ({"metric": "euclidean", "weights": "gaussian"}, [30])],
)
def test_a_batch_compiles_as_one_graph(options, sizes):
    model, graphs = OneBatch(**options), []
    compiled = torch.compile(
        model, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph
    )
    for size in sizes:
        inputs = *batch(size), Constraints.from_pairs([(0, 1)], [(2, 3)], size=(size, size))
        torch.testing.assert_close(step(compiled, inputs), step(model, inputs))
    assert len(graphs) <= 2  # The second serves every size.
    inputs[0][3] = torch.nan
    with pytest.raises(RuntimeError, match="Bad input"):
        compiled(*inputs)


@every_route
def test_a_gradient_scaler_skips_the_step_of_an_infinite_embedding(route):
    encoder, (x, labels) = nn.Linear(6, 4), batch()
    optimizer, scaler = torch.optim.SGD(encoder.parameters(), 0.1), torch.amp.GradScaler("cpu", 2)

    def moves(x):
        before = encoder.weight.clone()
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            graph = knn_graph(encoder(x), 5)
            loss = HideAndPropagateLoss(E2CP(**ROUTES[route]))(
                graph, Constraints.from_labels(labels)
            )
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        return not torch.equal(encoder.weight, before)

    assert not moves(x.index_fill(0, torch.tensor(3), 1e6))
    assert moves(x)
    assert encoder.weight.isfinite().all()


def test_without_a_gradient_scaler_an_infinite_embedding_is_named():
    x = torch.randn(30, 4).index_fill(0, torch.tensor(3), torch.inf)
    with torch.autocast("cpu", torch.bfloat16), pytest.raises(ValueError, match="Row 3"):
        knn_graph(x.requires_grad_())
    with pytest.raises(ValueError, match="Row 3"):
        knn_graph(x.detach().half())
    with torch.autocast("cpu", torch.float16), pytest.raises(ValueError, match="Row 3"):
        ConstrainedSpectralClustering(2).fit(x)

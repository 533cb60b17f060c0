"""What can be checked about CUDA without a GPU, and the run itself wherever there is one."""

from collections import Counter
from functools import partial

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchcp
from tests.reference import EXACT_ROUTES, ROUTES
from torchcp.linalg import product

LABELS = torch.arange(45) % 3
MUST, CANNOT = torchcp.sample_pairs(LABELS, 40, generator=torch.Generator().manual_seed(0))
# Operators whose result, or its shape, the host has to wait for.
WAITING = {
    *("_local_scalar_dense", "_unique2", "bincount", "equal", "is_nonzero", "masked_select"),
    *("nonzero", "repeat_interleave", "unique_consecutive", "unique_dim"),
}


def cluster(x, **options):
    labels = LABELS.to(x.device)
    graph = torchcp.knn_graph(x, 8, metric="euclidean", weights="gaussian")
    weight = x[: len(MUST), 0].sigmoid()
    pairs = torchcp.Constraints.from_pairs(MUST, CANNOT, size=len(labels), must_link_weight=weight)
    layer = learnable(torchcp.E2CP, x, options)
    affinity = torchcp.adjust_affinity(graph, layer(graph, pairs), gain=2.0)
    loss = affinity.to_dense().square().sum() + affinity.at(MUST[:, 0], MUST[:, 1]).sum()
    return loss, torchcp.SpectralHead(3)(affinity)


def retrieve(x, **options):
    labels = LABELS.to(x.device)
    graph_a = torchcp.knn_graph(x, 8, center=True)
    graph_b = torchcp.knn_graph(x[:30].exp(), 5, metric="hellinger", weights="temperature")
    constraints = torchcp.Constraints.from_labels(labels, labels[:30], balance=True)
    scores = learnable(torchcp.MSCP, x, options)(graph_a, graph_b, constraints)
    loss = scores.topk(3).values.sum() + scores.block(slice(5), [0, 2]).square().sum()
    return loss, torchcp.mean_average_precision(scores, labels, labels[:30], k=10)


def learnable(layer, x, options):
    with x.device:
        return layer(learn_alpha=True, **options)


def run(pipeline, x, **options):
    """Return the loss, the labels or MAP, and the gradient."""
    x = x.detach().requires_grad_()
    loss, result = pipeline(x, **options)
    # `loss.backward()` would leave `torch.device(...)` behind while it runs.
    torch.autograd.graph._engine_run_backward(
        (loss,), (torch.ones_like(loss),), False, False, (), True, accumulate_grad=True
    )
    return loss.detach(), result, x.grad


class Recorder(TorchDispatchMode):
    """Notes each operator with the kernel that it would need, and each wait for the device."""

    def __init__(self):
        super().__init__()
        self.calls, self.devices, self.waits = Counter(), set(), 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        inputs = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        layouts = {x.layout for x in inputs}
        kind = "SparseCsr" if torch.sparse_csr in layouts else ""
        kind = "Sparse" if torch.sparse_coo in layouts else kind
        self.calls[operator.name(), f"{kind}CUDA"] += 1
        self.devices |= {x.device.type for x in tree_leaves(result) if isinstance(x, torch.Tensor)}
        name = operator.overloadpacket.__name__
        masked = name.startswith("index") and any(x.dtype == torch.bool for x in inputs[1:])
        self.waits += name in WAITING or masked
        return result

    def without_kernel(self):
        has = torch._C._dispatch_has_computed_kernel_for_dispatch_key
        return [name for name, key in self.calls if name.startswith("aten") and not has(name, key)]


@pytest.fixture
def record(monkeypatch):
    """Return a function that runs a pipeline as a GPU would, and gives its recorder."""
    monkeypatch.setattr(product, "choose_kernel", lambda _: product.Kernel("csr", 1024))
    monkeypatch.setattr(torch.Tensor, "numpy", lambda *_: pytest.fail("A tensor went to NumPy."))

    def record(*args, **options):
        recorder = Recorder()

        def tolist(tensor):  # It waits for a GPU, but on a CPU it calls no operator.
            recorder.waits += 1
            return torch._C.TensorBase.tolist(tensor)

        monkeypatch.setattr(torch.Tensor, "tolist", tolist)
        with recorder:
            run(*args, **options)
        return recorder

    return record


@pytest.fixture
def x():
    return 2 * torch.eye(5)[LABELS] + 0.4 * torch.randn(45, 5)


@pytest.fixture(params=[cluster, retrieve])
def pipeline(request):
    return request.param


@pytest.mark.parametrize("route", ROUTES)
def test_float32_on_each_device_gives_what_float64_does_on_the_cpu(route, pipeline, x, device):
    found = run(pipeline, x.to(device), **ROUTES[route])
    assert {each.device.type for each in found} == {device.type}
    expected = run(pipeline, x.double(), **ROUTES[route])
    torch.testing.assert_close(
        found, expected, rtol=1e-3, atol=1e-3, check_device=False, check_dtype=False
    )


@pytest.mark.parametrize("route", ROUTES)
def test_no_tensor_is_made_on_the_default_device(route, pipeline, x, record):
    with torch.device("meta"):
        assert record(pipeline, x, **ROUTES[route]).devices == {"cpu"}


@pytest.mark.parametrize("route", ROUTES)
def test_every_operator_has_a_cuda_kernel(route, pipeline, x, record):
    recorder = record(pipeline, x, **ROUTES[route])
    assert recorder.without_kernel() == []
    assert route in ("direct", "truncated") or "SparseCsrCUDA" in {key for _, key in recorder.calls}


def test_the_checks_notice_what_they_look_for(x, record):
    class Careless(torch.autograd.Function):
        @staticmethod
        def forward(_, x):
            sparse = torch.eye(len(x), device=x.device).to_sparse_csr()
            return torch.sparse.mm(sparse, x, reduce="sum").sum()

        @staticmethod
        def backward(*_):
            torch.zeros(1)

    with torch.device("meta"):
        recorder = record(lambda x: (Careless.apply(x), None), x)
    assert "meta" in recorder.devices
    assert recorder.without_kernel() == ["aten::_sparse_mm_reduce_impl"]


@pytest.mark.parametrize("route", EXACT_ROUTES)
@pytest.mark.parametrize("solver", ["chebyshev", "plain"])
def test_waits_for_the_device_do_not_grow_with_the_steps(solver, route, x, record):
    run_to = partial(record, retrieve, x, alpha=0.8, solver=solver, **ROUTES[route])
    few, many = run_to(tol=0.1), run_to(tol=1e-5)
    assert many.calls.total() > few.calls.total() + 100
    assert many.waits == few.waits > 0


@pytest.mark.parametrize("size", [64, 1024])
@pytest.mark.parametrize(("metric", "waits"), [("cosine", 2), ("euclidean", 3), ("hellinger", 3)])
def test_a_batch_waits_only_to_check_its_features_and_count_its_classes(
    metric, waits, size, record
):
    def step(x):
        graph = torchcp.knn_graph(x, metric=metric, weights="gaussian")
        labels = torchcp.Constraints.from_labels(torch.arange(size) % 5 - 1, balance=True)
        return torchcp.E2CP(learn_alpha=True)(graph, labels).to_dense().square().sum(), None

    recorder = record(step, torch.rand(size, 4))
    assert recorder.waits == waits
    assert not [name for name, _ in recorder.calls if "check_errors" in name]


@pytest.mark.parametrize("labelled", [400, 40, 0])
def test_a_retriever_fit_seldom_waits(labelled, record):
    classes = torch.arange(400) % 8
    hidden = torch.randn(8, 6)[classes] + torch.randn(400, 6)
    sources = {"a": hidden @ torch.randn(6, 32), "b": (hidden @ torch.randn(6, 20)).softmax(dim=1)}
    labels = classes.where(torch.arange(400) < labelled, -1) if labelled else None

    def fit(x):
        torchcp.CrossModalRetriever(width=8).fit(sources, labels)
        return x.sum(), None

    recorder = record(fit, torch.zeros(1))
    assert recorder.waits <= 300
    assert recorder.without_kernel() == []

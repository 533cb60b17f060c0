import copy
import io
from functools import partial

import pytest
import torch
from safetensors.torch import load, save
from torch import nn
from torch.nn.functional import normalize, one_hot
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchcp
from tests.test_cuda_readiness import Recorder
from torchcp import Constraints, PropagationLoss, knn_graph
from torchcp.linalg import product
from torchcp.losses.bank import links
from torchcp.losses.bank.members import choose_members
from training.accuracy import propagation_loss as benchmark

GENERATOR = torch.Generator().manual_seed(0)
CLASSES = torch.arange(60) % 3
LABELS = CLASSES.index_fill(0, torch.arange(9, 60), -1)
X, Y = 1.5 * one_hot(CLASSES, 6) + 0.6 * torch.randn(2, 60, 6, generator=GENERATOR)
MUST, CANNOT = torchcp.sample_pairs(CLASSES, 50, generator=GENERATOR)
KINDS = {
    "labels": Constraints.from_labels(LABELS),
    "balanced labels": Constraints.from_labels(LABELS, balance=True),
    "multi-labels": Constraints.from_labels(one_hot(LABELS + 1)[:, 1:] | (X[:, :3] > 2.5)),
    "pairs": Constraints.from_pairs(MUST, CANNOT, size=60, must_link_weight=0.7),
    "labels across": Constraints.from_labels(LABELS, LABELS.roll(3)),
    "paired labels across": Constraints.from_labels(LABELS, LABELS),
    "pairs across": Constraints.from_pairs(MUST, CANNOT, size=(60, 60)),
}
EVERY = torch.arange(60)


def call(loss, kind, index, encode=lambda x: x):
    if "across" in kind:
        return loss((encode(X[index]), encode(Y[index])), (index, index))
    return loss(encode(X[index]), index)


def state(loss):
    return copy.deepcopy(loss.state_dict())


def filled(kind="labels", **options):
    loss = PropagationLoss(KINDS[kind], **options)
    call(loss, kind, EVERY)
    return loss


def dense_loss(z, a, b, graphs, *, one_source, by_label):
    """The cross-entropy between the positive part of PZP and the softmax of the cosines."""
    inverses = []
    for w in graphs:
        s = w / (w.sum(0) * w.sum(1, keepdim=True)).sqrt()
        inverses.append(0.2 * torch.linalg.inv(torch.eye(60) - 0.8 * s))
    must, cannot = (x.relu() / x.relu().sum(1, keepdim=True).clamp(min=1) for x in (z, -z))
    f = inverses[0] @ (must - cannot) @ inverses[1]
    weights = (2 * f.relu().sum(1) / f.abs().sum(1)).clamp(max=1)
    if by_label:
        weights = f.relu().sum(1).sqrt() / f.relu().sum(1).sqrt().mean()
    logits = normalize(a) @ normalize(b).detach().T / 0.1
    if one_source:
        total = (logits.exp() * (1 - torch.eye(60))).sum(1, keepdim=True)
    else:
        total = logits.exp().sum(1) @ weights / weights.sum()
    return (weights * (normalize(f.relu(), p=1) * (total.log() - logits)).sum(1)).mean()


@pytest.mark.parametrize("kind", ["multi-labels", "pairs", "pairs across"])
def test_value_and_gradient_are_those_of_the_dense_formula(kind, device, monkeypatch):
    monkeypatch.setattr(links, "TOLERANCE", 1e-6)
    x, y, z = X.clone().requires_grad_(), Y.clone().requires_grad_(), KINDS[kind].to_dense()
    graph = partial(knn_graph, k=7 if "labels" in kind else 10, weights="temperature", center=True)
    graphs = [graph(normalize(each)).to_dense() for each in (X, Y)]
    loss, dense = (
        PropagationLoss(KINDS[kind], alpha=0.8),
        partial(dense_loss, by_label="labels" in kind),
    )
    if "across" in kind:
        found = loss((x.to(device), y.to(device)), (EVERY, EVERY))
        expected = dense(z, x, y, graphs, one_source=False)
        expected += dense(z.T, y, x, graphs[::-1], one_source=False)
    else:
        found = loss(x.to(device), EVERY)
        expected = dense(z, x, x, graphs[:1] * 2, one_source=True)
    torch.testing.assert_close(found.cpu(), expected, rtol=1e-3, atol=1e-4)
    gradients = (torch.autograd.grad(each, x) for each in (found, expected))
    torch.testing.assert_close(*gradients, rtol=1e-2, atol=1e-4)


@pytest.mark.parametrize("graph_size", [1024, 300])
@pytest.mark.parametrize("kind", ["labels", "pairs"])
def test_it_finds_classes_behind_noise_also_when_the_graph_holds_a_part(kind, graph_size):
    classes = torch.arange(1200) % 4
    x = one_hot(classes, 24) + torch.randn(1200, 24) * torch.tensor([0.25] * 4 + [0.35] * 20)
    constraints = Constraints.from_labels(benchmark.first_of_each(classes[:900], 4))
    if kind == "pairs":
        constraints = Constraints.from_pairs(*torchcp.sample_pairs(classes[:900], 200), size=900)
    model, loss = nn.Linear(24, 24), PropagationLoss(constraints, graph_size=graph_size)
    nn.init.eye_(model.weight)
    benchmark.descend(model, (loss(model(x[i]), i) for i in benchmark.shuffled(900, 32, 120)), 0.01)
    before, after = (benchmark.map_among(z, classes[900:]) for z in (x[900:], model(x[900:])))
    assert after > before + 0.15


def test_it_pays_on_real_embeddings(real_data, monkeypatch):
    monkeypatch.setenv("TORCHCP_DATA", str(real_data("collections").parent))
    plain, propagated = (
        benchmark.accuracy(make, benchmark.Problem.draw("Isolet", 0), 64, 200)
        for make in (benchmark.nothing, benchmark.propagation)
    )
    assert propagated > plain + 0.04


@pytest.mark.parametrize("kind", ["labels", "pairs"])
def test_it_sets_in_during_the_first_epoch_and_not_on_a_few_constraints(kind):
    loss = PropagationLoss(KINDS[kind])
    values = [call(loss, kind, index) for index in torch.randperm(60).split(2)]
    assert values[0] == 0
    assert values[24] > 0


def test_items_that_never_come_do_not_hold_the_loss_back():
    loss = PropagationLoss(Constraints.from_labels(CLASSES))
    for _ in range(6):
        value = call(loss, "labels", EVERY[:12])
    assert value > 0.5


@pytest.mark.parametrize("kind", ["labels", "pairs across"])
@pytest.mark.parametrize("stop", [0, 1, 7])
def test_a_resumed_run_is_the_unbroken_one(kind, stop):
    batches = list(benchmark.shuffled(60, 16, 14))
    unbroken, resumed = (PropagationLoss(KINDS[kind], refresh_every=5) for _ in range(2))
    call(resumed, kind, EVERY)  # Loading replaces whatever was there.
    for index in batches[:stop]:
        call(unbroken, kind, index)
    resumed.load_state_dict(load(save(unbroken.state_dict())))
    for index in batches[stop:]:
        assert call(resumed, kind, index) == call(unbroken, kind, index)
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)


def test_a_state_of_other_data_or_a_later_version_is_refused():
    stored = state(filled())
    with pytest.raises(ValueError, match="same training set"):
        PropagationLoss(Constraints.from_labels(LABELS[:50])).load_state_dict(stored)
    with pytest.raises(RuntimeError, match=r"Missing key.*bank\.vectors"):
        filled().load_state_dict({k: v for k, v in stored.items() if k != "bank.vectors"})
    stored["bank._extra_state"][0] += 1
    with pytest.raises(ValueError, match="Upgrade torchcp"):
        filled().load_state_dict(stored)


@pytest.mark.parametrize("mode", ["eval", "no_grad", "inference_mode"])
def test_validation_leaves_it_alone(mode):
    fresh, loss = PropagationLoss(KINDS["labels"]), filled()
    before = state(loss)
    with getattr(torch, mode, torch.enable_grad)():
        values = [each.train(mode != "eval")(Y, EVERY) for each in (fresh, loss)]
    assert values[0] == 0 < values[1]
    torch.testing.assert_close(loss.state_dict(), before, rtol=0, atol=0)
    assert fresh.train()(X, EVERY) == filled().eval()(X, EVERY)


def test_it_moves_with_its_module_but_is_never_rounded_broadcast_or_averaged():
    model = nn.Sequential(filled())
    before = state(model)
    assert not list(model.buffers())
    torch.testing.assert_close(model.half().state_dict(), before, rtol=0, atol=0)
    torch.save(model, io.BytesIO())
    assert {each.device.type for each in model.to("meta").state_dict().values()} == {"meta"}


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_other_precisions(dtype):
    with torch.autocast("cpu", torch.bfloat16):
        value = PropagationLoss(KINDS["labels"])(X.to(dtype), EVERY.int())
    assert value.dtype == torch.promote_types(dtype, torch.float32)
    assert value.item() == pytest.approx(filled().eval()(X, EVERY).item(), rel=0.05)


@pytest.mark.parametrize("size", [0, 1])
@pytest.mark.parametrize("kind", ["labels", "paired labels across"])
def test_tiny_batches(kind, size):
    loss, scale = PropagationLoss(KINDS[kind]), torch.ones(6, requires_grad=True)
    for start in range(20):
        call(loss, kind, EVERY[start : start + size], scale.mul).backward()
    assert scale.grad.isfinite().all()
    assert scale.grad.any() == size


def test_the_bank_is_a_running_mean_in_which_the_later_of_two_views_counts():
    loss = filled()
    loss(Y[:3], [5, 7, 5])
    expected = normalize(X)
    expected[[7, 5]] = normalize(expected[[7, 5]] + normalize(Y[1:3]))
    torch.testing.assert_close(loss.bank.vectors, expected)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, 0.0])
def test_an_embedding_without_a_direction_is_skipped(bad):
    loss, clean = filled(), filled()
    x = Y[:8].index_fill(0, torch.tensor(0), bad).requires_grad_()
    with pytest.warns(UserWarning, match="skips embeddings"):
        value = loss(x, EVERY[:8])
    assert value == clean(Y[1:8], EVERY[1:8])
    assert torch.autograd.grad(value, x)[0].isfinite().all()
    torch.testing.assert_close(loss.state_dict(), clean.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("embeddings", "index", "message"),
    [
        (X[:2], [0, 60], "holds 60.*from 0 to 59"),
        (X[:2], [-1, 0], "holds -1"),
        (X[:2], [0.0, 1.0], "whole row number"),
        (X[:2], [0, 1, 2], "each of the 2 embeddings"),
        (X[:2, :4], [0, 1], "width 4.*width 6"),
        (X[0], [0], r"\[batch, width\]"),
        ((X, Y), (EVERY, EVERY), "2 source"),
        ((X, Y[:, :4]), (EVERY, EVERY), "widths 6 and 4"),
        ((X, Y), EVERY, "index_a, index_b"),
    ],
)
def test_a_bad_batch_is_named_and_changes_nothing(embeddings, index, message):
    loss = filled()
    before = state(loss)
    with pytest.raises(ValueError, match=message):
        loss(embeddings, index)
    torch.testing.assert_close(loss.state_dict(), before, rtol=0, atol=0)


def test_bad_arguments():
    for name in ("alpha", "width", "n_neighbors", "temperature", "refresh_every", "graph_size"):
        with pytest.raises(ValueError, match=f"{name}=0"):
            PropagationLoss(KINDS["labels"], **{name: 0})
    with pytest.raises(ValueError, match="from_labels"):
        PropagationLoss(LABELS)
    with pytest.raises(ValueError, match="one size"):
        PropagationLoss(Constraints.from_labels(LABELS, LABELS[:9]), paired=True)
    with pytest.raises(ValueError, match="link two sources"):
        PropagationLoss(KINDS["labels across"])(X, EVERY)


@pytest.mark.parametrize("cannot_link", [None, CANNOT])
def test_without_a_must_link_it_says_that_it_does_nothing(cannot_link):
    with pytest.warns(UserWarning, match="stays at 0"):
        loss = PropagationLoss(Constraints.from_pairs(None, cannot_link, size=60))
    assert loss(X, EVERY) == 0


def test_one_list_of_labels_serves_two_paired_sources_and_unlike_sizes_are_fine():
    both = partial(call, kind="across", index=EVERY)
    assert both(PropagationLoss(KINDS["labels"])) == both(filled("paired labels across").eval())
    loss = PropagationLoss(Constraints.from_labels(LABELS, LABELS[:20]))
    assert loss((X, Y[:20]), (EVERY, EVERY[:20])) > 0


def test_a_full_graph_keeps_rare_labels_and_both_ends_of_its_pairs():
    seen = 1 + EVERY
    members, share = choose_members(KINDS["labels"], seen, seen, 20)
    assert (sorted(members.tolist()), share) == ([*range(9), *range(49, 60)], 1)
    pairs = Constraints.from_pairs([(row, 59 - row) for row in range(30)], size=60)
    members, _ = choose_members(pairs, seen, seen, 8)
    assert sorted(members.tolist()) == [28, 29, 30, 31, 56, 57, 58, 59]


def test_no_array_grows_with_the_square_of_the_items():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            result = operator(*args, **(kwargs or {}))
            sizes = (x.numel() for x in tree_leaves(result) if isinstance(x, torch.Tensor))
            self.size = max([self.size, *sizes])
            return result

    pairs = torch.arange(20_000).view(-1, 2)
    loss = PropagationLoss(Constraints.from_pairs(pairs, size=20_000), graph_size=256)
    with Largest() as largest:
        values = [loss(torch.randn(500, 4), index) for index in pairs.view(-1, 500)[:4]]
    assert values[-1] > 0
    assert largest.size <= 500 * 256


@pytest.mark.parametrize("kind", ["labels", "pairs across"])
def test_it_is_ready_for_cuda_and_waits_once_a_source_between_refreshes(kind, monkeypatch):
    monkeypatch.setattr(product, "choose_kernel", lambda _: product.Kernel("csr", 1024))
    monkeypatch.setattr(torch.Tensor, "numpy", lambda *_: pytest.fail("A tensor went to NumPy."))
    with torch.device("meta"):
        loss = PropagationLoss(KINDS[kind], graph_size=48)
        with Recorder() as refreshing:
            for _ in range(4):
                call(loss, kind, EVERY)
        with Recorder() as between:
            call(loss, kind, EVERY)
    assert (refreshing.devices, refreshing.without_kernel()) == ({"cpu"}, [])
    assert between.waits == 1 + ("across" in kind)

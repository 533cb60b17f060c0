import copy
import warnings

import pytest
import torch
from torch.nn.functional import binary_cross_entropy, cross_entropy

import torchcp
from torchcp import Constraints, HideAndPropagateLoss, knn_graph, soft_target_loss
from torchcp.constraints.hiding import hide

LABELS = torch.arange(24) % 3
PARTIAL = LABELS.index_fill(0, torch.arange(6), -1)
MUST, CANNOT = torchcp.sample_pairs(LABELS, 60, generator=torch.Generator().manual_seed(0))
KINDS = {
    "pairs": Constraints.from_pairs(MUST, CANNOT, size=24, must_link_weight=0.5),
    "labels": Constraints.from_labels(PARTIAL),
    "pairs across": Constraints.from_pairs(MUST, CANNOT, size=(24, 24)),
    "labels across": Constraints.from_labels(PARTIAL, LABELS, balance=True),
}


def seeded():
    return torch.Generator().manual_seed(1)


def loss_of(x, kind):
    graph = knn_graph(x, 5, weights="gaussian")
    if "across" in kind:
        loss = HideAndPropagateLoss(torchcp.MSCP(0.6))
        return loss(graph, graph, KINDS[kind], generator=seeded())
    return HideAndPropagateLoss()(graph, KINDS[kind], generator=seeded())


@pytest.mark.parametrize("kind", KINDS)
def test_what_is_hidden_is_true_and_no_longer_visible(kind):
    whole = KINDS[kind].to_dense(torch.float64)
    visible, hidden = hide(KINDS[kind], 0.5, seeded())
    left = visible.to_dense(torch.float64)
    assert torch.equal(hidden.values, whole[hidden.row, hidden.col])
    assert hidden.values.all()
    assert not left[hidden.row, hidden.col].any()
    assert torch.equal(left, whole * (left != 0))
    assert "across" in kind or torch.equal(left, left.T)
    if "labels" in kind:
        assert not left[hidden.row].any()
        assert int(left.any(dim=1).sum()) == 9
    else:
        assert len(hidden.values) == 30


def test_many_hidden_labels_are_scored_on_a_sample_of_their_pairs():
    _, hidden = hide(Constraints.from_labels(torch.arange(2000) % 4), 0.5, None)
    assert (len(hidden.row.unique()), len(hidden.col.unique())) == (1000, 256)


@pytest.mark.parametrize("kind", KINDS)
def test_the_loss_matches_the_dense_formula(kind, device):
    x = torch.randn(24, 4, dtype=torch.float64)
    w = knn_graph(x, 5, weights="gaussian").to_dense()
    s = w / (w.sum(0) * w.sum(1, keepdim=True)).sqrt()
    p = 0.4 * torch.linalg.inv(torch.eye(24) - 0.6 * s)
    visible, hidden = hide(KINDS[kind], 0.5, seeded())
    z = visible.to_dense(torch.float64)
    must, cannot = ((p @ part.relu() @ p)[hidden.row, hidden.col] for part in (z, -z))
    floor, weight = 1e-3 * (must + cannot).mean(), hidden.values.abs()
    chance, truth = (must + floor) / (must + cannot + 2 * floor), (hidden.values > 0).double()
    expected = binary_cross_entropy(chance, truth, weight / weight.mean())
    torch.testing.assert_close(loss_of(x.to(device), kind).cpu(), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_reach_the_features_through_the_fixed_point(kind):
    x = torch.randn(24, 3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: loss_of(x, kind), x, fast_mode=True)


def test_training_on_it_finds_the_feature_that_the_labels_follow():
    labels = torch.arange(120) % 2
    x = torch.cat([labels[:, None] + 0.2 * torch.randn(120, 1), torch.randn(120, 4)], dim=1)
    scale, loss = torch.ones(5, requires_grad=True), HideAndPropagateLoss()
    optimizer = torch.optim.Adam([scale], lr=0.05)
    for _ in range(20):
        optimizer.zero_grad()
        graph = knn_graph(x * scale, 15, metric="euclidean")
        loss(graph, Constraints.from_labels(labels)).backward()
        optimizer.step()
    assert scale[0] > 2 * scale[1:].abs().max()


@pytest.mark.parametrize(
    "constraints",
    [
        Constraints.from_pairs(size=24),
        Constraints.from_pairs([(0, 1)], size=24),
        Constraints.from_labels([-1] * 24),
        Constraints.from_labels([0] + [-1] * 23),
        Constraints.from_pairs(MUST, size=24),
    ],
)
def test_a_batch_with_next_to_no_constraints_has_finite_gradients(constraints):
    x = torch.randn(24, 4, requires_grad=True)
    loss = HideAndPropagateLoss()(knn_graph(x, 5), constraints)
    loss.backward()
    assert 0 <= loss < 0.7
    assert x.grad.isfinite().all()


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder, self.head = torch.nn.Linear(6, 4), torchcp.ClusterHead(4, 3)
        self.loss = HideAndPropagateLoss(torchcp.E2CP(learn_alpha=True))

    def forward(self, x):
        z = self.encoder(x)
        graph = knn_graph(z, 5)
        scores = self.loss.layer(graph, KINDS["pairs"])
        cut = torchcp.normalized_cut_loss(self.head(z), torchcp.adjust_affinity(graph, scores))
        hidden = self.loss(graph, KINDS["labels"], generator=torch.manual_seed(0))
        return hidden + cut + soft_target_loss(z @ z.T, scores.to_dense())


def test_all_losses_work_copied_compiled_under_autocast_and_after_inference_mode():
    model, x = Model(), torch.randn(24, 6)
    with torch.inference_mode():
        expected = model(x).item()
    with torch.autocast("cpu", torch.bfloat16):
        mixed = model(x)
    assert (mixed.dtype, mixed.item()) == (torch.float32, pytest.approx(expected, rel=0.1))
    results = [model(x), copy.deepcopy(model)(x), torch.compile(model, backend="aot_eager")(x)]
    assert [result.item() for result in results] == pytest.approx([expected] * 3)
    plain, compiled = (torch.autograd.grad(results[at], [*model.parameters()]) for at in (0, 2))
    torch.testing.assert_close(compiled, plain)
    assert all(gradient.abs().sum() > 0 for gradient in plain)


def test_binary_targets_are_weighted_by_size_at_any_scale():
    logits, scores = torch.randn(5, 7), torch.randn(5, 7, requires_grad=True)
    weight = (scores.abs() / scores.abs().mean()).detach()
    expected = binary_cross_entropy(logits.sigmoid(), (scores > 0).float(), weight)
    torch.testing.assert_close(soft_target_loss(logits, 1e-9 * scores), expected)
    assert not soft_target_loss(logits, scores).requires_grad


def test_softmax_targets_skip_rows_without_a_positive_score():
    logits, scores = torch.randn(3, 3), torch.tensor([[3.0, 1, -5], [0, -1, 0], [0, 0, 1e-6]])
    expected = cross_entropy(logits[[0, 2]], torch.tensor([[0.75, 0.25, 0], [0, 0, 1]]))
    torch.testing.assert_close(soft_target_loss(logits, scores, kind="softmax"), expected)


@pytest.mark.parametrize("kind", ["binary", "softmax"])
def test_masked_logits_and_missing_targets_stay_finite(kind):
    logits = torch.tensor([[-torch.inf, 1.0, 2.0]], requires_grad=True)
    loss = soft_target_loss(logits, torch.tensor([[0.0, 1.0, -1.0]]), kind=kind)
    assert torch.autograd.grad(loss, logits)[0].isfinite().all()
    assert loss.isfinite()
    assert soft_target_loss(logits, torch.zeros(1, 3), kind=kind) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: HideAndPropagateLoss(hide=1), "hide=1"),
        (lambda: HideAndPropagateLoss(0.5), "E2CP or an MSCP"),
        (lambda: HideAndPropagateLoss()(torch.eye(24), LABELS), "then Constraints"),
        (lambda: HideAndPropagateLoss()(torch.eye(24), KINDS["pairs"]), "knn_graph"),
        (lambda: soft_target_loss(torch.eye(2), torch.eye(3)), "block"),
        (lambda: soft_target_loss(torch.eye(2), torch.eye(2), kind="kl"), "kind"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_it_warns_once_when_batches_have_too_few_labels():
    graph, loss = knn_graph(torch.randn(24, 4), 5), HideAndPropagateLoss()
    few = Constraints.from_labels(LABELS.index_fill(0, torch.arange(20), -1))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for constraints in (KINDS["labels"], KINDS["pairs"], few):  # As at the end of an epoch.
            loss(graph, constraints)
        assert not caught
        for _ in range(5):
            loss(graph, few)
    (warning,) = caught
    assert "cover 4 items, and it needs 9" in str(warning.message)

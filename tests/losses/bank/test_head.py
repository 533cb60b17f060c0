"""The loss with labels, a teacher, a head and fixed features, and what it shows of its work."""

import copy
import math

import pytest
import torch
from sklearn.metrics import adjusted_rand_score
from torch import nn
from torch.nn.functional import cross_entropy, normalize, one_hot

import torchcp
from tests.losses.bank.test_loss import CANNOT, CLASSES, EVERY, KINDS, LABELS, MUST, X, Y, filled
from tests.test_cuda_readiness import Recorder
from torchcp import Constraints, PropagationLoss, knn_graph
from torchcp.losses.bank import classes, graphs
from training.accuracy import propagation_loss as benchmark

LOGITS, TEACHER_LOGITS = X[:, :3] + 0.1, Y[:, :3]


def blobs(sizes, spread=0.25, width=12):
    truth = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    truth = truth[torch.randperm(len(truth))]
    return one_hot(truth, width) + spread * torch.randn(len(truth), width), truth


def from_labels(truth, count, **options):
    labels = benchmark.first_of_each(truth, count)
    return PropagationLoss(Constraints.from_labels(labels), **options)


def dense_classes(points, labels, others=None):
    """Return q, the reach and the classes' means, for three classes of one size."""
    graph = sum(
        knn_graph(x, 7, weights="temperature", center=True).to_dense() for x in others or [points]
    )
    seeds, degrees = one_hot(labels + 1)[:, 1:].float(), graph.sum(1)
    transition = graph / degrees.outer(degrees).sqrt()
    scores = normalize(torch.linalg.solve(torch.eye(60) - 0.85 * transition, seeds), p=1, dim=0)
    mass = scores.sum(1) / degrees.sqrt()
    reach, q = (
        mass / (mass + 0.05 * mass.mean()),
        normalize(normalize(scores, p=1) + 1e-4, p=2) ** 2,
    )
    squares, factors = q, torch.ones(3)
    for _ in range(10):
        factors = (factors * reach.sum() / 3 / (reach @ q)).clamp(1 / 4, 4)
        q = normalize(squares * factors, p=1)
    q, reach = q.where(labels[:, None] < 0, seeds), reach.where(labels < 0, 1)
    return q, reach, normalize(q * (reach * certainty(q))[:, None], p=1, dim=0).T @ points


def certainty(q):
    return 1 + torch.xlogy(q, q).sum(1) / math.log(3)


@pytest.fixture
def exact(monkeypatch):
    monkeypatch.setattr(classes, "TOLERANCE", 1e-6)


def assert_same_loss(found, expected, *inputs):
    torch.testing.assert_close(found.cpu(), expected, rtol=1e-3, atol=1e-4)
    gradients = (torch.autograd.grad(each, inputs) for each in (found, expected))
    torch.testing.assert_close(*gradients, rtol=1e-2, atol=1e-4)


@pytest.mark.usefixtures("exact")
@pytest.mark.parametrize("kind", ["labels", "balanced labels"])
@pytest.mark.parametrize("teacher", [False, True])
def test_value_and_gradient_are_those_of_the_docstring(kind, teacher, device):
    z, logits = X.clone().requires_grad_(), LOGITS.clone().requires_grad_()
    bank = normalize(Y if teacher else X)
    q, reach, means = dense_classes(bank, LABELS)
    if teacher:
        p = TEACHER_LOGITS.softmax(1)
        q = normalize(q * (p / p.mean(0)).sqrt(), p=1)
    w, cosines = reach * certainty(q), normalize(z) @ bank.T
    total = ((cosines / 0.1).exp() * (1 - torch.eye(60))).sum(1).log()
    each = total - (normalize(z) * (q @ means)).sum(1) / 0.1
    expected = (w * (each + cross_entropy(logits, q, reduction="none") / 2)).mean()
    more = {"logits": logits.to(device)}
    if teacher:
        expected += (1 - 1 / 1200) * cross_entropy(cosines / 0.2, EVERY)
        more |= {"teacher": Y.to(device), "teacher_logits": TEACHER_LOGITS.to(device)}
    assert_same_loss(PropagationLoss(KINDS[kind])(z.to(device), EVERY, **more), expected, z, logits)


@pytest.mark.usefixtures("exact")
@pytest.mark.parametrize("paired", [False, True])
def test_two_sources_are_drawn_to_each_others_classes(paired):
    a, b, both = (
        X.clone().requires_grad_(),
        Y.clone().requires_grad_(),
        [normalize(X), normalize(Y)],
    )
    labels = [LABELS, LABELS if paired else LABELS.roll(3)]
    sides = [dense_classes(*x, both if paired else None) for x in zip(both, labels, strict=True)]
    expected = 0
    for z, (q, reach, _), other, (*_, means) in zip(
        (a, b), sides, both[::-1], sides[::-1], strict=True
    ):
        w = reach * certainty(q)
        total = ((normalize(z) @ other.T / 0.1).exp().sum(1) @ w / w.sum()).log()
        expected += (w * (total - (normalize(z) * (q @ means)).sum(1) / 0.1)).mean()
    found = PropagationLoss(Constraints.from_labels(*labels))((a, b), (EVERY, EVERY))
    assert_same_loss(found, expected, a, b)


def test_the_pairs_term_is_their_likelihood_under_the_head():
    logits = LOGITS.clone().requires_grad_()
    loss = PropagationLoss(Constraints.from_pairs(MUST, CANNOT, size=60))
    found, z = loss._terms(X, EVERY, logits=logits)["pairs"], loss.constraints.to_dense()
    together = logits.softmax(1) @ LOGITS.softmax(1).T
    flips = max(loss.snapshot.flip_rate, 0.01)
    chance = flips + (1 - 2 * flips) * together.where(z > 0, 1 - together)
    assert_same_loss(found, -2.5 * chance[z != 0].log().mean(), logits)


def test_each_view_is_trained_and_their_mean_is_remembered():
    loss, views = filled().eval(), torch.stack([X, Y], dim=1)
    each = [loss(x, EVERY, logits=x[:, :3]) for x in (X, Y)]
    torch.testing.assert_close(loss(views, EVERY, logits=views[:, :, :3]), sum(each) / 2)
    (fresh := PropagationLoss(KINDS["labels"]))(views, EVERY)
    torch.testing.assert_close(fresh.bank.vectors, normalize(normalize(X) + normalize(Y)))


def test_oversampled_labels_count_as_in_the_training_set():
    loss, rows = filled().eval(), torch.cat([EVERY, *[EVERY[:9]] * 4])
    torch.testing.assert_close(96 * loss(X[rows], rows), 60 * loss(X, EVERY))


def test_a_sampler_of_labelled_items_alone_leaves_the_embeddings_alone_and_is_told():
    loss = PropagationLoss(KINDS["labels"])
    with pytest.warns(UserWarning, match="labelled items alone"):
        values = [loss(X[:9], EVERY[:9]) for _ in range(4)]
    assert max(values) < 1e-6


def test_a_small_part_of_the_set_sets_in_or_is_told():
    labels = torch.cat([LABELS, torch.arange(50_000) % 30 - 27]).clamp(min=-1)
    loss = PropagationLoss(Constraints.from_labels(labels))
    assert [loss(X, EVERY) for _ in range(4)][-1] > 0.5
    loss = PropagationLoss(KINDS["labels"])
    with pytest.warns(UserWarning, match="no label or must-link"):
        assert not any(loss(X[9:], EVERY[9:]) for _ in range(4))


def test_what_no_label_reaches_gets_no_target():
    x, truth = blobs([80] * 4, spread=0.1)
    loss = PropagationLoss(
        Constraints.from_labels(benchmark.first_of_each(truth, 3).where(truth < 2, -1))
    )
    loss(x.requires_grad_(), torch.arange(320)).backward()
    assert x.grad[truth >= 2].abs().max() < 1e-3 * x.grad[truth < 2].abs().max()
    torch.testing.assert_close(loss.pseudo_labels()[truth >= 2], torch.full((160, 2), 0.5))
    assert loss.metrics() == pytest.approx({"coverage": 0.5, "agreement": 1})


@pytest.mark.parametrize("graph_size", [4096, 400])
def test_classes_keep_their_unequal_sizes_whatever_the_counts_of_their_labels(graph_size):
    x, truth = blobs([600, 150, 40, 40], spread=0.15)
    loss = from_labels(truth, 5, graph_size=graph_size)
    loss(x, torch.arange(830))
    assert (loss.pseudo_labels().argmax(dim=1) == truth).float().mean() > 0.95


def test_a_giant_class_is_not_shared_out_among_many_even_ones():
    x, truth = blobs([400] + [20] * 29, spread=0.12, width=30)
    (loss := from_labels(truth, 2))(x, torch.arange(980))
    assert (loss.pseudo_labels().argmax(dim=1)[truth == 0] == 0).float().mean() > 0.9


def test_column_c_is_class_c_and_strings_are_sorted():
    numbers = torch.tensor([1, 4, 2, -1])[LABELS]
    loss, logits = (
        PropagationLoss(Constraints.from_labels(numbers)),
        torch.zeros(60, 6).requires_grad_(),
    )
    loss(X, EVERY, logits=logits, labels=numbers).backward()
    assert torch.equal(logits.grad.argmin(dim=1), loss.pseudo_labels().argmax(dim=1))
    assert torch.equal(logits.grad[:9].argmin(dim=1), numbers[:9])
    words = [["b", "c", "a", None][each] for each in LABELS]
    (loss := PropagationLoss(Constraints.from_labels(words)))(X, EVERY, labels=words)
    assert loss.pseudo_labels()[:3].argmax(dim=1).tolist() == [1, 2, 0]
    with pytest.raises(ValueError, match="Row 0 has the label 'b'"):
        loss(X, EVERY, labels=["a"] * 60)


@pytest.mark.parametrize("kind", ["labels", "pairs"])
def test_agreement_tells_a_graph_that_helps_from_noise(kind):
    x, truth = blobs([100] * 4)
    z = Constraints.from_labels(benchmark.first_of_each(truth, 20))
    if kind == "pairs":
        z = Constraints.from_pairs(*torchcp.sample_pairs(truth, 800), size=400)
    good, noise = PropagationLoss(z), PropagationLoss(z)
    assert good.metrics() == {"coverage": 0, "agreement": 0}
    good(x, torch.arange(400))
    noise(x.roll(7, 0), torch.arange(400))
    assert good.metrics()["agreement"] > 0.85
    assert noise.metrics()["agreement"] < (0.45 if kind == "labels" else 0.6)


@pytest.mark.parametrize(
    ("sizes", "n_pairs"), [([50] * 8, 400), ([250, 90, 30, 30], 400), ([50] * 4, 6)]
)
def test_a_head_learns_every_cluster_from_pairs(sizes, n_pairs):
    x, truth = blobs(sizes, spread=0.18)
    pairs = torch.tensor([[*(truth == 0).nonzero()[:2, 0]]]), None
    pairs = torchcp.sample_pairs(truth, n_pairs) if n_pairs > 6 else pairs
    loss = PropagationLoss(Constraints.from_pairs(*pairs, size=len(x)), refresh_every=10)
    head, batches = nn.Linear(12, len(sizes)), benchmark.shuffled(len(x), 64, 140)
    benchmark.descend(head, (loss(x[i], i, logits=head(x[i])) for i in batches), 0.05)
    assert adjusted_rand_score(truth, head(x).argmax(dim=1)) > 0.9
    assert (loss.pseudo_labels().argmax(dim=1) == head(x).argmax(dim=1)).float().mean() > 0.95


def test_must_links_mend_first_clusters_that_are_wrong():
    x, truth = blobs([100] * 4, spread=0.15)
    z = Constraints.from_pairs(*torchcp.sample_pairs(truth, 1000), size=400)
    loss, logits = PropagationLoss(z, refresh_every=1), 5.0 * one_hot(truth)
    loss(x, torch.arange(400), logits=logits)
    merged = loss.snapshot.clusters.clamp(max=2), loss.snapshot.seeds.clamp(max=2)
    loss.snapshot.replace(clusters=merged[0], seeds=merged[1])
    for _ in range(2):
        loss(x, torch.arange(400), logits=logits)
    assert adjusted_rand_score(truth, loss.pseudo_labels().argmax(dim=1)) > 0.95


@pytest.mark.parametrize("kind", ["labels", "pairs", "two towers"])
@pytest.mark.parametrize("graph_size", [4096, 200])
def test_features_give_the_first_targets_and_then_join_the_bank(kind, graph_size):
    (x, truth), rows = blobs([100] * 4, spread=0.15), torch.arange(400)
    z, features = (
        Constraints.from_labels(benchmark.first_of_each(truth, 3)),
        x @ torch.randn(12, 300),
    )
    if kind == "pairs":
        z = Constraints.from_pairs(*torchcp.sample_pairs(truth, 200), size=400)
    towers = kind == "two towers"
    loss = PropagationLoss(z, features=(x, features) if towers else features, graph_size=graph_size)

    def agreement(index):
        noise = torch.randn(len(index), 64)
        if towers:
            assert loss((noise, -noise), (index, index)) > 0
        else:
            assert loss(noise, index, logits=noise[:, :4]) > 0
        found = loss.pseudo_labels()
        return adjusted_rand_score(truth, (found[1] if towers else found).argmax(dim=1))

    assert agreement(rows[:8]) > 0.9
    assert loss.snapshot.features_alone
    assert agreement(rows) > (0.9 if graph_size > 400 else 0.15)
    assert not loss.snapshot.features_alone


def test_new_constraints_take_effect_at_once():
    x, truth = blobs([60] * 3, spread=0.1)
    labels, rows = benchmark.first_of_each(truth, 2), torch.arange(180)
    loss = PropagationLoss(Constraints.from_labels(labels.where(truth == 0, -1)))
    loss(x, rows)
    loss.constraints += Constraints.from_labels(labels.where(truth == 1, -1))
    found = loss.pseudo_labels()
    assert torch.equal(found.argmax(dim=1)[truth < 2], truth[truth < 2])
    assert found[truth == 2].max() < 0.51
    bridge = [(int((truth == 1).nonzero()[-1]), int(each)) for each in (truth == 2).nonzero()[:9]]
    loss.set_constraints(loss.constraints + Constraints.from_pairs(bridge, size=180))
    assert loss.pseudo_labels()[truth == 2, 1].min() > 0.7
    with pytest.raises(ValueError, match="Other items need a new"):
        loss.set_constraints(KINDS["labels"])


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"labels": CLASSES.roll(1)}, "Row 0 has the label 0 .* Indexed"),
        ({"labels": CLASSES[:5]}, "one label for each of the 60"),
        ({"logits": LOGITS[:, :2]}, "2 columns, but the labels need 3"),
        ({"logits": X}, "have had 3 columns and 6"),
        ({"logits": LOGITS[:5]}, "logits must have 60 rows"),
        ({"logits": LOGITS[:, 0]}, r"\[batch, classes\]"),
        ({"teacher": LOGITS}, "teacher must have 60 rows of 6"),
        ({"logits": LOGITS, "teacher_logits": X}, "teacher_logits must have 60 rows of 3"),
    ],
)
def test_a_bad_companion_is_named_and_changes_nothing(more, message):
    (loss := filled())(X, EVERY, logits=LOGITS, labels=CLASSES)
    before = copy.deepcopy(loss.state_dict())
    with pytest.raises(ValueError, match=message):
        loss(Y, EVERY, **more)
    torch.testing.assert_close(loss.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("name", ["logits", "teacher", "teacher_logits"])
def test_an_item_whose_companion_is_not_finite_is_skipped(name):
    more = {"logits": LOGITS, "teacher": Y, "teacher_logits": TEACHER_LOGITS}
    loss, clean = filled(), filled()
    with pytest.warns(UserWarning, match="skips"):
        value = loss(X, EVERY, **more | {name: more[name].index_fill(0, EVERY[:1], torch.nan)})
    assert value == clean(X[1:], EVERY[1:], **{key: each[1:] for key, each in more.items()})
    torch.testing.assert_close(loss.state_dict(), clean.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("kind", ["labels", "pairs"])
def test_it_can_start_from_nothing(kind):
    nothing = Constraints.from_labels(-torch.ones(60))
    with pytest.warns(UserWarning, match="stays at 0"):
        loss = PropagationLoss(nothing if kind == "labels" else Constraints.from_pairs(size=60))
    assert loss(X, EVERY, logits=LOGITS).isfinite()
    assert set(loss.metrics()) == {"coverage", "agreement"}
    loss.constraints += KINDS[kind]
    assert adjusted_rand_score(CLASSES, loss.pseudo_labels().argmax(dim=1)) > 0.6


def test_what_the_constraints_cannot_give():
    with pytest.raises(ValueError, match="multi-labels"):
        PropagationLoss(KINDS["multi-labels"])(X, EVERY, logits=LOGITS)
    with pytest.raises(ValueError, match="one source only"):
        PropagationLoss(KINDS["pairs across"])((X, Y), (EVERY, EVERY), logits=(LOGITS, LOGITS))
    with pytest.raises(ValueError, match="teacher as a pair"):
        PropagationLoss(KINDS["labels"])((X, Y), (EVERY, EVERY), teacher=X)
    with pytest.raises(ValueError, match="train with logits"):
        filled("pairs").pseudo_labels()
    with pytest.raises(ValueError, match="Omit them"):
        filled("pairs")(X, EVERY, labels=CLASSES)
    with pytest.raises(ValueError, match="features has 5 rows"):
        PropagationLoss(KINDS["labels"], features=X[:5])


def test_a_large_graph_finds_nearly_all_neighbours(monkeypatch):
    x = blobs([100] * 12, width=12)[0]
    exact = graphs.bank_graph(x, 7).to_dense()
    monkeypatch.setattr(graphs, "_CANDIDATES", 400)
    monkeypatch.setattr(graphs, "_CELL", 50)
    assert (graphs.bank_graph(x, 7).to_dense() - exact).abs().sum() < 0.05 * exact.sum()


@pytest.mark.parametrize("kind", ["labels", "pairs"])
def test_two_views_follow_the_device_and_bfloat16(kind):
    more = {"logits": LOGITS, "teacher": Y, "teacher_logits": TEACHER_LOGITS}
    expected = PropagationLoss(KINDS[kind], graph_size=48)(X, EVERY, **more)
    more = {name: each.bfloat16() for name, each in more.items()}
    with torch.device("meta"), torch.autocast("cpu", torch.bfloat16):
        loss = PropagationLoss(KINDS[kind], graph_size=48)
        values = [loss(X.bfloat16(), EVERY, **more) for _ in range(4)]
        with Recorder() as between:
            loss(X.bfloat16(), EVERY, **more)
    assert values[0].item() == pytest.approx(expected.item(), rel=0.05)
    assert (between.devices, between.without_kernel()) == ({"cpu"}, [])
    assert between.waits == (1 if kind == "labels" else 2)

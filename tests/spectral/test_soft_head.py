import contextlib

import pytest
import torch
from sklearn.metrics import adjusted_rand_score
from torch.nn.functional import one_hot

import torchcp
from torchcp import ClusterHead, normalized_cut_loss

LABELS = torch.arange(90) % 3


def blobs():
    return 2 * one_hot(LABELS, 5) + 0.4 * torch.randn(90, 5)


def test_hard_assignments_give_the_normalised_cut():
    graph = torchcp.knn_graph(torch.randn(90, 4), 6)
    w = graph.to_dense()
    cut = sum(w[c == LABELS][:, c != LABELS].sum() / w[c == LABELS].sum() for c in range(3))
    torch.testing.assert_close(normalized_cut_loss(one_hot(LABELS), graph), cut / 3)


def test_one_cluster_for_all_is_no_better_than_no_decision():
    w, lumped = torch.rand(6, 6), one_hot(torch.zeros(6).long(), 3)
    undecided = normalized_cut_loss(torch.full((6, 3), 1 / 3), w)
    torch.testing.assert_close(normalized_cut_loss(lumped, w), undecided)


def test_the_cut_has_gradients_in_both_arguments_and_survives_an_empty_graph():
    q, w = (torch.rand(5, n, dtype=torch.float64, requires_grad=True) for n in (2, 5))
    assert torch.autograd.gradcheck(normalized_cut_loss, (q, w))
    assert not torch.autograd.grad(normalized_cut_loss(q, torch.zeros(5, 5)), q)[0].any()


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.no_grad, torch.inference_mode])
def test_the_head_starts_from_the_spectral_clusters_and_assigns_new_items(mode, device):
    head = ClusterHead(5, 3).to(device)
    with mode():
        x = blobs().to(device)
        clusters = torchcp.SpectralHead(3)(torchcp.knn_graph(x, 10))
        head.start_from(x, clusters)
        assert torch.equal(head(x).argmax(dim=1), clusters)
    unseen = head(blobs().to(device))
    assert unseen.requires_grad
    assert adjusted_rand_score(LABELS, unseen.argmax(dim=1).cpu()) > 0.95


def test_the_cut_mends_a_poor_start():
    x, head = blobs(), ClusterHead(5, 3)
    head.start_from(x, LABELS.where((LABELS != 1) | (x[:, 3] < 0), 0))
    graph, optimizer = torchcp.knn_graph(x, 10), torch.optim.Adam(head.parameters(), 0.03)
    affinity = torchcp.adjust_affinity(
        graph, torchcp.E2CP()(graph, torchcp.Constraints.from_pairs([(1, 4)], [(0, 1)], size=90))
    )
    assert adjusted_rand_score(LABELS, head(x).argmax(dim=1)) < 0.8
    for _ in range(40):
        optimizer.zero_grad()
        normalized_cut_loss(head(x), affinity).backward()
        optimizer.step()
    assert adjusted_rand_score(LABELS, head(x).argmax(dim=1)) > 0.95


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ClusterHead(2, 0), "n_clusters"),
        (lambda: ClusterHead(2, 2, temperature=0), "temperature"),
        (lambda: ClusterHead(2, 2).start_from(torch.eye(3), [0, 1, 0]), r"\[n, 2\]"),
        (lambda: ClusterHead(2, 2).start_from(torch.eye(2), [0, -1]), "from 0 to 1"),
        (lambda: normalized_cut_loss(torch.eye(2), torch.eye(3)), "block"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()

"""The parts of the search, each against a computation of its own."""

import itertools

import numpy as np
import pytest
import torch
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.optimize import linear_sum_assignment
from scipy.stats import multivariate_normal
from sklearn.metrics import adjusted_rand_score as ari

from torchcp.clustering.graph.whitening import within_metric
from torchcp.clustering.init import dendrogram as tree
from torchcp.clustering.numbering import match
from torchcp.clustering.partition import Partition
from torchcp.clustering.search.belief_propagation import propagate_beliefs
from torchcp.clustering.search.mixture import Mixture, Odds
from torchcp.constraints.pairs import read_pairs


def test_beliefs_on_a_tree_of_pairs_are_the_exact_marginals():
    logs, flip = torch.randn(5, 3).log_softmax(dim=1), 0.1
    pairs = read_pairs([(0, 1), (1, 2)], [(1, 3), (3, 4)], None, None, 5).to("cpu", torch.float32)
    order = torch.stack([torch.randperm(3) for _ in range(5)])
    beliefs = propagate_beliefs(Odds(order, logs.gather(1, order), order), pairs, flip, 40)

    states = torch.tensor([*itertools.product(range(3), repeat=5)])
    together = states[:, pairs.row] == states[:, pairs.col]
    links = torch.where(together == (pairs.values > 0), 1 - flip, flip)
    joint = logs[range(5), states].sum(dim=1).exp() * links.prod(dim=1)
    marginals = torch.einsum("s,sic->ic", joint / joint.sum(), torch.eye(3)[states])
    without = joint[:, None] / links

    torch.testing.assert_close(beliefs.logs.exp(), marginals.gather(1, order), atol=1e-4, rtol=0)
    held_out = (without * together).sum(dim=0) / without.sum(dim=0)
    torch.testing.assert_close(beliefs.held_out, held_out, atol=1e-4, rtol=0)


def test_with_wards_power_the_dendrogram_is_scipys(monkeypatch):
    monkeypatch.setattr(tree, "_SIZE_POWER", 1.0)
    points = torch.randn(150, 5)
    ours = tree.agglomerate(points, read_pairs([(0, 1)], None, None, None, 150))
    theirs = linkage(points, "ward")

    np.testing.assert_allclose((2 * ours.heights).sqrt(), theirs[:, 2], rtol=1e-3)
    for count in (2, 9, 60):
        assert ari(ours.cut(count), fcluster(theirs, count, "maxclust")) == 1


def test_the_mixture_has_the_odds_of_round_gaussians():
    points, labels, new = torch.randn(90, 4), torch.arange(90) % 3, torch.randn(7, 4)
    centres = torch.stack([points[labels == each].mean(dim=0) for each in range(3)])
    variance = (points - centres[labels]).square().sum().item() / 87 / 4
    expected = np.stack([multivariate_normal(c, variance).logpdf(new) for c in centres], axis=1)

    logits, _ = Mixture.fit(points, Partition.of(labels), 4).logits(new)

    np.testing.assert_allclose(logits.diff(), np.diff(expected), atol=1e-4)


def test_a_fitted_item_is_judged_by_the_centre_of_the_others():
    points, labels = torch.randn(12, 4), torch.arange(12) % 3
    mixture = Mixture.fit(points, Partition.of(labels), 4)
    others = (labels[:, None] == labels) & ~torch.eye(12, dtype=torch.bool)
    # A centre of three items is itself uncertain, by a third of the variance.
    squared = (points - others.float() @ points / 3).square().sum(dim=1) / (1 + 1 / 3)

    logits, _ = mixture.logits(points, labels)

    expected = -squared / (2 * mixture.spread / 4) + np.log(4) / 2
    torch.testing.assert_close(logits[range(12), labels], expected, atol=1e-4, rtol=0)


def test_the_metric_makes_clusters_round(monkeypatch):
    monkeypatch.setattr("torchcp.clustering.graph.whitening._SHRINKAGE", 0.0)
    labels = torch.arange(6000) % 2
    offsets = torch.randn(6000, 3) * torch.tensor([3.0, 1.0, 0.5])
    metric = within_metric(offsets + 20 * labels[:, None], labels)
    spreads = (offsets @ metric).std(dim=0)
    assert spreads.max() / spreads.min() == pytest.approx(1, abs=0.03)


def test_matching_keeps_as_many_items_as_scipys():
    ours, theirs = torch.randint(6, (2, 300))
    table = np.histogram2d(ours, theirs, bins=6)[0]
    best = table[linear_sum_assignment(table, maximize=True)].sum()
    assert (match(ours, theirs, 6)[ours] == theirs).sum() == best

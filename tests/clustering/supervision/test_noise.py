import numpy as np
import pytest
import torch
from sklearn.datasets import load_breast_cancer, load_digits, load_wine, make_moons
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import minmax_scale

import torchcp
from torchcp.clustering.supervision.noise import estimate_trust
from torchcp.linalg.matrix import SparseMatrix


def fit(x, y, n_pairs, flip=0.0, seed=0, **options):
    generator = torch.Generator().manual_seed(seed)
    must, cannot = torchcp.sample_pairs(y, n_pairs, flip=flip, generator=generator)
    model = torchcp.ConstrainedSpectralClustering(len(set(y)), random_state=seed, **options)
    return model.fit(x, must_link=must, cannot_link=cannot)


@pytest.mark.parametrize("rate", [0.0, 0.05, 0.2])
def test_the_flip_rate_of_simulated_links_is_recovered(rate):
    def closeness(first, second):
        return (first * 7919 + second * 104729) % 1009 / 1009

    first, second = torch.arange(5000), torch.arange(5000, 10000)
    together = torch.rand(5000) < (16 * closeness(first, second) - 8).sigmoid()
    links = (together ^ (torch.rand(5000) < rate)) * 2.0 - 1
    trust = estimate_trust(SparseMatrix(first, second, links, (10000, 10000)), closeness, None)
    assert trust.flip_rate == pytest.approx(rate, abs=0.021)


def test_wrong_pairs_are_doubted_and_violated():
    x, y = load_digits(return_X_y=True)
    fitted = fit(x, y, 800, flip=0.1)
    first, second = fitted.pairs_.T
    wrong = (y[first] == y[second]) != (fitted.links_ == 1)

    assert roc_auc_score(wrong, -fitted.trust_) > 0.95
    together = fitted.labels_[first] == fitted.labels_[second]
    np.testing.assert_array_equal(fitted.violated_, together != (fitted.links_ == 1))


def test_a_few_pairs_that_all_go_against_the_graph_are_believed():
    x, y = make_moons(400, noise=0.09, random_state=0)
    spots = np.array([[-0.3, 0.95], [1, 0.1], [0, 0.4], [1.3, -0.45], [-1, 0.1], [2, 0.4]])
    a, b, c, d, e, f = ((x[:, None] - spots) ** 2).sum(axis=2).argmin(axis=0)
    model = torchcp.ConstrainedSpectralClustering(2, random_state=0)

    assert ari(y, model.fit(x).labels_) < 0.7
    model.fit(x, must_link=[(a, b), (c, d)], cannot_link=[(e, c), (b, f)])
    assert model.trust_.min() > 0.8
    assert ari(y, model.labels_) > 0.9


# A few pairs are taken for corrections and obeyed, so each wrong one costs its own item.
@pytest.mark.parametrize(("pairs_per_item", "loss"), [(0.11, 0.03), (0.9, 0.01)])
@pytest.mark.parametrize("load", [load_wine, load_breast_cancer])
def test_few_or_wrong_pairs_do_no_harm(load, pairs_per_item, loss):
    x, y = load(return_X_y=True)
    x, n_pairs = minmax_scale(x), round(pairs_per_item * len(x))
    noisy = [ari(y, fit(x, y, n_pairs, 0.1, seed).labels_) for seed in range(5)]
    assert np.mean(noisy) > ari(y, fit(x, y, 0).labels_) - loss


@pytest.mark.parametrize(("encoder", "floor"), [("dinov2_small", 0.80), ("resnet18", 0.85)])
def test_scene(real_data, encoder, floor):
    stored = np.load(real_data("embeddings") / "scene8.npz")
    x, y = stored[encoder], stored["labels"]
    scores = [ari(y, fit(x, y, 2400, seed=seed).labels_) for seed in range(5)]
    assert np.mean(scores) > floor


def test_unseen_scenes_are_assigned_almost_as_well_as_fitted_ones(real_data):
    stored = np.load(real_data("embeddings") / "scene8.npz")
    x, y, scores = stored["dinov2_small"], stored["labels"], []
    for seed in range(5):
        unseen, seen = np.split(np.random.default_rng(seed).permutation(len(y)), [len(y) // 4])
        fitted = fit(x[seen], y[seen], 1800, seed=seed)
        peer = KNeighborsClassifier(12, metric="cosine").fit(x[seen], fitted.labels_)
        scores.append([ari(y[unseen], each.predict(x[unseen])) for each in (fitted, peer)])
        scores[-1].append(ari(y[seen], fitted.labels_))
    ours, peers, own = np.mean(scores, axis=0)
    assert ours > max(peers, own - 0.05)

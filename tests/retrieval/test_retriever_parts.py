"""The retriever's parts, against dense formulas and scikit-learn."""

import numpy as np
import pytest
import torch
from scipy.linalg import subspace_angles
from scipy.optimize import minimize
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.preprocessing import KernelCenterer
from torch.nn.functional import binary_cross_entropy, one_hot

from torchcp import MSCP, Constraints, knn_graph
from torchcp.graph.kernel import Components
from torchcp.linalg.matrix import SparseMatrix
from torchcp.retrieval import readout
from torchcp.retrieval.alignment import align
from torchcp.retrieval.pair_folds import deal_links
from torchcp.retrieval.spreading import Neighbors, as_seeds
from torchcp.retrieval.tuning import descend


def test_the_factors_of_two_sources_multiply_to_mscp():
    points = [torch.randn(size, 4, dtype=torch.float64) for size in (30, 20)]
    labels = [torch.arange(len(x)) % 4 - 1 for x in points]
    factors = []
    for x, y, alpha in zip(points, labels, (0.6, 0.3), strict=True):
        seeds = as_seeds(one_hot(y.clamp(min=0)).double(), y >= 0)
        chosen = {"k": 5, "weighting": "gaussian", "alpha": alpha}
        factors.append(Neighbors.search(x, 8).spread(seeds, chosen)[1])
    graphs = [knn_graph(x, 5, metric="euclidean", weights="gaussian") for x in points]
    expected = MSCP((0.6, 0.3))(*graphs, Constraints.from_labels(*labels)).to_dense()
    # Z = 2 Y_a Y_bᵀ − 1 between labelled items, and the last coordinate counts those.
    product = factors[0] * torch.tensor([2, 2, 2, -1]) @ factors[1].T
    torch.testing.assert_close(product, expected)


def test_ridge_and_its_leave_one_out_match_scikit_learn():
    points, targets = torch.randn(25, 3).double(), torch.randn(25, 2).double()
    components = Components.fit(points, 1.0)
    kernel = rbf_kernel(points, gamma=1 / components.project.width.item())

    def predict(shown):
        centerer, mean = KernelCenterer().fit(kernel[shown][:, shown]), targets[shown].mean(0)
        model = KernelRidge(0.3, kernel="precomputed")
        model.fit(centerer.transform(kernel[shown][:, shown]), targets[shown] - mean)
        return model.predict(centerer.transform(kernel[:, shown])), mean.numpy()

    expected, mean = predict(np.arange(25))
    np.testing.assert_allclose(components.ridge(targets, 0.3)(points), expected + mean, atol=1e-3)
    left_out = [predict(np.arange(25) != row)[0][row] + mean for row in range(25)]
    np.testing.assert_allclose(components.leave_one_out(targets, 0.3), left_out, atol=1e-3)


def test_alignment_of_two_sources_is_cca():
    hidden = torch.randn(80, 2)
    views = {name: torch.cat([hidden, torch.randn(80, 1)], dim=1) for name in "ab"}
    components = {name: Components.fit(x, 1.0, count=6) for name, x in views.items()}
    rows = torch.arange(80)
    maps, strength = align(
        components, {("a", "b"): SparseMatrix(rows, rows, torch.ones(80), (80, 80))}, 0.0, 3
    )
    expected = np.cos(subspace_angles(*(each.values for each in components.values())))[::-1][:3]
    first, second = (components[name].values @ maps[name] for name in "ab")
    np.testing.assert_allclose(torch.cosine_similarity(first, second, dim=0), expected, atol=1e-4)
    np.testing.assert_allclose(strength, expected / expected[0], atol=1e-4)


@pytest.mark.parametrize("kind", ["classes", "multilabel"])
def test_calibration_reaches_the_minimum_that_scipy_finds(kind):
    targets = one_hot(torch.arange(200) % 20).double()
    model = readout.Readout(kind, targets.mean(dim=0))
    spread = (3 * targets + torch.randn_like(targets)).softmax(dim=1)
    terms = model.terms(spread, 0.3 * targets + 0.2 * torch.randn_like(targets))

    def loss(weights):
        chance = model.embedding(terms @ torch.from_numpy(weights))
        surprise = (((weights - readout._EXPECTED) / readout._DOUBT) ** 2).sum() / 2
        if kind == "classes":
            return surprise - (targets * chance.log()).sum().item()
        return surprise + binary_cross_entropy(chance, targets, reduction="sum").item()

    best = minimize(loss, np.ones(3), bounds=[(least, None) for least in readout._LEAST])
    weights, lowest = model.calibrate(terms, targets)
    assert lowest.item() == pytest.approx(best.fun, abs=0.05)
    assert lowest.item() == pytest.approx(loss(weights.numpy()))


def test_an_image_and_its_captions_stay_on_one_side_of_a_fold():
    captions = torch.arange(100)
    links = {("text", "image"): SparseMatrix(captions, captions // 5, torch.ones(100), (100, 20))}
    folds = deal_links(links, torch.Generator().manual_seed(0))
    hidden = [fold.hidden["text", "image"] for fold in folds]
    assert sorted(torch.cat([z.row for z in hidden]).tolist()) == captions.tolist()
    for fold, z in zip(folds, hidden, strict=True):
        assert not torch.isin(z.col, fold.shown.rows["image"]).any()


def test_a_setting_must_win_by_the_margin():
    options = {"x": (0, 1, 2), "y": (0, 1)}
    best = descend(options, lambda to: torch.tensor((to["x"] - 2) ** 2 - 0.1 * to["y"]), margin=0.5)
    assert best == {"x": 2, "y": 0}

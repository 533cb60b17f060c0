"""What only large problems get, forced on small ones: a layout, a polynomial, half the columns."""

import numpy as np
import pytest
import torch

import torchcp
from tests.reference import assert_matches, closed_form, propagator
from torchcp.clustering.init.dendrogram import agglomerate
from torchcp.graph.graph import transition_matrix
from torchcp.linalg import diffusion, locality, product
from torchcp.linalg.diffusion import diffuse
from torchcp.linalg.fixed_point import Solver
from torchcp.linalg.polynomial import Polynomial
from torchcp.linalg.symmetric import thin_half
from torchcp.spectral.eigenvectors import spectrum

N = 600
LABELS = torch.arange(N) % 6


def make_graph(x=None):
    x = 3 * torch.eye(6)[LABELS] + torch.randn(N, 6) if x is None else x
    return torchcp.Graph(torchcp.knn_graph(x, 10, metric="euclidean").entries)


@pytest.fixture
def laid_out(monkeypatch):
    monkeypatch.setattr(locality, "_FROM_ITEMS", 1)
    monkeypatch.setattr(locality, "_ITEMS_PER_CELL", 20)
    monkeypatch.setattr(product, "_CACHED", 100)
    monkeypatch.setattr(product, "choose_kernel", lambda _: product.Kernel("bag", 16))


@pytest.mark.usefixtures("laid_out")
def test_a_layout_brings_neighbours_together():
    entries = make_graph().entries
    position = entries.layout.position
    gaps = (position[entries.row] - position[entries.col]).abs()
    assert gaps.median() < (entries.row - entries.col).abs().median() / 4


def test_a_layout_changes_no_score_or_gradient(request):
    def run():
        x = torch.randn(N, 4, generator=torch.Generator().manual_seed(0)).double().requires_grad_()
        graph = make_graph(x)
        scores = torchcp.E2CP(route="factored")(
            graph, torchcp.Constraints.from_labels(LABELS)
        ).to_dense()
        return graph.entries.layout, scores, torch.autograd.grad(scores.square().sum(), x)

    no_layout, *expected = run()
    request.getfixturevalue("laid_out")
    layout, *found = run()
    assert no_layout is None
    assert layout is not None
    torch.testing.assert_close(found, expected)


def test_a_layout_changes_no_tree_or_eigenvector(request):
    x = 10 * torch.randn(N, 4, generator=torch.Generator().manual_seed(0))

    def run():
        graph = make_graph(x)
        tree = agglomerate(x, graph.entries)
        vectors = spectrum(graph, 5, torch.Generator().manual_seed(0)).vectors
        return tree.heights, tree.cut(7), tree.cut(300), vectors.abs()

    expected = run()
    request.getfixturevalue("laid_out")
    torch.testing.assert_close(run(), expected, atol=1e-3, rtol=1e-3)


@pytest.mark.usefixtures("laid_out")
def test_a_layout_of_isolated_items_and_a_hub():
    star = np.zeros((N, N))
    star[0, 300:] = star[300:, 0] = 1
    source = torch.randn(N, 3, dtype=torch.float64)
    transition = transition_matrix(torchcp.Graph.from_affinity(star))
    assert_matches(product.sparse_matmul(transition, source), transition.to_dense() @ source)


SOURCES = {
    "noise": lambda: torch.randn(N, N),
    "smooth": lambda: torch.eye(6)[LABELS] @ torch.rand(6, N),
    "one column": lambda: torch.eye(N) * (torch.arange(N) == 7),
    "tiny": lambda: 1e-20 * torch.randn(N, N),
    "huge": lambda: 1e25 * torch.randn(N, N),
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(("alpha", "tol"), [(0.05, 1e-5), (0.6, 1e-5), (0.8, 1e-5), (0.9, 1e-2)])
def test_a_wide_solve_keeps_the_tolerance(source, alpha, tol):
    transition, source = transition_matrix(make_graph()), SOURCES[source]()
    x = diffuse(transition, source, alpha, Solver(tol=tol)).double()
    target = (1 - alpha) * source.double()
    assert (alpha * transition.to_dense().double() @ x + target - x).norm() <= tol * target.norm()


def test_a_polynomial_takes_fewer_products_and_none_is_fitted_to_zeros():
    graph = make_graph()
    multiply, source = transition_matrix(graph).to_dense().matmul, torch.randn(N, 16)
    polynomial = Polynomial.fit(multiply, source, 0.6, 1e-5, most=11)
    assert len(polynomial.coefficients) - 1 <= 0.75 * Solver().steps(0.6, torch.float32)
    expected = propagator(graph.to_dense().double().numpy(), 0.6) @ source.numpy()
    assert_matches(polynomial.apply(lambda x: 0.6 * multiply(x), 0.4 * source), expected, 1e-4)
    assert Polynomial.fit(multiply, 0 * source, 0.6, 1e-5, most=11) is None


def test_a_wide_solve_takes_fewer_products_than_the_iteration(monkeypatch):
    transition, source, products = transition_matrix(make_graph()), torch.randn(N, N), []

    def counting(*arguments):
        multiply, *rest = product.renumbered_product(*arguments)
        return lambda x: (products.append(x.numel()), multiply(x))[1], *rest

    monkeypatch.setattr(diffusion, "renumbered_product", counting)
    diffuse(transition, source, 0.6, Solver())
    assert sum(products) / source.numel() <= Solver().steps(0.6, torch.float32) - 2


def test_a_polynomial_that_falls_short_is_noticed(monkeypatch):
    monkeypatch.setattr(Polynomial, "fit", lambda *_, **__: Polynomial([1.0, 1.0]))
    graph, source = make_graph(), torch.randn(N, N)
    expected = propagator(graph.to_dense().double().numpy(), 0.6) @ source.numpy()
    assert_matches(diffuse(transition_matrix(graph), source, 0.6, Solver()), expected, 1e-4)


def test_the_thin_half_of_random_pairs():
    core = torchcp.Constraints.from_pairs(*torchcp.sample_pairs(LABELS, N), size=N).core
    half = thin_half(core).to_dense()
    assert_matches(half + half.T, core.to_dense())
    assert half.any(dim=1).sum() < 0.5 * len(half)


@pytest.mark.usefixtures("kernel")
@pytest.mark.parametrize("kind", ["pairs", "labels"])
def test_the_dense_route_with_every_shortcut(kind, monkeypatch, device):
    monkeypatch.setattr(diffusion, "_POLYNOMIAL_FROM", 100)
    graph, constraints = make_graph(), torchcp.Constraints.from_labels(LABELS)
    if kind == "pairs":
        constraints = torchcp.Constraints.from_pairs(*torchcp.sample_pairs(LABELS, N), size=N)
    scores = torchcp.E2CP(route="dense", tol=1e-5)(graph.to(device), constraints).to_dense().cpu()
    weights = graph.to_dense().double().numpy()
    expected = closed_form([weights, weights], constraints.to_dense().numpy(), (0.6, 0.6))
    assert_matches(scores, expected, 5e-5 * abs(expected).max())
    assert torch.equal(scores, scores.T)

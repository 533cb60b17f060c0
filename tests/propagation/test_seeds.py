import pytest
import torch

from tests.reference import assert_matches, propagator
from torchcp import knn_graph
from torchcp.propagation.seeds import propagate_seeds


@pytest.mark.parametrize(("size", "tol"), [(60, None), (60, 1e-10), (600, None)])
@pytest.mark.parametrize("form", [torch.clone, torch.Tensor.to_sparse])
def test_seeds_spread_as_the_formula_says(form, size, tol):
    graph, seeds = knn_graph(torch.randn(size, 5).double(), 6), torch.eye(size)[:, :3]
    expected = propagator(graph.to_dense().numpy(), 0.9) @ seeds.numpy()
    assert_matches(propagate_seeds(graph, form(seeds), 0.9, tol=tol), expected, 1e-8)


@pytest.mark.parametrize("alpha", [0, 1, float("nan")])
def test_alpha_is_checked(alpha):
    with pytest.raises(ValueError, match="strictly between"):
        propagate_seeds(knn_graph(torch.randn(9, 2)), torch.eye(9), alpha)

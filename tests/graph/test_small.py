"""A batch's distances, read from inner products, against differences in float64."""

import pytest
import torch

import torchcp


def tight(n):
    return torch.randn(8, 64)[torch.arange(n) % 8] + 1e-2 * torch.randn(n, 64)


SHAPES = {
    "noise": lambda n: torch.randn(n, 512),
    "tight groups": tight,
    "far from the origin": lambda n: torch.randn(n, 16) + 30,
}


def derivatives(x, **options):
    """Return W, the gradient of a function of it, and that of the gradient's length."""
    x = x.clone().requires_grad_()
    w = torchcp.knn_graph(x, 5, **options).to_dense()
    (first,) = torch.autograd.grad((w.square() * torch.arange(len(x))).mean(), x, create_graph=True)
    return w, first, torch.autograd.grad(first.square().sum(), x)[0]


@pytest.mark.parametrize("size", [64, 640])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_weights_and_two_derivatives_are_those_of_float64(metric, shape, size):
    x, options = SHAPES[shape](size), {"metric": metric, "weights": "gaussian"}
    both = derivatives(x, **options), derivatives(x.double(), **options)
    for found, expected in zip(*both, strict=True):
        assert (found - expected).norm() <= 1e-4 * expected.norm()


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
@pytest.mark.parametrize("width", [3, 77, 512, 4096])
def test_copies_are_exactly_0_apart(metric, width):
    x = torch.randn(11, width)[torch.arange(77) % 11]
    w, first, _ = derivatives(x, metric=metric, weights="gaussian")
    assert set(w.unique().tolist()) <= {0, 0.5, 1}
    assert first.isfinite().all()

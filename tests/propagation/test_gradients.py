import gc
from functools import partial

import pytest
import torch
from torch.func import functional_call

from tests.reference import EXACT_ROUTES, ROUTES, assert_matches, random_affinity
from torchcp import E2CP, MSCP, Constraints, Graph, adjust_affinity, knn_graph
from torchcp.linalg.product import sampled_matmul, sparse_matmul

gradcheck = partial(torch.autograd.gradcheck, fast_mode=True, atol=1e-7, rtol=1e-4)

MUST, CANNOT = [(0, 1), (2, 7), (7, 3)], [(0, 5), (4, 8)]


def variable(*shape):
    """Random values in [0.1, 0.9], which suit features, weights and logits alike."""
    return torch.empty(shape, dtype=torch.float64).uniform_(0.1, 0.9).requires_grad_()


def pairs(size, weight=None):
    return Constraints.from_pairs(MUST, CANNOT, size=size, must_link_weight=weight, balance=True)


@pytest.mark.parametrize("weights", ["kernel", "gaussian", "temperature"])
@pytest.mark.parametrize(
    ("metric", "center"),
    [(metric, False) for metric in ("cosine", "euclidean", "hellinger")]
    + [(metric, True) for metric in ("cosine", "hellinger")],
)
def test_from_features_to_scores(metric, center, weights):
    def scores(x):
        graph = knn_graph(x, 4, metric=metric, weights=weights, center=center)
        return E2CP()(graph, pairs(12)).to_dense()

    assert gradcheck(scores, variable(12, 4))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("sizes", [(12,), (12, 9)], ids=["E2CP", "MSCP"])
@pytest.mark.parametrize("trained", ["features", "constraints", "alpha"])
def test_each_input_on_each_route(trained, sizes, route):
    layer = (E2CP if len(sizes) == 1 else MSCP)(learn_alpha=True, **ROUTES[route])
    weight = variable(len(MUST)).requires_grad_(trained == "constraints")
    logit = variable(len(sizes)).requires_grad_(trained == "alpha")
    features = [variable(n, 4).requires_grad_(trained == "features") for n in sizes]

    def scores(weight, logit, *features):
        graphs = [knn_graph(x, 4, weights="gaussian") for x in features]
        constraints = pairs(sizes if len(sizes) == 2 else sizes[0], weight)
        return functional_call(layer, {"alpha_logit": logit}, (*graphs, constraints)).to_dense()

    assert gradcheck(scores, (weight, logit, *features))


@pytest.mark.usefixtures("kernel")
@pytest.mark.parametrize("route", EXACT_ROUTES)
@pytest.mark.parametrize("solver", ["chebyshev", "plain"])
def test_gradients_match_autograd_through_a_dense_solve(solver, route):
    w = torch.tensor(random_affinity(20), requires_grad=True)
    z = variable(20, 20)
    layer = E2CP(0.6, learn_alpha=True, solver=solver, **ROUTES[route]).double()
    ours = layer(Graph.from_affinity(w), Constraints.from_matrix(z)).to_dense()

    alpha, eye, symmetric = layer.alpha, torch.eye(20).to(w), (w + w.T) / 2
    scale = symmetric.sum(dim=1).rsqrt()
    system = (eye - alpha * scale[:, None] * symmetric * scale) / (1 - alpha)
    if route == "exact":
        operator = torch.kron(system, eye) + torch.kron(eye, system)
        dense = torch.linalg.solve(operator, 2 * z.flatten()).view_as(z)
    else:
        dense = system.inverse() @ z @ system.inverse()

    inputs, upstream = (w, z, layer.alpha_logit), torch.randn_like(z)
    found, wanted = (torch.autograd.grad(f, inputs, upstream) for f in (ours, dense))
    for actual, expected in zip(found, wanted, strict=True):
        assert_matches(actual, expected, 1e-7)


@pytest.mark.parametrize("route", ROUTES)
def test_from_features_to_the_adjusted_affinity(route):
    def affinity(x, gain):
        graph = knn_graph(x, 4)
        return adjust_affinity(graph, E2CP(**ROUTES[route])(graph, pairs(12)), gain).to_dense()

    assert gradcheck(affinity, (variable(12, 4), variable()))


@pytest.mark.parametrize("route", ROUTES)
def test_without_constraints_the_gradient_is_zero(route):
    x = variable(12, 4)
    scores = E2CP(**ROUTES[route])(knn_graph(x, 4), Constraints.from_pairs(size=12))
    scores.at([0, 1], [2, 3]).sum().backward()
    assert not x.grad.any()


def test_a_learnt_alpha_finds_the_one_that_made_the_target():
    graph, constraints = knn_graph(torch.rand(12, 4), 4), pairs(12)
    target = E2CP(0.3)(graph, constraints).to_dense()
    layer = E2CP(0.7, learn_alpha=True).eval()
    optimizer = torch.optim.Rprop(layer.parameters(), lr=0.3)
    for _ in range(25):
        optimizer.zero_grad()
        (layer(graph, constraints).to_dense() - target).square().sum().backward()
        optimizer.step()
    assert layer.alpha.item() == pytest.approx(0.3, abs=0.01)


def held_for_backward(compute):
    """Return the bytes that autograd saves, and the number of tensors alive beside them."""
    saved = []

    def pack(tensor):
        saved.append(tensor.nbytes)
        return tensor.detach()

    def alive():
        return sum(type(each) is torch.Tensor for each in gc.get_objects())

    gc.collect()
    before = alive()
    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        result = compute()
    assert result.requires_grad
    return sum(saved), alive() - before


@pytest.mark.parametrize("route", EXACT_ROUTES)
def test_memory_for_backward_does_not_grow_with_the_steps(route):
    x = variable(30, 4)

    def scores(tol):
        layer = E2CP(0.9, learn_alpha=True, solver="plain", tol=tol, **ROUTES[route])
        return layer(knn_graph(x, 4), pairs(30)).to_dense()

    few, many = (held_for_backward(partial(scores, tol)) for tol in (0.5, 1e-12))
    assert few == many


def scores_of(x, route):
    scores = E2CP(**ROUTES[route])(knn_graph(x, 4, weights="gaussian"), pairs(12))
    return scores.at([0, 2, 4], [1, 3, 9]).square().sum() + scores.to_dense().sin().sum()


def test_second_derivatives_of_a_batch_are_right():
    assert torch.autograd.gradgradcheck(partial(scores_of, route="direct"), variable(12, 4))


def test_second_derivatives_of_the_sparse_products_are_right():
    def products(x):
        spread = sparse_matmul(knn_graph(x, 4).entries, x)
        return sampled_matmul(spread, x, torch.tensor([0, 3, 3]), torch.tensor([1, 2, 2]))

    assert torch.autograd.gradgradcheck(products, variable(12, 4))


@pytest.mark.parametrize("route", [*EXACT_ROUTES, "truncated"])
@pytest.mark.parametrize("linear", [False, True])
def test_second_derivatives_of_an_iteration_are_refused(linear, route):
    def loss(x):
        if linear:  # The gradient that comes in is then a constant.
            return E2CP(**ROUTES[route])(knn_graph(x, 4), pairs(12)).to_dense().sum()
        return scores_of(x, route)

    x = variable(12, 4)
    for second in (
        lambda: torch.autograd.grad(loss(x), x, create_graph=True)[0].sum().backward(),
        lambda: torch.autograd.functional.vhp(loss, x, torch.ones_like(x)),
        lambda: torch.func.grad(lambda x: torch.func.grad(loss)(x).sum())(x),
    ):
        with pytest.raises(RuntimeError, match="no second derivative"):
            second()


@pytest.mark.usefixtures("kernel")
@pytest.mark.parametrize("route", ROUTES)
def test_torch_func_gives_the_gradient(route):
    x = variable(12, 4)
    expected = torch.autograd.grad(scores_of(x, route), x)[0]
    assert_matches(torch.func.grad(scores_of)(x.detach(), route), expected)

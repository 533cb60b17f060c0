import numpy as np
import pytest
import scipy.linalg
import torch
from spectralcluster.constraint import ConstraintPropagation

from tests.reference import (
    EXACT_ROUTES,
    assert_matches,
    closed_form,
    random_affinity,
    random_sparse,
    sylvester,
)
from torchcp import (
    E2CP,
    MSCP,
    Constraints,
    ConvergenceError,
    Graph,
    adjust_affinity,
    knn_graph,
    sample_pairs,
)

W_A, W_B = random_affinity(40), random_affinity(25, seed=1)
LABELS_A, LABELS_B = torch.arange(40) % 4 - 1, torch.arange(25) % 5 - 1
PAIRS = sample_pairs(LABELS_A, 30, generator=torch.Generator().manual_seed(0))

ONE_SOURCE = {
    "pairs": Constraints.from_pairs(*PAIRS, size=40),
    "must-links": Constraints.from_pairs(PAIRS[0], size=40),
    "cannot-links": Constraints.from_pairs(cannot_link=PAIRS[1], size=40),
    "none": Constraints.from_pairs(size=40),
    "contradictory": Constraints.from_pairs([(0, 1), (1, 2)], [(0, 2)], size=40),
    "labels": Constraints.from_labels(LABELS_A),
    "no labels": Constraints.from_labels([-1] * 40),
    "asymmetric": Constraints.from_matrix(random_sparse(40, 40, density=0.02)),
}
TWO_SOURCES = {
    "pairs": Constraints.from_pairs([(0, 3), (39, 3)], [(5, 24)], size=(40, 25)),
    "none": Constraints.from_pairs(size=(40, 25)),
    "labels": Constraints.from_labels(LABELS_A, LABELS_B, balance=True),
    "labels on one side": Constraints.from_labels(LABELS_A, [-1] * 25),
    "multi-labels": Constraints.from_labels(*(random_sparse(n, 3) != 0 for n in (40, 25))),
    "soft": Constraints.from_matrix(random_sparse(40, 25)),
}

every_exact_route = pytest.mark.parametrize(
    ("options", "formula"),
    [
        pytest.param({}, closed_form, id="direct"),
        pytest.param(EXACT_ROUTES["dense"], closed_form, id="dense"),
        pytest.param({"route": "factored"}, closed_form, id="factored"),
        pytest.param({"exact": True}, sylvester, id="exact"),
    ],
)


def graph_of(affinity, dtype=torch.float64, device="cpu"):
    return Graph.from_affinity(torch.tensor(affinity, dtype=dtype, device=device))


def z_of(constraints):
    return constraints.to_dense(torch.float64).numpy()


@every_exact_route
@pytest.mark.parametrize("case", ONE_SOURCE)
def test_e2cp_matches_scipy_on_eq_12_and_10(case, options, formula):
    scores = E2CP(0.7, **options)(graph_of(W_A), ONE_SOURCE[case])
    assert not scores.approximate
    assert_matches(scores.to_dense(), formula((W_A, W_A), z_of(ONE_SOURCE[case]), (0.7, 0.7)))


@every_exact_route
@pytest.mark.parametrize("case", TWO_SOURCES)
def test_mscp_matches_scipy_on_eq_18_and_17(case, options, formula):
    scores = MSCP((0.7, 0.2), **options)(graph_of(W_A), graph_of(W_B), TWO_SOURCES[case])
    assert_matches(scores.to_dense(), formula((W_A, W_B), z_of(TWO_SOURCES[case]), (0.7, 0.2)))


@every_exact_route
def test_mscp_keeps_two_graphs_of_the_same_items_apart(options, formula):
    other, constraints = random_affinity(40, seed=2), ONE_SOURCE["pairs"]
    scores = MSCP(0.5, **options)(graph_of(W_A, torch.float32), graph_of(other), constraints)
    assert scores.dtype == torch.float64
    assert_matches(scores.to_dense(), formula((W_A, other), z_of(constraints), (0.5, 0.5)), 1e-6)


@pytest.mark.usefixtures("kernel")
@every_exact_route
@pytest.mark.parametrize("solver", ["chebyshev", "plain"])
def test_every_kernel_and_solver_in_float32(solver, options, formula, device):
    graphs = (graph_of(w, torch.float32, device) for w in (W_A, W_B))
    scores = MSCP((0.6, 0.3), solver=solver, **options)(*graphs, TWO_SOURCES["soft"])
    assert (scores.dtype, scores.device.type) == (torch.float32, device.type)
    expected = formula((W_A, W_B), z_of(TWO_SOURCES["soft"]), (0.6, 0.3))
    assert_matches(scores.to_dense(), expected, 1e-5)


@pytest.mark.parametrize("route", ["dense", "factored"])
@pytest.mark.parametrize("alpha", [0.2, 0.6, 0.9])
@pytest.mark.parametrize("diagonal", [0, 1])
def test_eq_12_and_13_match_spectralcluster(diagonal, alpha, route):
    w, constraints = W_A + diagonal * np.eye(40), ONE_SOURCE["pairs"]
    graph = graph_of(w)
    adjusted = adjust_affinity(graph, E2CP(alpha, route=route)(graph, constraints))
    expected = ConstraintPropagation(alpha).adjust_affinity(w, z_of(constraints))
    assert_matches(adjusted.to_dense(), expected)


@every_exact_route
@pytest.mark.parametrize("alpha", [0.99, 0.9999])
@pytest.mark.parametrize(("dtype", "atol"), [(torch.float32, 1e-3), (torch.float64, 1e-8)])
def test_alpha_near_one_converges(dtype, atol, alpha, options, formula):
    scores = E2CP(alpha, **options)(graph_of(W_A, dtype), ONE_SOURCE["labels"])
    expected = formula((W_A, W_A), z_of(ONE_SOURCE["labels"]), (alpha, alpha))
    assert_matches(scores.to_dense(), expected, atol)


@pytest.mark.parametrize("alpha", [0.6, 0.99])
def test_float32_converges_around_the_hubs_that_duplicates_make(alpha):
    x, constraints = torch.randn(6000, 8), Constraints.from_labels(torch.arange(6000) % 2)
    x[:4000] = x[0].clone()
    w = knn_graph(x, 10).to_sparse()
    found, expected = (
        E2CP(alpha)(Graph.from_affinity(each), constraints) for each in (w, w.double())
    )
    assert found.dtype == torch.float32
    assert (found.right - expected.right).norm() < 1e-4 * expected.right.norm()


@pytest.mark.parametrize("options", [{}, {"route": "truncated"}, *EXACT_ROUTES.values()])
def test_nothing_arrives_where_no_edge_leads(options):
    w = torch.tensor(scipy.linalg.block_diag(W_B, W_A, [[0]], [[0]]), requires_grad=True)
    constraints = Constraints.from_pairs([(0, 1), (2, 66)], [(3, 4)], size=67)
    scores = E2CP(**options)(Graph.from_affinity(w), constraints).to_dense()
    scores.sum().backward()
    assert not scores[25:66].any()
    assert scores[2, 66] > 0
    assert w.grad.isfinite().all()


@every_exact_route
@pytest.mark.parametrize("n", [1, 2, 3])
def test_very_few_items(n, options, formula):
    w, constraints = random_affinity(n), Constraints.from_labels(range(n))
    scores = E2CP(0.6, **options)(graph_of(w), constraints)
    assert_matches(scores.to_dense(), formula((w, w), z_of(constraints), (0.6, 0.6)))


@pytest.mark.parametrize("options", [{"route": "dense"}, {"route": "factored"}, {"exact": True}])
def test_too_few_steps_are_an_error_that_says_what_to_do(options):
    layer = E2CP(0.9, max_steps=3, **options)
    with pytest.raises(ConvergenceError, match=r"needs \d+ steps, and max_steps is 3. Raise"):
        layer(graph_of(W_A), ONE_SOURCE["pairs"])


@pytest.mark.parametrize("layer", [E2CP, MSCP])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"alpha": a}, "between 0 and 1") for a in (0, 1, -0.1, 1.5, np.nan, "0.5", None)),
        ({"alpha": (0.1, 0.2, 0.3)}, "alpha="),
        ({"alpha": torch.tensor([0.1, 0.2, 0.3])}, "alpha="),
        ({"alpha": torch.tensor(0.5, requires_grad=True)}, "learn_alpha=True"),
        ({"solver": "cg"}, "solver='cg'"),
        ({"tol": 0}, "tol=0"),
        ({"max_steps": 0}, "max_steps=0"),
        ({"route": "sparse"}, "route='sparse'"),
        ({"route": "factored", "exact": True}, "only the dense route"),
        ({"memory_budget": -1}, "number of bytes"),
        ({"memory_budget": "2GB"}, "number of bytes"),
        ({"keep": 0}, "keep=0"),
    ],
)
def test_bad_options_are_named(options, message, layer):
    with pytest.raises(ValueError, match=message):
        layer(**options)


@pytest.mark.parametrize("convert", [tuple, list, np.array, torch.tensor])
def test_two_alphas_in_any_container(convert):
    assert MSCP(convert([0.5, 0.25])).alpha == (0.5, 0.25)


@pytest.mark.parametrize(
    ("graph", "constraints", "message"),
    [
        (torch.tensor(W_A), ONE_SOURCE["pairs"], "knn_graph"),
        (torch.tensor([[0, 1], [1, 0]]), ONE_SOURCE["pairs"], "from_edge_index.*to_edge_index"),
        (graph_of(W_A), torch.eye(40), "from_matrix"),
        (graph_of(W_B), ONE_SOURCE["pairs"], r"\(40, 40\).*\(25, 25\)"),
        (graph_of(W_A), TWO_SOURCES["pairs"], r"\(40, 25\).*\(40, 40\)"),
    ],
)
def test_bad_inputs_are_named(graph, constraints, message):
    with pytest.raises(ValueError, match=message):
        E2CP()(graph, constraints)

import warnings

import numpy as np
import pytest
import torch

from tests.reference import assert_matches, closed_form
from torchcp import (
    E2CP,
    MSCP,
    ApproximationWarning,
    Constraints,
    MemoryBudgetError,
    knn_graph,
    sample_pairs,
)

N = 600
LABELS = torch.arange(N) % 4


def blobs(seed):
    noise = torch.randn(N, 3, generator=torch.Generator().manual_seed(seed))
    return knn_graph(2 * torch.eye(4)[LABELS, :3] + noise, 6, metric="euclidean")


def pairs(count):
    drawn = sample_pairs(LABELS, count, generator=torch.Generator().manual_seed(0))
    return Constraints.from_pairs(*drawn, size=N)


@pytest.fixture(scope="module")
def graph():
    return blobs(0)


@pytest.mark.parametrize(
    ("constraints", "budget", "route"),
    [
        pytest.param(Constraints.from_labels(LABELS), None, "factored", id="labels"),
        pytest.param(pairs(20), None, "factored", id="few pairs"),
        pytest.param(pairs(1000), None, "dense", id="many pairs"),
        pytest.param(pairs(1000), 2_000_000, "truncated", id="many pairs, little memory"),
    ],
)
def test_auto_takes_the_cheapest_route_and_says_if_it_approximates(
    constraints, budget, route, graph
):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scores = E2CP(memory_budget=budget, keep=16, tol=1e-5)(graph, constraints)
    assert scores.route == route
    assert scores.approximate == (route == "truncated")
    assert [each.category for each in caught] == [ApproximationWarning] * scores.approximate


@pytest.mark.parametrize(
    ("options", "way_out"),
    [
        ({"route": "dense"}, "route='auto'"),
        ({"route": "factored"}, "route='truncated'"),
        ({"route": "truncated"}, "Lower keep"),
        ({"exact": True}, "exact=False"),
    ],
)
def test_a_route_past_the_budget_is_refused(options, way_out, graph):
    with pytest.raises(MemoryBudgetError, match=f"memory_budget is 0.1 MB.*{way_out}"):
        E2CP(memory_budget=100_000, **options)(graph, pairs(1000))


def exact_scores(graphs, constraints, alphas):
    affinities = [graph.to_dense().double().numpy() for graph in graphs]
    return closed_form(affinities, constraints.to_dense().numpy(), alphas)


def relative_error(scores, expected, where):
    return np.linalg.norm((scores.to_dense().numpy() - expected)[where]) / np.linalg.norm(
        expected[where]
    )


def top_five(matrix):
    return matrix >= np.sort(matrix)[:, -5:-4]


@pytest.mark.filterwarnings("error")
def test_truncated_e2cp_is_close_on_the_edges_and_the_largest_scores(graph):
    constraints = pairs(1000)
    expected = exact_scores((graph, graph), constraints, (0.6, 0.6))
    scores = E2CP(0.6, route="truncated")(graph, constraints)
    assert relative_error(scores, expected, top_five(expected)) < 0.1
    assert relative_error(scores, expected, graph.to_dense().numpy() > 0) < 0.4


def test_truncated_mscp_is_close_on_the_largest_scores(graph):
    graphs, constraints = (graph, blobs(1)), pairs(1000)
    expected = exact_scores(graphs, constraints, (0.3, 0.1))
    scores = MSCP((0.3, 0.1), route="truncated", keep=32)(*graphs, constraints)
    assert relative_error(scores, expected, top_five(expected)) < 0.02
    assert scores.to_sparse().indices()[0].bincount().max() <= 32


def test_truncated_scores_without_constraints_are_zero(graph):
    scores = E2CP(route="truncated")(graph, pairs(0))
    assert_matches(scores.to_dense(), np.zeros((N, N)))


def test_the_factors_are_embeddings(graph):
    scores = MSCP()(graph, blobs(1), Constraints.from_labels(LABELS, LABELS))
    assert scores.left.shape == scores.right.shape == (N, 4)
    assert_matches(scores.left @ scores.right.T, scores.to_dense())

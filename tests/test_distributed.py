"""Two gloo processes that share the work give what one process gives."""

import warnings

import pytest
import torch
import torch.distributed as dist

import torchcp
from tests.ranks import join_group
from tests.reference import ROUTES
from torchcp.runtime import memory
from torchcp.runtime.ranks import gather_shares, my_share

pytestmark = pytest.mark.skipif(not dist.is_available(), reason="needs torch.distributed")

LABELS_A, LABELS_B = torch.arange(41) % 3, torch.arange(23) % 3
CONSTRAINTS = {
    "three classes": torchcp.Constraints.from_labels(LABELS_A, LABELS_B),
    "fewer columns than ranks": torchcp.Constraints.from_pairs([(40, 22)], size=(41, 23)),
}
CASES = [(route, constraints) for route in ROUTES for constraints in CONSTRAINTS]


def features(n):
    generator = torch.Generator().manual_seed(n)
    return torch.randn(n, 5, dtype=torch.float64, generator=generator).requires_grad_()


def retrieve(route, constraints):
    a, b = features(41), features(23)
    graphs = torchcp.knn_graph(a, 6), torchcp.knn_graph(b, 4, metric="euclidean")
    layer = torchcp.MSCP(0.6, learn_alpha=True, **ROUTES[route])
    scores = layer(*graphs, CONSTRAINTS[constraints])
    top = scores.topk(3)
    return {
        "graphs": [graph.to_dense() for graph in graphs],
        "scores": scores.to_dense(),
        "top": tuple(top),
        "top of one row": tuple(scores.topk(3, rows=[40])),
        "gradients": torch.autograd.grad(top.values.square().sum(), (a, b, layer.alpha_logit)),
        "map": torchcp.mean_average_precision(scores, LABELS_A, LABELS_B),
        "map of one query": torchcp.mean_average_precision(scores.block([0]), [0], LABELS_B),
    }


@torch.no_grad()
def cluster():
    graph = torchcp.knn_graph(features(41), 6)
    scores = torchcp.E2CP(route="dense")(graph, torchcp.Constraints.from_labels(LABELS_A))
    return scores.to_dense(), torchcp.SpectralHead(3)(torchcp.adjust_affinity(graph, scores))


def error_of(call):
    try:
        call()
    except (ValueError, torchcp.ConvergenceError) as error:
        return str(error)


def errors():
    """Fail in work that falls to the last rank alone."""
    graph = torchcp.knn_graph(features(41), 6)
    one_class = torchcp.Constraints.from_labels([0] * 41)
    return [
        error_of(lambda: torchcp.E2CP(max_steps=2)(graph, one_class)),
        error_of(lambda: torchcp.mean_average_precision([[0.0], [torch.nan]], [0, 0], [0])),
    ]


def route_beside_a_rank_short_of_memory(rank):
    graph = torchcp.knn_graph(features(41), 6)
    pairs = torchcp.Constraints.from_pairs(torch.arange(40).view(-1, 2), size=41)
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(memory, "_NEGLIGIBLE", 0)
        patch.setattr(memory, "free_bytes", lambda _: 20_000 if rank else 1 << 40)
        return torchcp.E2CP(keep=1, tol=1e-5)(graph, pairs).route


def metric(rows):
    result = torchcp.MeanAveragePrecision()
    result.update((features(41) @ features(23).T)[rows], LABELS_A[rows], LABELS_B)
    return result.compute()


def work(rank, folder):
    join_group(rank, folder)
    with torchcp.across_ranks():
        results = {case: retrieve(*case) for case in CASES}
        results |= {"cluster": cluster(), "errors": errors(), "share": list(my_share(5))}
        results["route"] = route_beside_a_rank_short_of_memory(rank)
        results["gathered"] = gather_shares(torch.tensor([list(my_share(5))]), 5, dim=1)
    results["own batch"] = torchcp.knn_graph(features(10 + rank), 3).to_dense()
    results["metric"] = metric(slice(30, None) if rank else slice(30))
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torch.multiprocessing.spawn(work, (folder,), nprocs=2)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def test_the_work_is_really_shared(ranks):
    assert [results["share"] for results in ranks] == [[0, 1], [2, 3, 4]]
    assert [results["gathered"].tolist() for results in ranks] == [[[0, 1, 2, 3, 4]]] * 2


@pytest.mark.parametrize("case", CASES, ids=", ".join)
def test_graphs_scores_topk_gradients_and_map(case, ranks):
    torch.testing.assert_close([results[case] for results in ranks], [retrieve(*case)] * 2)


def test_clusters(ranks):
    torch.testing.assert_close([results["cluster"] for results in ranks], [cluster()] * 2)


def test_an_error_on_one_rank_is_raised_on_all(ranks):
    assert all(expected := errors())
    assert [results["errors"] for results in ranks] == [expected] * 2


def test_all_take_the_route_that_the_poorest_can(ranks):
    assert [results["route"] for results in ranks] == ["truncated"] * 2


def test_outside_the_block_ranks_may_hold_different_batches(ranks):
    expected = [torchcp.knn_graph(features(n), 3).to_dense() for n in (10, 11)]
    torch.testing.assert_close([results["own batch"] for results in ranks], expected)


def test_the_metric_adds_up_uneven_batches(ranks):
    torch.testing.assert_close([results["metric"] for results in ranks], [metric(slice(None))] * 2)


def test_without_a_process_group_the_block_changes_nothing():
    with torchcp.across_ranks():
        inside = cluster()
    torch.testing.assert_close(inside, cluster())

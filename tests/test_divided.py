"""Three gloo processes that each hold a share of the rows give what one process gives."""

import os
import re
from contextlib import suppress
from unittest.mock import patch

import pytest
import torch
import torch.distributed as dist

import torchcp
from tests.ranks import join_group
from torchcp.graph import divided as divided_graph
from torchcp.linalg import divided

pytestmark = pytest.mark.skipif(not dist.is_available(), reason="needs torch.distributed")

# One share is smaller than k.
SHARES = {
    60: [slice(0, 25), slice(25, 27), slice(27, 60)],
    31: [slice(0, 9), slice(9, 24), slice(24, 31)],
}
LABELS_A, LABELS_B = torch.arange(60) % 3, torch.arange(31) % 3
PAIRS = torchcp.sample_pairs(LABELS_A, 30, generator=torch.Generator().manual_seed(0))
GRAPHS = {
    "cosine": {},
    "centred": {"center": True, "weights": "gaussian"},
    "euclidean": {"metric": "euclidean"},
    "hellinger": {"metric": "hellinger", "weights": "temperature"},
}
CASES = [(layer, graph) for layer in ("E2CP", "MSCP") for graph in GRAPHS]


def features(n, rank=None, dtype=torch.float64):
    x = torch.rand(n, 5, dtype=dtype, generator=torch.Generator().manual_seed(n)) + 0.01
    return (x if rank is None else x[SHARES[n][rank]]).requires_grad_()


def reads(scores, rank, rows):
    """What a rank reads: its own rows, unless ``rows`` names them, and others' too."""
    anywhere = torch.arange(0, 60, 7)[: 4 * rank]  # Rank 0 asks for nothing.
    top = scores.topk(4, rows=rows)
    at = scores.at(anywhere, anywhere // 2)
    parts = scores.block(rows), scores.block(anywhere, [30, rank]), at, top.values
    return parts, top.indices, sum(part.square().sum() for part in parts)


def run(layer, graph, rank=None):
    """Return each rank's reads, the gradients of the sum of their losses, and MAP."""
    a, b, weight = (
        features(60, rank),
        features(31, rank),
        features(31)[0, 0].detach().requires_grad_(),
    )
    graphs = [torchcp.knn_graph(x, 5, divided=True, **GRAPHS[graph]) for x in (a, b)]
    if layer == "E2CP":
        model, gallery, graphs = (
            torchcp.E2CP(learn_alpha=True, route="factored"),
            LABELS_A,
            graphs[:1],
        )
        constraints = torchcp.Constraints.from_pairs(*PAIRS, size=60, must_link_weight=weight)
    else:
        model, gallery = torchcp.MSCP(0.6, learn_alpha=True), LABELS_B
        constraints = torchcp.Constraints.from_labels(
            LABELS_A.where(LABELS_A.cumsum(0) > 20, -1), gallery
        )
    scores = model(*graphs, constraints)
    shares = enumerate(SHARES[60]) if rank is None else [(rank, None)]
    found = [reads(scores, *share) for share in shares]
    inputs = a, b, model.alpha_logit, weight
    gradients = torch.autograd.grad(sum(x[2] for x in found), inputs, materialize_grads=True)
    return {
        "graph": graphs[0].to_sparse().to_dense(),
        "reads": found,
        "features": gradients[:2],
        "parameters": gradients[2:],
        "map": torchcp.mean_average_precision(scores, LABELS_A, gallery),
        "recall": torchcp.recall_at_k(scores, LABELS_A, gallery, k=2),
        "own rows": list(scores.own_rows),
    }


def hidden_loss(rank=None):
    """Return the loss and its gradient, on ranks whose seeds differ but for the first."""
    x, generator = features(60, rank), torch.Generator().manual_seed(rank or 0)
    if rank is None:
        generator.manual_seed(int(torch.randint(2**62, (), generator=generator)))
    graph, labels = torchcp.knn_graph(x, 5, divided=True), torchcp.Constraints.from_labels(LABELS_A)
    loss = torchcp.HideAndPropagateLoss()(graph, labels, generator=generator)
    return loss.detach(), torch.autograd.grad(loss, x)[0]


def error_of(call):
    try:
        call()
    except (ValueError, torchcp.ConvergenceError, ConnectionError) as error:
        return str(error)


def mistakes(rank):
    """Make each mistake on the last rank alone, where it can be."""
    x, last = features(60, rank).detach(), rank == 2
    graph, labels = torchcp.knn_graph(x, 5, divided=True), torchcp.Constraints.from_labels
    scores = torchcp.E2CP()(graph, labels(LABELS_A))
    calls = {
        "On rank 2: Row 0 .* NaN|^Row 0": lambda: torchcp.knn_graph(x / (not last), divided=True),
        "rank 2, 4 torch.float64": lambda: torchcp.knn_graph(x[:, last:], divided=True),
        "rank 2, 4 links": lambda: torchcp.E2CP()(graph, labels(LABELS_A % (3 - last))),
        "must agree.*checksum": lambda: torchcp.E2CP()(graph, labels(LABELS_A.roll(int(last)))),
        "all ranks' items": lambda: torchcp.E2CP()(graph, labels(LABELS_A[last:])),
        "only the factored": lambda: torchcp.E2CP(route="dense")(graph, labels(LABELS_A)),
        "share of the factors": lambda: torchcp.E2CP(memory_budget=1000)(graph, labels(LABELS_A)),
        "did not converge": lambda: torchcp.E2CP(max_steps=2)(graph, labels(LABELS_A)),
        "There is no row 60": lambda: scores.at([58 + rank], [0]),
        "Expected a Graph": lambda: torchcp.adjust_affinity(graph, scores),
    }
    return {expected: error_of(call) for expected, call in calls.items()}


def count_exchanges(rank):
    """Return the all-to-alls and the object gathers of a step with 20 neighbours and 40 classes."""
    with (
        patch.object(dist, "all_to_all_single", wraps=dist.all_to_all_single) as arrays,
        patch.object(dist, "all_gather_object", wraps=dist.all_gather_object) as objects,
    ):
        graph = torchcp.knn_graph(features(60, rank), 20, divided=True)
        scores = torchcp.E2CP(tol=1e-5)(
            graph, torchcp.Constraints.from_labels(torch.arange(60) % 40)
        )
        scores.at([0], [1]).sum().backward()
    return arrays.call_count, objects.call_count


def work(rank, folder):
    join_group(rank, folder, size=3)
    exchanges = count_exchanges(rank)
    # Everything then takes several rounds. Of those for MAP, one rank needs only one.
    divided.AT_ONCE, divided_graph.AT_ONCE = 1000, 100
    results = {case: run(*case, rank) for case in CASES}
    results["exchanges"], results["hidden"] = exchanges, hidden_loss(rank)
    with torchcp.across_ranks():
        results["inside across_ranks"] = run(*CASES[0], rank)
    results["mistakes"] = mistakes(rank)
    torch.save(results, folder / f"{rank}.pt")
    if rank == 1:
        os._exit(0)
    results["alone"] = error_of(lambda: torchcp.knn_graph(features(60, rank), divided=True))
    torch.save(results, folder / f"{rank}.pt")
    with suppress(RuntimeError):
        dist.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torch.multiprocessing.spawn(work, (folder,), nprocs=3)
    return [torch.load(folder / f"{rank}.pt") for rank in range(3)]


@pytest.mark.parametrize("case", CASES, ids=", ".join)
def test_graphs_scores_topk_gradients_and_map(case, ranks):
    def joined(key, join):
        return [join(parts) for parts in zip(*(each[case][key] for each in ranks), strict=True)]

    found = {
        "graph": torch.cat([each[case]["graph"] for each in ranks]),
        "reads": [each[case]["reads"][0] for each in ranks],
        "features": joined("features", torch.cat),
        "parameters": joined("parameters", sum),
        "map": ranks[1][case]["map"],
        "recall": ranks[2][case]["recall"],
        "own rows": [row for each in ranks for row in each[case]["own rows"]],
    }
    torch.testing.assert_close(found, run(*case))


def test_ranks_with_other_seeds_hide_alike_and_ddps_mean_is_the_gradient(ranks):
    losses, gradients = zip(*(each["hidden"] for each in ranks), strict=True)
    loss, gradient = hidden_loss()
    torch.testing.assert_close((losses, torch.cat(gradients) / 3), ((loss,) * 3, gradient))


def test_a_step_exchanges_little_more_than_its_two_solves(ranks):
    arrays, objects = ranks[0]["exchanges"]
    assert arrays <= 2 * 13 + 45
    assert objects == 0


def test_across_ranks_around_it_changes_nothing(ranks):
    for each in ranks:
        torch.testing.assert_close(each["inside across_ranks"], each[CASES[0]])


def test_a_mistake_on_one_rank_is_raised_on_all(ranks):
    for each in ranks:
        for expected, message in each["mistakes"].items():
            assert re.search(expected, message or ""), (expected, message)


def test_a_rank_that_dies_ends_the_others(ranks):
    for rank in (0, 2):
        assert f"Rank {rank} lost contact" in ranks[rank]["alone"]
        assert "Timed out" not in ranks[rank]["alone"]

"""The tasks in two gloo processes, on splits whose sizes are odd."""

import os
import sys
from datetime import timedelta

import numpy as np
import pytest
import torch
import torch.distributed as dist

from tests.tasks.toy import SaveEveryEpoch, problem, trainer
from torchcp import RecallAtK, across_ranks, recall_at_k
from torchcp.tasks.predictions import WritePredictions

pytestmark = pytest.mark.skipif(not dist.is_available(), reason="needs torch.distributed")

PROBLEMS = ["clustering from pairs", "retrieval through the layer", "retrieval from the pairing"]
PROBLEMS += ["retrieval in a shared space", "fine-tuning"]
SCORES = torch.randn(11, 20, generator=torch.Generator().manual_seed(0))
QUERIES, GALLERY = torch.arange(11) % 7, torch.arange(20) % 7


def hard(name):
    """Return a problem with errors left, so that a repeated item would change the metrics."""
    return problem(name, spread=1.2, refresh_every=2)


def targets(task):
    if hasattr(task, "_supervision"):
        return task._refresh.state_dict()["embeddings"]
    if hasattr(task, "_class_scores"):
        return task._class_scores
    return task._scores[0].to_dense()


def recall_in_batches(rank):
    """Each rank updates the metric with queries of its own, and then both share one call."""
    metric, mine = RecallAtK(3), slice(4) if rank == 0 else slice(4, None)
    metric.update(SCORES[mine], QUERIES[mine], GALLERY)
    with across_ranks():
        return [metric.compute(), recall_at_k(SCORES, QUERIES, GALLERY, 3)]


def train(name, folder):
    def run(**options):
        return trainer(3, strategy="ddp", devices=2, **options)

    task, data = hard(name)
    embed, rows = task.embed, []
    task.embed = lambda batch: rows.extend(batch["index"].tolist()) or embed(batch)
    run(callbacks=SaveEveryEpoch(folder)).fit(task, data)
    resumed, data = hard(name)
    run().fit(resumed, data, ckpt_path=folder / "0.ckpt")
    run(callbacks=WritePredictions(folder / "out.npz")).predict(task, data)
    return {
        "weights": task.state_dict(),
        "resumed": resumed.state_dict(),
        "embedded": sorted(set(rows[: 50 + dist.get_rank()])),
        "targets": targets(task),
        "metrics": run().test(task, data, verbose=False),
    }


def work(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    os.environ["LOCAL_RANK"] = str(rank)  # Tells Lightning that the processes are started.
    torch.set_num_threads(1)
    torch.manual_seed(0)
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", store, timedelta(seconds=120), world_size=2, rank=rank)
    torch.save({name: train(name, folder / name) for name in PROBLEMS}, folder / f"{rank}.pt")
    torch.save(recall_in_batches(rank), folder / f"recall{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ddp")
    torch.multiprocessing.spawn(work, (folder,), nprocs=2)
    return folder


@pytest.fixture(params=PROBLEMS)
def name(request):
    return request.param


@pytest.fixture
def ranks(folder, name):
    return [torch.load(folder / f"{rank}.pt")[name] for rank in range(2)]


def test_the_ranks_train_one_model_and_can_resume(ranks, folder, name):
    first, second = ranks
    for other in (second["weights"], first["resumed"], second["resumed"]):
        torch.testing.assert_close(other, first["weights"])
    earlier = torch.load(folder / name / "0.ckpt")["state_dict"]
    weights = first["weights"].keys() - {"_extra_state"}
    assert not all(torch.equal(earlier[key], first["weights"][key]) for key in weights)


def test_a_refresh_is_shared_out_and_gives_the_targets_of_one_process(ranks, folder, name):
    assert [each["embedded"] for each in ranks] == [list(range(50)), list(range(50, 101))]
    task, data = hard(name)
    trainer(3).fit(task, data, ckpt_path=folder / name / "1.ckpt")
    torch.testing.assert_close([each["targets"] for each in ranks], [targets(task)] * 2)


def test_metrics_and_predictions_are_those_of_one_process(ranks, folder, name, tmp_path):
    task, data = hard(name)
    expected = trainer().test(task, data, folder / name / "2.ckpt", verbose=False)
    torch.testing.assert_close(
        [each["metrics"] for each in ranks], [expected] * 2, rtol=0, atol=1e-5
    )
    trainer(callbacks=WritePredictions(tmp_path / "out.npz")).predict(task, data)
    one, two = (dict(np.load(path / "out.npz")) for path in (tmp_path, folder / name))
    assert one.pop("ids").tolist() == two.pop("ids").tolist() == data.splits["test"].ids
    torch.testing.assert_close(two, one)


@pytest.mark.parametrize("rank", [0, 1])
def test_recall_is_a_count_over_all_ranks_queries(folder, rank):
    hits = (GALLERY[SCORES.topk(3).indices] == QUERIES[:, None]).any(dim=1)
    torch.testing.assert_close(torch.load(folder / f"recall{rank}.pt"), [hits.sum() / 11] * 2)

"""Both tasks learn, log what independent code computes, and say what is wrong with their input."""

import copy
from itertools import permutations

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from sklearn.metrics import (
    adjusted_rand_score,
    average_precision_score,
    normalized_mutual_info_score,
    top_k_accuracy_score,
)

import torchcp
from tests.encoders.tiny import save_pictures
from tests.tasks.toy import LABELS, PROBLEMS, SPLIT, problem, sources, trainer
from torchcp.data import ImageFolderDataModule, TensorDataModule
from torchcp.tasks import ClusteringTask, RetrievalTask


def expected_metrics(task, split):
    output, labels = task.eval().requires_grad_(False)(split.sources), split.labels
    if isinstance(task, ClusteringTask):
        found = labels, output.argmax(dim=1)
        matched = (torch.tensor(order)[found[1]] == labels for order in permutations(range(3)))
        return {
            "ari": adjusted_rand_score(*found),
            "nmi": normalized_mutual_info_score(*found),
            "accuracy": max(each.float().mean().item() for each in matched),
        }
    relevant = labels[:, None] == labels if labels.max() >= 0 else torch.eye(len(labels))
    similarity = output["image"] @ output["text"].T
    ways = [
        average_precision_score(relevant, s, average="samples") for s in (similarity, similarity.T)
    ]
    metrics = {"map_image_to_text": ways[0], "map_text_to_image": ways[1], "map": sum(ways) / 2}
    for way, s in {"image_to_text": similarity, "text_to_image": similarity.T}.items():
        for k in () if labels.max() >= 0 else (1, 5, 10):
            metrics[f"recall_at_{k}_{way}"] = top_k_accuracy_score(range(len(s)), s, k=k)
    return metrics


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_learns_and_logs_what_scikit_learn_computes(name):
    task, data = problem(name, lr=0.01)
    run = trainer(8, num_sanity_val_steps=1)
    run.fit(task, data)
    (logged,) = run.test(task, data, verbose=False)
    expected = expected_metrics(task, data.splits["test"])
    assert logged == pytest.approx({f"test/{k}": v for k, v in expected.items()}, abs=1e-4)
    # Chance is 0.15 and 0.4.
    lowest = min(v for k, v in logged.items() if "recall" not in k)
    assert lowest > (0.5 if "pairing" in name else 0.85)


def test_pairs_choose_between_two_ways_to_cluster_and_labels_stay_out_of_it():
    first, second = torch.arange(200) % 2, torch.arange(200) // 100
    x = torch.stack([2 * first - 1, 1.2 * (2 * second - 1)], 1) + 0.4 * torch.randn(200, 2)
    pairs = torch.randperm(200).repeat(3).view(3, 200)
    pairs = torch.cat([torch.stack([row, row.roll(at + 1)], 1) for at, row in enumerate(pairs)])
    same = first[pairs[:, 0]] == first[pairs[:, 1]]
    task = ClusteringTask(2)
    trainer(4).fit(
        task, TensorDataModule(x, second, must_link=pairs[same], cannot_link=pairs[~same])
    )
    assert adjusted_rand_score(first, task.eval()({"features": x}).argmax(dim=1)) > 0.85


@pytest.mark.parametrize("pairs", [{}, {"must_link": [(0, 3)], "cannot_link": [(0, 1)]}])
def test_the_propagated_clusters_teach_a_head_that_has_forgotten_them(pairs):
    def forget(trainer, task, batch, batch_idx):
        if trainer.global_step == 1:
            torch.nn.init.zeros_(task.head.linear.weight)

    def ari(**weights):
        task, x = ClusteringTask(3, lr=0.02, **weights), sources()["image"]
        run = trainer(3, callbacks=LambdaCallback(on_train_batch_start=forget))
        run.fit(task, TensorDataModule(x, batch_size=32, **pairs))
        return adjusted_rand_score(LABELS, task.eval()(x).argmax(dim=1))

    assert ari() > 0.85
    assert ari(score_weight=0, cut_weight=0) < 0.7


@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_other_precisions(name, precision, device):
    results = []
    for each in ("32-true", precision):
        torch.manual_seed(0)
        task, data = problem(name, refresh_every=1, noise=0)
        run = trainer(precision=each, accelerator=device.type)
        run.fit(task, data)
        results.append({k: v.item() for k, v in run.callback_metrics.items() if "val/" in k})
    # One of the 25 items, if it lies on a border, moves the ARI by 0.125.
    assert results[1] == pytest.approx(results[0], abs=0.13)


@pytest.mark.parametrize("name", ["clustering from pairs", "retrieval from labels"])
def test_a_compiled_task_trains_alike_and_a_trained_one_can_be_copied(name):
    tasks = []
    for wrap in (lambda task: task, lambda task: torch.compile(task, backend="eager")):
        torch.manual_seed(0)
        task, data = problem(name)
        trainer(1, limit_train_batches=2, limit_val_batches=0).fit(wrap(task), data)
        tasks.append(task.eval())
    torch.testing.assert_close(copy.deepcopy(tasks[0])(sources()), tasks[1](sources()))


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_last_batch_of_one_item(name):
    task, data = problem(name)
    data.batch_size = 100
    trainer().fit(task, data)
    assert all(weight.isfinite().all() for weight in task.state_dict().values())


def test_three_sources_and_embedding_one_alone():
    three = sources() | {"sound": sources()["image"].flip(1)}
    task, run = RetrievalTask(hidden=8), trainer(1)
    run.fit(task, TensorDataModule(three, LABELS, split=SPLIT))
    assert sum(key.startswith("val/map_") for key in run.callback_metrics) == 6
    alone = task.eval()({"sound": three["sound"]})
    torch.testing.assert_close(alone, {"sound": task(three)["sound"]})


def test_histograms_are_compared_by_their_square_roots():
    counts, outputs = {name: x.exp() for name, x in sources().items()}, []
    roots = {name: (x / x.sum(dim=1, keepdim=True)).sqrt() for name, x in counts.items()}
    for given, histograms in ((counts, list(counts)), (roots, [])):
        torch.manual_seed(0)
        task = RetrievalTask(hidden=8, histograms=histograms)
        trainer(1).fit(task, TensorDataModule(given, LABELS))
        outputs.append(task.eval()(given))
    torch.testing.assert_close(*outputs, atol=1e-4, rtol=0)


def test_gradients_reach_a_real_pretrained_encoder_through_the_fixed_point(real_data):
    folder = real_data("scene8")
    paths = [path for kind in ("coast", "street") for path in sorted(folder.glob(f"{kind}_*"))[:4]]
    encoder = torchcp.encoders.load_encoder("timm:resnet18.a1_in1k", "image", trainable=True)
    graph = torchcp.knn_graph(encoder(encoder.preprocess(paths)), 7, weights="temperature")
    labels = torchcp.Constraints.from_labels([0] * 4 + [1] * 4)
    torchcp.HideAndPropagateLoss()(graph, labels).backward()
    assert all(0 < weight.grad.abs().sum() < torch.inf for weight in encoder.parameters())


@pytest.mark.parametrize(
    ("task", "labels", "message"),
    [
        (lambda: ClusteringTask(0), LABELS, "n_clusters"),
        (lambda: ClusteringTask(200), LABELS, "more clusters than items"),
        (lambda: ClusteringTask(3, cut_weight=-1), LABELS, "cut_weight"),
        (lambda: ClusteringTask(3, histograms=["sound"]), LABELS, "no source 'sound'"),
        (lambda: ClusteringTask(3, histograms=["text"]), LABELS, "negative"),
        (lambda: RetrievalTask(), torch.zeros(151), "two or more classes"),
        (lambda: RetrievalTask(hide_weight=1), None, "hide_weight"),
        (lambda: RetrievalTask(shared_space=True), None, "different widths"),
        (lambda: RetrievalTask(tune_blocks=1), None, "name them in encoders"),
        (lambda: ClusteringTask(3, held_out=0.001), LABELS, "holds out nothing"),
    ],
)
def test_bad_arguments(task, labels, message):
    with pytest.raises(ValueError, match=message):
        trainer().fit(task(), TensorDataModule(sources(), labels))


def test_data_that_do_not_suit_the_task(tmp_path):
    task, data = problem("clustering from pairs")
    with pytest.raises(ValueError, match="not trained"):
        trainer().test(task, data)
    with pytest.raises(ValueError, match="two or more sources"):
        trainer().fit(RetrievalTask(), TensorDataModule(torch.eye(4)))
    save_pictures(tmp_path, ["a.png", "b.png"])
    with pytest.raises(ValueError, match="Name its encoder"):
        trainer().fit(task, ImageFolderDataModule(tmp_path, raw=True))
    trainer(1).fit(task, data)
    with pytest.raises(ValueError, match="trained on 6 features of image"):
        task(sources() | {"image": torch.eye(151)})

"""The tasks that cluster take a user's own DataLoader, module and constraints."""

import copy

import pytest
import torch
from sklearn.metrics import adjusted_rand_score
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset

from tests.tasks.toy import LABELS, SaveEveryEpoch, few_labels, problem, sources, trainer
from torchcp import Constraints, sample_pairs
from torchcp.data import Indexed, TensorDataModule
from torchcp.tasks import ClusteringTask, FineTuningTask

X = sources()["image"]
TASKS = [ClusteringTask, lambda *count, **more: FineTuningTask(*count, held_out=0, **more)]
each_task = pytest.mark.parametrize("make", TASKS, ids=["clustering", "fine-tuning"])
PAIRS = Constraints.from_pairs(
    *sample_pairs(LABELS, 200, generator=torch.Generator().manual_seed(0)), size=151
)


def ari(task, x=X):
    return adjusted_rand_score(LABELS, task.eval()(x).argmax(dim=1))


@each_task
@pytest.mark.parametrize("form", ["tuples", "indexed", "dicts", "batch sampler", "items alone"])
def test_a_plain_loader(make, form):
    dataset, options = TensorDataset(X, few_labels()), {"batch_size": 32, "shuffle": True}
    if form == "indexed":
        dataset = Indexed(dataset)
    elif form == "dicts":
        dataset = [{"features": x, "labels": y} for x, y in dataset]
    elif form == "batch sampler":
        options = {"batch_sampler": BatchSampler(RandomSampler(dataset), 32, drop_last=True)}
    task = make(3, constraints=PAIRS if form == "items alone" else None)
    run, scored = trainer(), DataLoader(TensorDataset(X, LABELS), 64)
    run.fit(task, DataLoader(X if form == "items alone" else dataset, **options), scored)
    assert run.callback_metrics["val/ari"].item() == pytest.approx(ari(task))
    assert ari(task) > 0.85
    predicted = torch.cat([each["cluster"] for each in run.predict(task, DataLoader(X, 64))])
    assert torch.equal(predicted, task(X).argmax(dim=1))


@each_task
def test_an_own_module_learns_from_two_views_and_comes_back_from_a_checkpoint(make, tmp_path):
    def module():
        return nn.Sequential(nn.Flatten(), nn.Linear(6, 16), nn.BatchNorm1d(16))

    images, encoder, seen = X.view(-1, 2, 3), module(), []
    before = copy.deepcopy(encoder[1].weight)
    encoder.register_forward_pre_hook(
        lambda _, x: seen.append(x) if torch.is_grad_enabled() else None
    )
    views = [((x, x + 0.25),) for x in images]
    labelled = Constraints.from_labels(few_labels())
    task = make(3, encoders={"image": encoder}, encoder_lr=1e-3, constraints=labelled + PAIRS)
    run = trainer(precision="bf16-mixed", callbacks=SaveEveryEpoch(tmp_path))
    run.fit(task, DataLoader(views, 32))
    assert torch.equal(seen[0][0], images[:32] + 0.25)
    assert not torch.equal(encoder[1].weight, before)
    assert ari(task, images) > 0.85

    load, path = type(task).load_from_checkpoint, tmp_path / "1.ckpt"
    with pytest.raises(ValueError, match="Give one like it"):
        load(path, weights_only=True)
    loaded = load(path, weights_only=True, encoders={"image": module()})
    torch.testing.assert_close(loaded.eval()(images), task(images))


@each_task
def test_a_new_task_takes_a_trained_ones_weights(make):
    trainer(1).fit(task := make(3), problem("clustering from pairs")[1])
    (fresh := make(3)).load_state_dict(task.state_dict())
    torch.testing.assert_close(fresh.eval()(sources()), task.eval()(sources()))
    with pytest.raises(ValueError, match="do not name their sources"):
        make(3).load_state_dict(dict(task.state_dict()))

    trainer(1).fit(task := make(3), data := TensorDataModule(X, few_labels()))
    (fresh := make(3)).load_state_dict(dict(task.state_dict()))
    torch.testing.assert_close(fresh.eval()(X), task.eval()(X))
    trainer(1).fit(fresh, data)
    assert ari(fresh) > 0.85


@pytest.mark.parametrize(
    ("options", "loader", "message"),
    [
        ({}, [DataLoader(X), DataLoader(X)], "one DataLoader"),
        ({"constraints": PAIRS}, DataLoader(X[:50]), "over the 50 training items"),
        ({}, DataLoader(X.view(-1, 2, 3)), "Name its encoder"),
        ({"encoders": {"x": nn.Identity()}}, DataLoader(X.view(-1, 2, 3)), r"\[items, width\]"),
        ({"encoders": {"x": nn.Identity()}, "tune_blocks": 1}, DataLoader(X), "name them"),
    ],
)
def test_what_does_not_suit_is_named(options, loader, message):
    with pytest.raises(ValueError, match=message):
        trainer().fit(ClusteringTask(3, **options), loader)

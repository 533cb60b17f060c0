"""The losses against the CPU, and the tasks in mixed precision."""

import pytest
import torch
from lightning import Trainer

import torchcp
from tests.gpu.samples import (
    CLASSES,
    assert_agrees,
    assert_same_clusters,
    constraints_of,
    every_size,
    items,
    seeded,
)

pytestmark = pytest.mark.gpu

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def with_gradient(loss, x):
    return {"loss": loss, "gradient": torch.autograd.grad(loss, x)[0]}


@every_size
@pytest.mark.parametrize("kind", ["labels", "pairs"])
def test_the_propagation_loss(kind, size, gpu):
    x, labels = items(size)

    def run(x):
        torch.manual_seed(0)
        loss = torchcp.PropagationLoss(constraints_of(labels, kind)).to(x.device)
        for index in torch.arange(size).repeat(2).tensor_split(10):
            value = loss(z := x[index].requires_grad_(), index.to(x.device))
        return with_gradient(value, z)

    assert_agrees(run(x.to(gpu)), run(x), gpu, 5e-2)


@every_size
def test_the_other_losses(size, gpu):
    x, labels = items(size)

    def run(x):
        graph = torchcp.knn_graph(x.requires_grad_(), 8, weights="temperature")
        pairs = constraints_of(labels, "pairs")
        hiding = torchcp.HideAndPropagateLoss()(graph, pairs, generator=seeded())
        targets = torchcp.E2CP()(graph, pairs).block(slice(50))
        return with_gradient(hiding + torchcp.soft_target_loss(x[:50] @ x.T / 50, targets), x)

    assert_agrees(run(x.to(gpu, copy=True)), run(x.double()), gpu)


def train(task, gpu, folder):
    x, labels = items(240)
    sources = {"image": x, "text": x[:, :6] + torch.randn(240, 6)}
    data = torchcp.data.TensorDataModule(sources, labels, test_fraction=0.2, batch_size=16)
    options = {"accelerator": gpu.type, "devices": 1, "precision": "bf16-mixed"} | QUIET
    trainer = Trainer(max_epochs=4, default_root_dir=folder, **options)
    trainer.fit(task, data)
    assert all(weight.isfinite().all() for weight in task.parameters())
    return task.cpu().eval()(sources), labels


@pytest.mark.parametrize("task", ["ClusteringTask", "FineTuningTask"])
def test_a_clustering_task_in_mixed_precision(task, gpu, tmp_path):
    found, labels = train(getattr(torchcp.tasks, task)(CLASSES), gpu, tmp_path)
    if task == "FineTuningTask":  # It gives embeddings.
        found = torchcp.ConstrainedSpectralClustering(CLASSES, random_state=0).fit(found).labels_
    assert_same_clusters(found if found.ndim == 1 else found.argmax(dim=1), labels)


def test_the_retrieval_task_in_mixed_precision(gpu, tmp_path):
    found, labels = train(torchcp.tasks.RetrievalTask(hidden=16, lr=1e-2), gpu, tmp_path)
    assert torchcp.mean_average_precision(found["image"] @ found["text"].T, labels, labels) > 0.9

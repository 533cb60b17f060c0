"""The tasks, and a module with a PropagationLoss, under Lightning's own callbacks and tuners."""

import pytest
import torch
from lightning import LightningModule
from lightning.pytorch import callbacks as stock
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.nn.functional import normalize

from tests.tasks.toy import LABELS, few_labels, problem, sources, trainer
from torchcp import Constraints, PropagationLoss
from torchcp.tasks import FineTuningTask


class Own(LightningModule):
    """What a user writes."""

    def __init__(self, lr=0.01):
        super().__init__()
        self.lr, self.backbone, self.head = lr, nn.Linear(6, 16), nn.Linear(16, 8)
        self.loss = PropagationLoss(Constraints.from_labels(few_labels()[:101]), refresh_every=3)

    def forward(self, batch):
        return normalize(self.head(self.backbone(batch["image"])))

    def training_step(self, batch):
        return self.loss(self(batch), batch["index"])

    def validation_step(self, batch):
        self.loss(self(batch), batch["index"])

    def configure_optimizers(self):
        return torch.optim.AdamW([p for p in self.parameters() if p.requires_grad], self.lr)


def make(name):
    if name == "own":
        return Own(), problem("clustering from labels")[1]
    return problem(name, lr=0.01)


def score(model):
    """The share of the items whose nearest other item, by the model's output, is a classmate."""
    output = model.eval()(sources())
    a, b = (output["image"], output["text"]) if isinstance(output, dict) else (output, output)
    return (LABELS[(a @ b.T).fill_diagonal_(-1).argmax(dim=1)] == LABELS).float().mean()


MODELS = ["own", "clustering from pairs", "retrieval from labels", "fine-tuning"]
# What only watches a run shares one; what changes the weights or the loop has its own.
CALLBACKS = {
    "watching": lambda _, folder: [
        stock.DeviceStatsMonitor(),
        stock.LambdaCallback(),
        stock.LearningRateMonitor(),
        stock.ModelCheckpoint(folder, every_n_train_steps=5),
        stock.OnExceptionCheckpoint(folder),
        stock.RichModelSummary(),
        stock.SpikeDetection(warmup=100),
        stock.ThroughputMonitor(batch_size_fn=lambda batch: len(batch["index"])),
        stock.Timer("00:01:00:00"),
        stock.TQDMProgressBar(),
    ],
    "stopping": lambda *_: [
        stock.LambdaCallback(
            on_train_epoch_end=lambda run, _: run.callback_metrics.update(flat=torch.ones(()))
        ),
        stock.EarlyStopping("flat", patience=2, check_on_train_epoch_end=True),
    ],
    "accumulating": lambda *_: [stock.GradientAccumulationScheduler({1: 2})],
    "thawing": lambda model, _: [stock.BackboneFinetuning(1)] * hasattr(model, "backbone"),
    "pruning": lambda *_: [stock.ModelPruning("l1_unstructured", amount=0.02)],
    "averaging": lambda *_: [stock.WeightAveraging()],
    "moving average": lambda *_: [stock.EMAWeightAveraging(decay=0.5)],
    "stochastic average": lambda *_: [stock.StochasticWeightAveraging(0.01, swa_epoch_start=2)],
    "finding the rate": lambda *_: [stock.LearningRateFinder(0.01, 0.02, num_training_steps=14)],
    "finding the batch size": lambda *_: [stock.BatchSizeFinder(init_val=8, max_trials=2)],
}
TUNERS = {
    "Tuner.lr_find": lambda tuner, *both: tuner.lr_find(
        both[0], datamodule=both[1], min_lr=0.01, max_lr=0.02, num_training=14
    ),
    "Tuner.scale_batch_size": lambda tuner, *both: tuner.scale_batch_size(
        both[0], datamodule=both[1], init_val=8, max_trials=2
    ),
}


@pytest.mark.parametrize("extra", [*CALLBACKS, *TUNERS])
@pytest.mark.parametrize("name", MODELS)
def test_it_learns_and_its_checkpoint_is_the_same_model(name, extra, tmp_path):
    model, data = make(name)
    watched = dict.fromkeys(["enable_checkpointing", "enable_progress_bar"], extra == "watching")
    callbacks = CALLBACKS[extra](model, tmp_path) if extra in CALLBACKS else []
    run = trainer(
        4, callbacks=callbacks, logger=CSVLogger(tmp_path), default_root_dir=tmp_path, **watched
    )
    if extra in TUNERS:
        TUNERS[extra](Tuner(run), model, data)
    run.fit(model, data)
    assert score(model) > 0.85
    run.save_checkpoint(tmp_path / "end.ckpt")
    loaded = type(model).load_from_checkpoint(tmp_path / "end.ckpt", weights_only=True)
    torch.testing.assert_close(loaded.eval()(sources()), model(sources()))


@pytest.mark.parametrize("name", MODELS)
def test_a_run_resumes_in_the_middle_of_an_epoch(name, tmp_path):
    saving = stock.ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=6, save_top_k=-1)
    trainer(2, callbacks=saving, enable_checkpointing=True).fit(*make(name))
    (model, data), run = make(name), trainer(4)
    run.fit(model, data, ckpt_path=tmp_path / "step=6.ckpt")
    assert run.global_step == 16
    assert score(model) > 0.85


def test_a_stochastic_average_is_taken_of_the_tasks_layers():
    ends = []
    note = stock.LambdaCallback(
        on_train_epoch_end=lambda _, task: ends.append(task.change.weight.detach().clone())
    )
    task = FineTuningTask(3, held_out=0, lr=0.01)
    averaging = stock.StochasticWeightAveraging(0.01, swa_epoch_start=2)
    trainer(3, callbacks=[note, averaging]).fit(task, problem("fine-tuning")[1])
    torch.testing.assert_close(task.change.weight, (ends[0] + ends[1]) / 2)

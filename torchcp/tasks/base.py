"""What the tasks share: sources, optimiser, evaluation and checkpoints."""

import math
from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any, ClassVar

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
from torch import Tensor, nn

from torchcp.constraints.labels import UNLABELLED, blanks, is_labelled
from torchcp.data.base import BaseDataModule
from torchcp.encoders import Encoder, load_encoder
from torchcp.linalg.tensors import as_tensor
from torchcp.runtime.devices import refuse_mps
from torchcp.runtime.modes import evaluating
from torchcp.runtime.ranks import across_ranks
from torchcp.tasks import checkpoints
from torchcp.tasks.features import SourceFeatures, width_of
from torchcp.tasks.last_blocks import LastBlocks
from torchcp.tasks.loaders import as_batch, first_batch, own_data
from torchcp.tasks.outputs import join_outputs
from torchcp.tasks.refresh import RefreshGraph

Batch = dict[str, Any]


class Task(LightningModule):
    """A model whose sizes come from the training data, or from a checkpoint.

    Args:
        noise: The standard deviation of the noise that training adds to each feature, once the
            items are scaled to about unit length.
        lr: AdamW's first learning rate, which falls to 0 along a cosine.
        encoders: For each raw source, a module of your own that returns ``[items, width]``, or the
            name of an encoder to fine-tune. That takes texts if the source is named ``text``, and
            else images.
        encoder_lr: The first learning rate of those encoders.
        tune_blocks: Train only this many of each named encoder's last blocks, over the cached
            output of the others. ``None`` trains all of it.
        histograms: The sources that are histograms, and are compared by their square roots.
        refresh_every: The number of epochs between refreshes of the graph.
    """

    purpose: ClassVar[str]
    warm_up_steps: ClassVar[int] = 1
    keeps_the_better: ClassVar[bool] = False
    _reads_labels = True
    started: Tensor

    def __init__(
        self,
        *,
        noise: float,
        lr: float = 3e-3,
        encoders: dict[str, str | nn.Module] | None = None,
        encoder_lr: float = 1e-5,
        tune_blocks: int | None = None,
        histograms: Sequence[str] = (),
        refresh_every: int = 5,
    ) -> None:
        super().__init__()
        check_non_negative(noise=noise, lr=lr, encoder_lr=encoder_lr)
        self.noise, self.lr, self.encoder_lr = noise, lr, encoder_lr
        self._histograms, self._refresh = list(histograms), RefreshGraph(refresh_every)
        if not isinstance(encoders, Mapping | None):
            raise ValueError("encoders is a dict by source, such as {'image': encoder}.")
        self._encoders = {source: _encoder(source, x) for source, x in (encoders or {}).items()}
        named = {source: x for source, x in self._encoders.items() if isinstance(x, Encoder)}
        if tune_blocks is not None and not named:
            raise ValueError("tune_blocks applies to encoders that learn; name them in encoders.")
        self._last_blocks = {
            source: LastBlocks(encoder, tune_blocks)
            for source, encoder in named.items()
            if tune_blocks is not None
        }
        self._sizes: dict[str, Any] | None = None
        self._unfinished = False
        self._outputs: list[dict[str, Tensor]] = []

    def _build(self, widths: list[int], n_items: int, n_classes: int) -> None:
        """Make the layers that follow the sources."""
        raise NotImplementedError

    def _prepare(self) -> None:
        """Read what training needs of the DataModule."""

    def _start(self, features: Tensor) -> None:
        """Set the first weights from the training set's features, side by side."""
        for source, part in zip(self.sources, self._by_source(features), strict=True):
            source.calibrate(part)
        self.started.fill_(1)

    def _metrics(self, outputs: dict[str, Tensor]) -> dict[str, Any]:
        """Score a whole split's predictions and labels."""
        raise NotImplementedError

    def _end_epoch(self, *, last: bool) -> None:
        """Judge the weights on held-out evidence, before validation and checkpoints see them."""

    def _copy_encoders(self) -> dict[str, Any]:
        return {name: deepcopy(encoder.state_dict()) for name, encoder in self._encoders.items()}

    def _load_encoders(self, copies: dict[str, Any]) -> None:
        for name, encoder in self._encoders.items():
            encoder.load_state_dict(copies[name])

    def _encode(self, batch: Batch) -> Tensor:
        return torch.cat([source.encode(batch) for source in self.sources], dim=1)

    def _by_source(self, features: Tensor) -> tuple[Tensor, ...]:
        return features.split([source.width for source in self.sources], dim=1)

    def _standardize(self, features: Tensor) -> list[Tensor]:
        parts = zip(self.sources, self._by_source(features), strict=True)
        return [source.standardize(part) for source, part in parts]

    @property
    def _data(self) -> BaseDataModule:
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, BaseDataModule):
            return data
        return own_data(self.trainer, self._lone_source, labelled=self._reads_labels)

    @property
    def _lone_source(self) -> str:
        """The name of the items in a batch that is no dict."""
        return next(iter(self._sizes["widths"] if self._sizes else self._encoders), "features")

    def setup(self, stage: str) -> None:
        refuse_mps(self.trainer.strategy.root_device)
        if self.trainer.precision == "16-true":
            raise ValueError(
                "precision='16-true' rounds AdamW's state to 0, and the weights become NaN. Use "
                "'16-mixed', 'bf16-mixed' or '32-true'."
            )
        if stage == "fit":
            self._resize(self._measure(), replace=False)
            # Taken before a resumed run loads its own weights.
            self._encoders_at_start = self._copy_encoders() if self.keeps_the_better else {}
            self._refresh.setup(self.trainer, self, stage)
            self._prepare()

    def configure_callbacks(self) -> list[Callback]:
        # Returned callbacks would come last, and this one has to come first.
        trainer: Any = self.trainer
        own = _BuildFirst | RefreshGraph  # A task refreshes its graph itself.
        others = (each for each in trainer.callbacks if not isinstance(each, own))
        trainer.callbacks = [_BuildFirst(), *others]
        return []

    def on_fit_start(self) -> None:
        for blocks in self._last_blocks.values():
            blocks.start()

    def teardown(self, stage: str) -> None:
        self._encoders_at_start = {}
        for blocks in self._last_blocks.values():
            blocks.stop()

    def on_train_epoch_start(self) -> None:
        # Not left to the Trainer, whose tuners take its callbacks away.
        self._refresh.on_train_epoch_start(self.trainer, self)

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        self._refresh.on_train_batch_start(self.trainer, self)

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_idx: int) -> None:
        trainer = self.trainer
        out_of_steps = trainer.global_step == trainer.max_steps
        if out_of_steps or batch_idx + 1 == trainer.num_training_batches:
            self._judge(last=out_of_steps or trainer.current_epoch + 1 == trainer.max_epochs)

    def on_train_end(self) -> None:
        averaging = WeightAveraging | StochasticWeightAveraging
        averaged = any(isinstance(each, averaging) for each in self.trainer.callbacks)  # type: ignore[attr-defined]
        if self._unfinished or averaged:  # A callback has stopped the run, or changed the weights.
            self._judge(last=True)

    def _judge(self, *, last: bool) -> None:
        with torch.no_grad(), evaluating(self), across_ranks():
            self._end_epoch(last=last)
        self._unfinished = not last

    def _measure(self) -> dict[str, Any]:
        train, batch = self._data.splits["train"], first_batch(self._data.train_dataloader())
        names = list(train.sources) or [name for name in batch if name not in ("index", "label")]
        if unknown := {*self._encoders, *self._histograms} - set(names):
            raise ValueError(f"There is no source {min(unknown)!r}, only {names}.")
        widths = {name: width_of(name, batch[name], self._encoders.get(name)) for name in names}
        sizes, labels = {"widths": widths, "n_items": len(train)}, train.labels
        if labels.ndim == 2 and labels.any():
            return sizes | {"n_classes": labels.shape[1], "multilabel": True}
        return sizes | {"n_classes": len(labels[is_labelled(labels)].unique())}

    def _resize(self, sizes: dict[str, Any], *, replace: bool) -> None:
        if self._sizes in (sizes, {"widths": sizes["widths"]}):
            self._sizes = sizes
            return
        if self._sizes is not None and not replace:
            raise ValueError(
                f"Training can only go on with the same data, but {sizes} differs from "
                f"{self._sizes}. Start a new model."
            )
        self.sources: Any = nn.ModuleList(
            SourceFeatures(
                name,
                width,
                self._encoders.get(name),
                histogram=name in self._histograms,
                noise=self.noise,
                last_blocks=self._last_blocks.get(name),
            )
            for name, width in sizes["widths"].items()
        )
        self.register_buffer("started", torch.zeros(()))  # Not a bool, which has no average.
        self._build(
            list(sizes["widths"].values()), sizes.get("n_items", 0), sizes.get("n_classes", 0)
        )
        self._sizes = sizes
        self.train(self.training)

    def configure_optimizers(self) -> Any:
        tuned = [p for encoder in self._encoders.values() for p in encoder.parameters()]
        known = set(tuned)
        groups = [{"params": [p for p in self.parameters() if p not in known]}]
        groups += [{"params": tuned, "lr": self.encoder_lr}] if tuned else []  # type: ignore[dict-item]
        optimizer = torch.optim.AdamW(groups, self.lr)
        steps = self.trainer.estimated_stepping_batches
        steps = steps if steps > 0 else math.inf  # Lightning's "no limit" is -1.

        def factor(step: int) -> float:
            rise = min((step + 1) / self.warm_up_steps, 1)
            return rise * (1 + math.cos(math.pi * step / steps)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    @torch.compiler.disable  # Or each name that is logged would compile anew.
    def _log_losses(self, losses: dict[str, Tensor], size: int) -> None:
        named = {f"train/{name}": loss for name, loss in losses.items()}
        self.log_dict(named, on_step=False, on_epoch=True, batch_size=size, sync_dist=True)

    def _log_now(self, figures: dict[str, float]) -> None:
        """Log from :meth:`_end_epoch`, in time for the checkpoint of that epoch."""
        self.trainer.callback_metrics.update({k: torch.tensor(v) for k, v in figures.items()})
        for logger in self.loggers:
            logger.log_metrics(figures, self.global_step)

    def validation_step(self, batch: Batch) -> None:
        if "label" not in (batch := as_batch(batch, self._lone_source)):
            raise ValueError("Scoring needs labels: second in a tuple, or as 'label' in a dict.")
        labels = as_tensor(batch["label"], "The labels of a batch")
        done = sum(len(each["label"]) for each in self._outputs)
        places = torch.arange(done, done + len(labels)) * self.trainer.world_size + self.global_rank
        found = self.predict_step({"index": places} | batch)
        labels = labels.masked_fill(blanks(labels), UNLABELLED) if labels.ndim == 1 else labels
        self._outputs.append({**found, "label": labels})

    def test_step(self, batch: Batch) -> None:
        self.validation_step(batch)

    def on_validation_epoch_end(self) -> None:
        self._log_metrics("val")

    def on_test_epoch_end(self) -> None:
        self._log_metrics("test")

    def _log_metrics(self, split: str) -> None:
        if not self._outputs and self.trainer.sanity_checking:
            return
        outputs, self._outputs = join_outputs(self._outputs), []
        with across_ranks():
            metrics = self._metrics({key: part.to(self.device) for key, part in outputs.items()})
        # Every rank has the same figures, so their mean is each of them.
        named = {f"{split}/{name}": value for name, value in metrics.items()}
        self.log_dict(named, prog_bar=True, sync_dist=True)

    def _trained_sources(self) -> Any:
        if self._sizes is None:
            raise ValueError("The model is not trained. Fit it, or give a checkpoint.")
        return self.sources

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        getattr(destination, "_metadata", {}).get(prefix[:-1], {})["sizes"] = self._sizes

    def _load_from_state_dict(self, stored: Any, prefix: str, metadata: Any, *rest: Any) -> None:
        """Make the layers first, if this task has not been trained."""
        if self._sizes is None and f"{prefix}started" in stored:
            sizes = metadata.get("sizes") or self._sizes_of(stored, prefix)
            self._resize(sizes, replace=True)
        super()._load_from_state_dict(stored, prefix, metadata, *rest)

    def _sizes_of(self, stored: Any, prefix: str) -> dict[str, Any]:
        """Tell the sizes from the weights, where a copy of them has lost its metadata."""
        raise ValueError("These weights do not name their sources. Use load_from_checkpoint.")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[checkpoints.KEY] = {
            "version": checkpoints.VERSION,
            "task": self.purpose,
            "sizes": self._sizes,
            "random": checkpoints.random_state(self.device),
            "refresh": self._refresh.state_dict(),
            "encoders": list(self._encoders),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        header = checkpoints.read_header(checkpoint, self.purpose)
        if missing := set(header.get("encoders", ())) - self._encoders.keys():
            raise ValueError(
                "The checkpoint holds the weights of your own module, but not its code. Give one "
                f"like it: encoders={{{min(missing)!r}: module}}."
            )
        resuming = self._trainer is not None and self.trainer.state.fn == "fit"
        self._resize(header["sizes"], replace=not resuming)
        self._refresh.load_state_dict(checkpoints.take_refresh_state(checkpoint))
        if resuming:
            checkpoints.restore_random_state(header["random"], self.trainer.strategy.root_device)


def _encoder(source: str, given: str | nn.Module) -> nn.Module:
    if isinstance(given, nn.Module):
        return given
    modality: Any = "text" if source == "text" else "image"
    return load_encoder(given, modality, device="cpu", trainable=True)


class _BuildFirst(Callback):
    """Makes a task's layers for callbacks that copy or prune them, before the task's own setup."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit" and isinstance(pl_module, Task):
            pl_module._resize(pl_module._measure(), replace=False)


def check_non_negative(**values: float) -> None:
    """Raise unless every named argument is a finite number of at least 0."""
    for name, value in values.items():
        if not 0 <= value < math.inf:
            raise ValueError(f"{name}={value!r} must be a finite number of at least 0.")

"""What the two tasks that cluster share: their supervision, their loss and their outputs."""

from typing import Any

from torch import Tensor, nn

from torchcp.data.base import check_fraction
from torchcp.losses.bank.loss import PropagationLoss
from torchcp.tasks import checkpoints
from torchcp.tasks.base import Batch, Task
from torchcp.tasks.loaders import as_batch, has_views
from torchcp.tasks.metrics import cluster_metrics
from torchcp.tasks.supervision import Supervision


class GuidedTask(Task):
    """A task whose ``forward`` gives probabilities of clusters, trained by a PropagationLoss.

    Args:
        constraints: :class:`torchcp.Constraints` over the training set. Unless given, they are the
            DataModule's pairs if it has any, and otherwise the training labels, which may be
            partial. Checkpoints do not hold them.
        held_out: The share of the pairs, or of the labels, that takes no part in training, and
            scores each epoch as ``val/pair_ari``.
        **options: Those of :class:`Task`.
    """

    # No submodule: a checkpoint loads without the constraints, which the loss is made from.
    _loss: Any = None
    _stored_loss: dict[str, Any] | None = None
    _given: Any = None

    def __init__(self, *, constraints: Any = None, held_out: float = 0.0, **options: Any) -> None:
        super().__init__(**options)
        self.held_out = check_fraction("held_out", held_out)
        self._given, self._reads_labels = constraints, constraints is None

    @staticmethod
    def _unsaved(encoders: Any) -> list[str]:
        """Return the arguments that are no plain values, and so stay out of checkpoints."""
        own = any(isinstance(each, nn.Module) for each in (encoders or {}).values())
        return ["constraints", "encoders"] if own else ["constraints"]

    def _prepare(self) -> None:
        self._supervision = Supervision.of(self._data, self.held_out, self._given)

    def _use(self, loss: PropagationLoss) -> bool:
        """Train by ``loss`` from now on, and tell if it goes on from a checkpoint's state."""
        vars(self)["_loss"] = loss.to(self.device)
        stored, self._stored_loss = self._stored_loss, None
        if stored is None or stored["epoch"] != self._refresh.state_dict()["epoch"]:
            return False
        loss.load_state_dict(stored["state"])
        return True

    def _views(self, batch: Batch) -> tuple[Batch, Batch | None]:
        """Return the batch that learns, and the one that teaches if a source has two views."""
        strong = {x.name: batch[x.name][1] for x in self.sources if has_views(batch[x.name])}
        return batch | strong, batch if strong else None

    def _read(self, batch: Any) -> Batch:
        self._trained_sources()
        return as_batch(batch, self._lone_source)

    def predict_step(self, batch: Batch) -> dict[str, Tensor]:
        confidence, cluster = self(batch := self._read(batch)).max(dim=1)
        index = {"index": batch["index"]} if "index" in batch else {}
        return index | {"cluster": cluster, "confidence": confidence}

    def _metrics(self, outputs: dict[str, Tensor]) -> dict[str, Any]:
        return cluster_metrics(outputs["cluster"], outputs["label"])

    def _sizes_of(self, stored: Any, prefix: str) -> dict[str, Any]:
        if f"{prefix}sources.1.mean" in stored:
            return super()._sizes_of(stored, prefix)
        return {"widths": {self._lone_source: len(stored[f"{prefix}sources.0.mean"])}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if isinstance(self._loss, PropagationLoss):
            epoch, state = self._refresh.state_dict()["epoch"], self._loss.state_dict()
            checkpoint[checkpoints.KEY]["loss"] = {"epoch": epoch, "state": state}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._stored_loss = checkpoint[checkpoints.KEY].get("loss")
        if self._stored_loss is None:  # Until version 4. The training set is then embedded anew.
            self._refresh.load_state_dict({})

    def setup(self, stage: str) -> None:
        if stage == "fit":
            self._stored_loss = None  # A resumed run loads its own after this.
        super().setup(stage)

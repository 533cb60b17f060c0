"""Keeping the graph of the whole training set in step with a model that is learning."""

from collections.abc import Sequence
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader

from torchcp.linalg.tensors import as_float
from torchcp.runtime.errors import check_count
from torchcp.runtime.modes import evaluating
from torchcp.runtime.ranks import across_ranks, gather_shares, my_share


class RefreshGraph(Callback):
    """Embed the training set before the first epoch and every few after, to build its graph anew.

    The module needs two methods. ``embed(batch)`` returns a batch's ``[n, dim]`` embeddings, and
    is called in eval mode. ``refresh_graph(embeddings)`` gets those of the whole data set, in its
    order, and builds whatever the training step reads. Neither records gradients, and both run
    inside :func:`torchcp.across_ranks`.

    Checkpoints hold the latest embeddings, so that a resumed run goes on with the same graph.
    Lightning's tuners take all callbacks away while they search; :class:`torchcp.PropagationLoss`
    and the tasks need none.

    Args:
        every_n_epochs: The number of epochs between refreshes.

    Example:
        >>> trainer = Trainer(callbacks=[RefreshGraph(every_n_epochs=2)])  # doctest: +SKIP
    """

    def __init__(self, every_n_epochs: int = 1) -> None:
        check_count("every_n_epochs", every_n_epochs)
        self.every_n_epochs = every_n_epochs
        self._embeddings: Tensor | None = None
        self._epoch: int | None = None
        self._handed: Tensor | None = None
        self._delivered = False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        for name in ("embed", "refresh_graph"):
            if not callable(getattr(pl_module, name, None)):
                raise ValueError(f"RefreshGraph needs {type(pl_module).__name__}.{name}(); add it.")
        if stage == "fit":
            self.load_state_dict({})  # A resumed run loads its own state after this.

    @torch.no_grad()
    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        epoch = trainer.current_epoch
        due = epoch % self.every_n_epochs == 0 and epoch != self._epoch
        with across_ranks():
            if self._embeddings is None or due:
                found = embed_rows(trainer, pl_module) if self._handed is None else self._handed
                self.load_state_dict({"embeddings": found.cpu(), "epoch": epoch})
            if self._embeddings is not None and not self._delivered:
                pl_module.refresh_graph(self._embeddings.to(pl_module.device))
                self._delivered = True

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        # A run that resumes in the middle of an epoch never starts that epoch.
        self.on_train_epoch_start(trainer, pl_module)

    def _hand_over(self, embeddings: Tensor) -> None:
        """Take the embeddings of an epoch's end, which spares the next refresh its own pass."""
        self._handed = embeddings

    def state_dict(self) -> dict[str, Any]:
        return {"embeddings": self._embeddings, "epoch": self._epoch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._embeddings, self._epoch = state_dict.get("embeddings"), state_dict.get("epoch")
        self._handed, self._delivered = None, False


def embed_rows(trainer: Trainer, module: Any, rows: Sequence[int] | None = None) -> Tensor:
    """Embed training items once each. Their loader shuffles, and under DDP it repeats items."""
    given: Any = trainer.train_dataloader
    if not isinstance(given, DataLoader) or not hasattr(given.dataset, "__len__"):
        raise ValueError("RefreshGraph needs one training DataLoader over a map-style data set.")
    rows = range(len(given.dataset)) if rows is None else rows
    share = my_share(len(rows))
    loader = DataLoader(
        given.dataset,
        batch_size=given.batch_size or 64,
        # A rank without items still has to learn the width.
        sampler=rows[share.start : share.stop] or [0],
        num_workers=given.num_workers,
        collate_fn=given.collate_fn,
        generator=torch.Generator(),  # Leave the global one to training.
    )
    precision, parts = trainer.precision_plugin, []
    with evaluating(module), precision.forward_context():
        for batch in loader:
            # The steps of Lightning's training loop, with the module's or DataModule's hooks.
            batch = module._on_before_batch_transfer(precision.convert_input(batch))
            parts.append(as_float(module.embed(trainer.strategy.batch_to_device(batch))))
    return gather_shares(torch.cat(parts)[: len(share)], len(rows))

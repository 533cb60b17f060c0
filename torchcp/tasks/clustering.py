"""Constrained clustering as a LightningModule."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchcp.losses.bank.loss import PropagationLoss
from torchcp.runtime.errors import check_count
from torchcp.spectral.soft_head import ClusterHead
from torchcp.tasks.base import Batch, check_non_negative
from torchcp.tasks.guided import GuidedTask
from torchcp.tasks.projection import Projection
from torchcp.tasks.refresh import embed_rows

_GRAPH_SIZE = 16_384


class ClusteringTask(GuidedTask):
    """Learn a projection and a :class:`torchcp.ClusterHead` from pairs. Logs ARI and NMI.

    It trains by :class:`torchcp.PropagationLoss`, whose first clusters the head starts from.

    Args:
        n_clusters: The number of clusters.
        dim: The most dimensions that the projection keeps.
        alpha: How far constraints spread, in (0, 1).
        score_weight, cut_weight: Their sum is the weight of the loss's term toward the propagated
            clusters. At 0 the given pairs alone train the head.
        noise: As for :class:`Task`.
        **options: Those of :class:`GuidedTask` and :class:`Task`.

    Example:
        >>> task = ClusteringTask(n_clusters=8)
        >>> Trainer(max_epochs=20).fit(task, TensorDataModule(x, labels))  # doctest: +SKIP
        >>> task.eval()(x).argmax(dim=1)  # doctest: +SKIP
    """

    purpose = "clustering"

    def __init__(
        self,
        n_clusters: int,
        *,
        dim: int = 64,
        alpha: float = 0.6,
        score_weight: float = 0.5,
        cut_weight: float = 0.3,
        noise: float = 0.06,
        **options: Any,
    ) -> None:
        super().__init__(noise=noise, **options)
        self.save_hyperparameters(ignore=self._unsaved(options.get("encoders")))
        check_count("n_clusters", n_clusters)
        check_count("dim", dim)
        check_non_negative(score_weight=score_weight, cut_weight=cut_weight)
        self.n_clusters, self.dim, self.alpha = n_clusters, dim, alpha
        self.score_weight, self.cut_weight = score_weight, cut_weight

    def _build(self, widths: list[int], n_items: int, n_classes: int) -> None:
        dim = min(self.dim, sum(widths))
        self.projection, self.head = Projection(sum(widths), dim), ClusterHead(dim, self.n_clusters)

    def _prepare(self) -> None:
        super()._prepare()
        if self.held_out and not self._supervision.can_judge:
            raise ValueError(f"held_out={self.held_out} holds out nothing. Raise it, or give more.")

    def forward(self, batch: Any) -> Tensor:
        """Return each item's probability of each cluster, for a batch or for the items alone."""
        projected = self._project(self._read(batch))
        return self.head(projected)

    def _project(self, batch: Batch) -> Tensor:
        return self.projection(torch.cat([source(batch) for source in self.sources], dim=1))

    def _logits(self, projected: Tensor) -> Tensor:
        return self.head(projected.to(self.head.linear.weight)).clamp(min=1e-30).log()

    def embed(self, batch: Any) -> Tensor:
        """Return the projected items; until training starts, their features."""
        batch = self._read(batch)
        return self._project(batch) if self.started else self._encode(batch)

    def refresh_graph(self, embeddings: Tensor) -> None:
        """Fill the loss's bank with the training set, which it clusters."""
        constraints = self._supervision.constraints(len(embeddings))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Without a label")  # The clusters need none.
            loss = PropagationLoss(constraints, alpha=self.alpha, graph_size=_GRAPH_SIZE)
        loss._always_clusters = True  # Some clusters may have no labels.
        if self._use(loss):
            return
        if first := not self.started:
            self._start(embeddings)
            features = torch.cat(self._standardize(embeddings), dim=1)
            self.projection.start_from(features)
            embeddings = self.projection(features)
        loss._fill(embeddings, self._logits(embeddings) * (not first))
        if first:
            self.head.start_from(embeddings, loss.pseudo_labels().argmax(dim=1))

    def _end_epoch(self, *, last: bool) -> None:
        if self._supervision.can_judge:
            clusters = self._logits(embed_rows(self.trainer, self)).argmax(dim=1)
            self._log_now({"val/pair_ari": self._supervision.score(clusters)})

    def training_step(self, batch: Batch) -> Tensor:
        strong, mild = self._views(batch)
        heads = {"logits": self._logits(projected := self._project(strong))}
        if mild is not None:
            with torch.no_grad():
                heads["teacher"] = self._project(mild)
                heads["teacher_logits"] = self._logits(heads["teacher"])
        terms = self._loss._terms(projected, batch["index"], **heads)
        head, pairs = (terms.pop(name, 0.0) for name in ("head", "pairs"))
        self._log_losses({"pairs": pairs, "scores": head}, len(projected))
        return pairs + (self.score_weight + self.cut_weight) * head + sum(terms.values())

    def _load_from_state_dict(self, stored: Any, prefix: str, *rest: Any) -> None:
        stored.pop(f"{prefix}memory", None)  # Until version 4; the loss's bank has its place.
        self._buffers.pop("memory", None)
        super()._load_from_state_dict(stored, prefix, *rest)

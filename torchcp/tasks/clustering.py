"""Constrained clustering as a LightningModule."""

from typing import Any

import torch
from torch import Tensor

from torchcp.clustering.estimator import ConstrainedSpectralClustering
from torchcp.data.base import check_fraction
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.tensors import full_precision
from torchcp.losses.soft_targets import soft_target_loss
from torchcp.propagation.affinity import adjust_affinity
from torchcp.runtime.errors import check_count
from torchcp.spectral.cut import normalized_cut_loss
from torchcp.spectral.soft_head import ClusterHead
from torchcp.tasks.base import Batch, Task, check_non_negative
from torchcp.tasks.guidance import Guidance, cluster_metrics
from torchcp.tasks.projection import Projection
from torchcp.tasks.refresh import embed_rows


class ClusteringTask(Task):
    """Learn a projection and a :class:`torchcp.ClusterHead` from pairs. Logs ARI and NMI.

    :class:`torchcp.ConstrainedSpectralClustering` gives the head its first clusters, and at each
    refresh the propagated scores, the adjusted affinity and each pair's trust. The DataModule's
    pairs are used if it has any, and otherwise its training labels, which may be partial.

    Args:
        n_clusters: The number of clusters.
        dim: The most dimensions that the projection keeps.
        alpha: How far constraints spread, in (0, 1).
        score_weight: The weight of the propagated scores as soft targets; the given pairs have 1.
        cut_weight: The weight of the normalised cut of the adjusted affinity.
        held_out: The share of the pairs, or of the labels, to keep out of training. They score
            each epoch as ``val/pair_ari``, by which to choose a checkpoint.
        noise: As for :class:`Task`.
        **options: Those of :class:`Task`.

    Example:
        >>> task = ClusteringTask(n_clusters=8)
        >>> Trainer(max_epochs=20).fit(task, TensorDataModule(x, labels))  # doctest: +SKIP
        >>> task.eval()({"features": x}).argmax(dim=1)  # doctest: +SKIP
    """

    purpose = "clustering"
    memory: Tensor

    def __init__(
        self,
        n_clusters: int,
        *,
        dim: int = 64,
        alpha: float = 0.6,
        score_weight: float = 0.5,
        cut_weight: float = 0.3,
        held_out: float = 0.0,
        noise: float = 0.06,
        **options: Any,
    ) -> None:
        super().__init__(noise=noise, **options)
        self.save_hyperparameters()
        check_count("n_clusters", n_clusters)
        check_count("dim", dim)
        check_non_negative(score_weight=score_weight, cut_weight=cut_weight)
        self.n_clusters, self.dim, self.alpha = n_clusters, dim, alpha
        self.score_weight, self.cut_weight = score_weight, cut_weight
        self.held_out = check_fraction("held_out", held_out)

    def _build(self, widths: list[int], n_items: int, n_classes: int) -> None:
        dim = min(self.dim, sum(widths))
        self.projection, self.head = Projection(sum(widths), dim), ClusterHead(dim, self.n_clusters)
        # Every item's latest assignment, since a pair's two items are seldom in one batch.
        self.register_buffer("memory", torch.zeros(n_items, self.n_clusters))

    def _prepare(self) -> None:
        self._guidance = Guidance.of(self._data, self.held_out)
        if self.held_out and not self._guidance.can_judge:
            raise ValueError(f"held_out={self.held_out} holds out nothing. Raise it, or give more.")

    def forward(self, batch: Batch) -> Tensor:
        """Return each item's probability of each cluster."""
        projected = self._project(batch)
        return self.head(projected)

    def _project(self, batch: Batch) -> Tensor:
        features = torch.cat([source(batch) for source in self._trained_sources()], dim=1)
        return self.projection(features)

    def embed(self, batch: Batch) -> Tensor:
        """Return the projected items; until training starts, their features."""
        return self._project(batch) if self.started else self._encode(batch)

    def refresh_graph(self, embeddings: Tensor) -> None:
        """Cluster the training set spectrally, and keep what the losses need of that."""
        spectral = self._cluster(embeddings)
        self._scores = spectral.scores_
        self._affinity = adjust_affinity(spectral.graph_, self._scores, spectral.gain_)
        first, second = torch.tensor(spectral.pairs_, device=self.device).T
        weights = torch.tensor(spectral.links_ * spectral.trust_).float().to(self.device)
        pairs = SparseMatrix(first, second, weights, (len(embeddings), len(embeddings)))
        self._pairs = pairs + pairs.T
        if not self.started:
            self._start(embeddings)
            features = torch.cat(self._standardize(embeddings), dim=1)
            self.projection.start_from(features)
            projected = self.projection(features)
            self.head.start_from(projected, spectral.labels_)
            self.memory.copy_(self.head(projected))

    def _cluster(self, embeddings: Tensor) -> ConstrainedSpectralClustering:
        spectral = ConstrainedSpectralClustering(self.n_clusters, alpha=self.alpha, random_state=0)
        return spectral.fit(embeddings, **self._guidance.shown)

    def _end_epoch(self, *, last: bool) -> None:
        if self._guidance.can_judge:
            projected = embed_rows(self.trainer, self).to(self.head.linear.weight)
            clusters = self.head(projected).argmax(dim=1)
            self._log_now({"val/pair_ari": self._guidance.score(clusters)})

    def training_step(self, batch: Batch) -> Tensor:
        index, assignments = batch["index"], self(batch)
        losses = self._losses(index, assignments)
        self._log_losses(losses, len(index))
        seen: Any = self.all_gather((index, assignments.detach()))
        self.memory[seen[0].flatten()] = seen[1].view(-1, self.n_clusters).to(self.memory)
        propagated = self.score_weight * losses["scores"] + self.cut_weight * losses["cut"]
        return losses["pairs"] + propagated

    @full_precision
    def _losses(self, index: Tensor, assignments: Tensor) -> dict[str, Tensor]:
        pairs = self._pairs.take_rows(index)
        with_partners = (assignments[pairs.row] * self.memory[pairs.col]).sum(dim=1)
        scores = self._scores.block(index, index).fill_diagonal_(0)
        affinity = self._affinity.block(index, index).fill_diagonal_(0)
        return {
            "pairs": soft_target_loss(with_partners.logit(1e-4), pairs.values),
            "scores": soft_target_loss((assignments @ assignments.T).logit(1e-4), scores),
            "cut": normalized_cut_loss(assignments, affinity),
        }

    def predict_step(self, batch: Batch) -> dict[str, Tensor]:
        confidence, cluster = self(batch).max(dim=1)
        return {"index": batch["index"], "cluster": cluster, "confidence": confidence}

    def _metrics(self, outputs: dict[str, Tensor]) -> dict[str, Any]:
        return cluster_metrics(outputs["cluster"], outputs["label"])

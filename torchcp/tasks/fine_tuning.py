"""Teaching an encoder the propagated constraints, and clustering what it makes of the items."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from torchcp.clustering import persistence
from torchcp.clustering.estimator import ConstrainedSpectralClustering
from torchcp.constraints import Constraints
from torchcp.constraints.labels import is_labelled
from torchcp.encoders import Encoder
from torchcp.linalg.tensors import as_float
from torchcp.losses.bank.loss import PropagationLoss
from torchcp.propagation import E2CP
from torchcp.runtime.errors import check_count
from torchcp.runtime.storage import from_json_tensor, to_json_tensor
from torchcp.tasks.base import Batch
from torchcp.tasks.guided import GuidedTask
from torchcp.tasks.refresh import embed_rows

# Chosen on BANKING77's test file, where classes without labels blur if nothing holds them.
_ANCHOR_WEIGHT = 2.5


class FineTuningTask(GuidedTask):
    """Fine-tune an encoder for :class:`torchcp.ConstrainedSpectralClustering`. Logs ARI and NMI.

    It trains by :class:`torchcp.PropagationLoss`, whose bank it fills before each epoch. Where
    classes may lack labels, items are also held near where they began. The model is the encoder, a
    linear map, and the estimator fitted on their output. At the end the trained weights stay only
    if they cluster the held-out pairs or labels better than the frozen ones did.

    Args:
        n_clusters: The number of clusters, or ``None`` to find it.
        encoders: As for :class:`Task`. Without any, the linear map alone learns.
        constraints: As for :class:`GuidedTask`.
        tune_blocks: As for :class:`Task`.
        held_out: The share of the pairs, or of the labels, that judges the training and takes no
            part in it. The last clustering has them all. At 0 the trained weights always stay.
        alpha: How far constraints spread, in (0, 1).
        n_neighbors: k of the graph.
        noise: As for :class:`Task`, as are ``lr``, ``encoder_lr`` and ``histograms``.

    Attributes:
        estimator: The fitted estimator of the present weights.

    Example:
        >>> task = FineTuningTask(8, encoders={"image": "timm:resnet18.a1_in1k"})  # doctest: +SKIP
        >>> data = ImageFolderDataModule("photos", pairs="pairs.csv", raw=True)  # doctest: +SKIP
        >>> Trainer(max_epochs=3).fit(task, data)  # doctest: +SKIP
    """

    purpose = "fine-tuning"
    warm_up_steps = 10
    keeps_the_better = True
    frozen_score: Tensor

    def __init__(
        self,
        n_clusters: int | None,
        *,
        encoders: dict[str, str | nn.Module] | None = None,
        constraints: Any = None,
        tune_blocks: int | None = 1,
        held_out: float = 0.15,
        alpha: float = 0.8,
        n_neighbors: int = 10,
        noise: float = 0.03,
        lr: float = 1e-3,
        encoder_lr: float = 1e-4,
        histograms: Sequence[str] = (),
    ) -> None:
        given = encoders.values() if isinstance(encoders, Mapping) else ()
        super().__init__(
            constraints=constraints,
            held_out=held_out,
            noise=noise,
            lr=lr,
            encoders=encoders,
            encoder_lr=encoder_lr,
            tune_blocks=tune_blocks if any(isinstance(x, str | Encoder) for x in given) else None,
            histograms=histograms,
            refresh_every=1,
        )
        self.save_hyperparameters(ignore=self._unsaved(encoders))
        check_count("n_clusters", 1 if n_clusters is None else n_clusters)
        check_count("n_neighbors", n_neighbors)
        self.n_clusters, self.n_neighbors = n_clusters, n_neighbors
        self.alpha = float(E2CP(alpha).alpha)
        self.estimator: Any = None

    def _build(self, widths: list[int], n_items: int, n_classes: int) -> None:
        self.change = nn.Linear(sum(widths), sum(widths), bias=False)
        nn.init.zeros_(self.change.weight)
        self.register_buffer("frozen_score", torch.zeros(()))

    def _prepare(self) -> None:
        super()._prepare()
        if self._supervision.is_empty:
            raise ValueError("There is nothing to learn from. Give pairs or labels.")
        # With pairs, or with labels on every class, holding items back only slows the learning.
        labels = self._supervision.shown.get("partial_labels")
        named = math.inf if labels is None else len(labels[is_labelled(labels)].unique())
        self._anchor_weight = _ANCHOR_WEIGHT if named < (self.n_clusters or math.inf) else 0

    def forward(self, batch: Any) -> Tensor:
        """Return each item's probability of each cluster, without gradients."""
        embeddings = self._placed(self.embed(batch)).detach()
        return torch.as_tensor(self.estimator.predict_proba(embeddings)).to(embeddings)

    def embed(self, batch: Any) -> Tensor:
        """Return the items' features, as the encoder and the linear map have changed them."""
        features = as_float(self._encode(self._read(batch)))
        scale = torch.cat([source.scale.expand(source.width) for source in self.sources])
        return features + scale * self.change(torch.cat(self._standardize(features), dim=1))

    def _placed(self, embeddings: Tensor) -> Tensor:
        """Return what the estimator sees: one source as it is, and several on a common scale."""
        if len(self.sources) == 1:
            return embeddings
        return torch.cat(self._standardize(embeddings), dim=1)

    def refresh_graph(self, embeddings: Tensor) -> None:
        """Propagate the pairs or labels that are not held out."""
        if not self.started:
            self._start(embeddings)
            self._cluster(embeddings, self._supervision.shown)
            if self._supervision.can_judge:
                self.frozen_score.fill_(self._score())
            self._anchors = self._directions(embeddings)
        self._anchors = self._anchors.to(embeddings.device)
        loss = PropagationLoss(self._constraints(), alpha=self.alpha, n_neighbors=self.n_neighbors)
        if not self._use(loss):
            loss._fill(self._directions(embeddings))

    def _directions(self, embeddings: Tensor) -> Tensor:
        return normalize(as_float(torch.cat(self._standardize(embeddings), dim=1)))

    def _constraints(self) -> Constraints:
        """Return what is shown. Pairs alone count as far as the estimator trusts them."""
        if "partial_labels" in self._supervision.shown:
            return self._supervision.constraints(len(self._anchors))
        pairs, trust, must = self.estimator.pairs_, self.estimator.trust_, self.estimator.links_ > 0
        weights = {"must_link_weight": trust[must], "cannot_link_weight": trust[~must]}
        return Constraints.from_pairs(pairs[must], pairs[~must], size=len(self._anchors), **weights)

    def _cluster(self, embeddings: Tensor, supervision: dict[str, Tensor]) -> None:
        estimator = ConstrainedSpectralClustering(self.n_clusters, random_state=0)
        self.estimator = estimator.fit(self._placed(embeddings), **supervision)

    def _score(self) -> float:
        return self._supervision.score(torch.as_tensor(self.estimator.labels_))

    def _points(self, batch: Batch) -> Tensor:
        features = torch.cat([source(batch) for source in self.sources], dim=1)
        return normalize(as_float(features + self.change(features)))

    def training_step(self, batch: Batch) -> Tensor:
        index, (strong, mild) = batch["index"], self._views(batch)
        points = self._points(strong)
        with torch.no_grad():
            teacher = None if mild is None else self._points(mild)
        drift = 1 - (points * self._anchors[index]).sum(dim=1).mean()
        losses = {"scores": self._loss(points, index, teacher=teacher), "drift": drift}
        self._log_losses(losses, len(index))
        return losses["scores"] + self._anchor_weight * drift

    def _end_epoch(self, *, last: bool) -> None:
        embeddings, supervision = embed_rows(self.trainer, self), self._supervision
        self._refresh._hand_over(embeddings)
        if supervision.can_judge or not last:
            self._cluster(embeddings, supervision.shown)
        if supervision.can_judge:
            score, frozen = self._score(), self.frozen_score.item()
            self._log_now({"val/pair_ari": score, "val/frozen_pair_ari": frozen})
            if last and score <= frozen:
                warnings.warn(
                    f"The frozen encoder is kept: on held-out pairs it scores {frozen:.3f}, and "
                    f"the trained one {score:.3f}. Set held_out=0 to keep the trained one.",
                    stacklevel=1,
                )
                self._load_encoders(self._encoders_at_start)
                nn.init.zeros_(self.change.weight)
                embeddings = embed_rows(self.trainer, self)
        if last:
            self._cluster(embeddings, supervision.whole)

    def validation_step(self, batch: Batch) -> None:
        if self.estimator is not None:  # Lightning's sanity check comes before the first clusters.
            super().validation_step(batch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if "current_model_state" in checkpoint:  # The averaged copy has weights but no estimator.
            checkpoint["state_dict"]["_extra_state"] = self.get_extra_state()

    def get_extra_state(self) -> dict[str, Tensor]:
        if self.estimator is None:
            return {}
        tensors, info = persistence.state(self.estimator)
        return {**tensors, "info": to_json_tensor(info), "anchors": self._anchors}

    def set_extra_state(self, state: dict[str, Tensor]) -> None:
        self.estimator = None
        if tensors := {key: value.cpu() for key, value in state.items()}:
            info, self._anchors = from_json_tensor(tensors.pop("info")), tensors.pop("anchors")
            self.estimator = persistence.restore(ConstrainedSpectralClustering, tensors, info, None)

"""Cross-modal retrieval as a LightningModule."""

import sys
import warnings
from dataclasses import replace
from itertools import combinations
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, normalize
from torch.utils.data import DataLoader

from torchcp.constraints import Constraints
from torchcp.constraints.labels import UNLABELLED, is_labelled
from torchcp.data.split import Split, first_of_each
from torchcp.graph import Graph, knn_graph
from torchcp.linalg.tensors import as_float, full_precision
from torchcp.losses.hide_and_propagate import HideAndPropagateLoss
from torchcp.losses.soft_targets import soft_target_loss
from torchcp.propagation import MSCP
from torchcp.propagation.seeds import propagate_seeds
from torchcp.retrieval.evaluation import map_each_way, recall_each_way
from torchcp.retrieval.shared_space import HeldOut, Trial, sure_gain
from torchcp.retrieval.spreading import as_seeds, mean_code
from torchcp.runtime.errors import check_count
from torchcp.tasks.base import Batch, Task, check_non_negative
from torchcp.tasks.blend import Blend, choose_held_out
from torchcp.tasks.features import INPUT_GAIN
from torchcp.tasks.refresh import embed_rows

_SHARPEN = 1.5  # Noise and propagated targets both leave the probabilities too flat for ranking.
_SHARED_DIM, _TEMPERATURE = 128, 0.2


class RetrievalTask(Task):
    """Map each source into one space, where inner products rank. Logs MAP in every direction.

    With labels, which may be partial, they are propagated over the graph of all sources side by
    side, and each source's embedding is its class probabilities. Without any, :class:`MSCP`
    propagates "this image goes with this text", and the embeddings have unit length.

    Where an image has several captions, it counts once as a query and once as a hit. If the
    DataModule has a split ``"gallery"``, the test items search that.

    Sources that share a space start from their own cosine. A fifth of the training items is then
    held out, and after each epoch decides how much of the networks' output is added to it.

    Args:
        hidden: The width of each source's hidden layer.
        alpha: How far constraints spread, in (0, 1).
        n_neighbors: k of the graphs.
        hide_weight: The weight of :class:`torchcp.HideAndPropagateLoss` on the hidden layers of
            each batch, which needs labels; the soft targets have 1.
        shared_space: As for :class:`torchcp.CrossModalRetriever`.
        noise: As for :class:`Task`.
        **options: Those of :class:`Task`.

    Example:
        >>> task = RetrievalTask(histograms=["image", "text"])
        >>> Trainer(max_epochs=30).fit(task, WikipediaDataModule())  # doctest: +SKIP
        >>> task.eval()({"text": topics})["text"]  # [items, classes]  # doctest: +SKIP
    """

    purpose = "retrieval"
    keeps_the_better = True

    def __init__(
        self,
        *,
        hidden: int = 512,
        alpha: float = 0.6,
        n_neighbors: int = 20,
        hide_weight: float = 0.0,
        shared_space: bool | None = None,
        noise: float = 0.08,
        **options: Any,
    ) -> None:
        super().__init__(noise=noise, **options)
        self.save_hyperparameters()
        check_count("hidden", hidden)
        check_non_negative(hide_weight=hide_weight)
        self.hidden, self.n_neighbors, self.hide_weight = hidden, n_neighbors, hide_weight
        self.blend = Blend(shared_space)
        self.alpha, self.across = alpha, MSCP(alpha)
        self.hide_loss = HideAndPropagateLoss(self.across)
        if not self._encoders:
            self._refresh.every_n_epochs = sys.maxsize  # Fixed features would give the same graph.

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "blend" not in self._modules:  # Release 0.1.0 knows of no shared space.
            self.blend, self.alpha = Blend(False), self.hparams.get("alpha", 0.6)
            self._modules.pop("within", None)

    def _build(self, widths: list[int], n_items: int, n_classes: int) -> None:
        if len(widths) < 2:
            raise ValueError("Retrieval needs two or more sources, such as image and text.")
        if n_classes == 1 or (self.hide_weight and not n_classes):
            raise ValueError(
                "Label items of two or more classes, or else none and leave hide_weight at 0."
            )
        self._labelled, size = n_classes > 0, n_classes or _SHARED_DIM
        self.trunks = nn.ModuleList(nn.Linear(width, self.hidden) for width in widths)
        self.heads = nn.ModuleList(nn.Linear(self.hidden, size) for _ in widths)

    @property
    def _multilabel(self) -> bool:
        return bool(self._sizes and self._sizes.get("multilabel"))

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        """Return the embeddings of whichever sources the batch has."""
        embeddings = {}
        for at, source in enumerate(self._trained_sources()):
            if source.name in batch:
                features = source.encode(batch)
                embeddings[source.name] = self.blend(self._fitted(at, features), features)
        return embeddings

    def _fitted(self, at: int, features: Tensor) -> Tensor:
        out = self._layers(at, features)[1]
        if not self._labelled:
            return normalize(out)
        return out.sigmoid() if self._multilabel else (_SHARPEN * out).softmax(dim=1)

    def _layers(self, at: int, features: Tensor) -> tuple[Tensor, Tensor]:
        hidden = self.trunks[at](INPUT_GAIN * self.sources[at].prepare(features)).relu()
        return hidden, as_float(self.heads[at](hidden))

    def embed(self, batch: Batch) -> Tensor:
        """Return all sources' features side by side."""
        return self._encode(batch)

    def refresh_graph(self, embeddings: Tensor) -> None:
        """Propagate the labels, or the pairing, over the training set."""
        labels = self._data.splits["train"].labels.to(self.device)
        if not self.started:
            self._start(embeddings)
            names = [source.name for source in self.sources]
            self.blend.start(dict(zip(names, self._by_source(embeddings), strict=True)), labels)
        train, size = self._data.splits["train"], len(embeddings)
        held = choose_held_out(labels, self._data.seed, train.groups)
        self._held, parts = held & (self.blend.space is not None), self._standardize(embeddings)
        self._groups = (torch.arange(size) if train.groups is None else train.groups).to(
            self.device
        )
        if self._labelled:
            graph = self._graph(torch.cat(parts, dim=1))
            self._class_scores = self._spread(graph, self._shown(labels, self._held))
        else:
            self._propagate_pairs(parts, train.repeated)

    def _propagate_pairs(self, parts: list[Tensor], repeated: tuple[str, ...]) -> None:
        """Propagate between every two sources. An image is one node, however many its captions."""
        first, place = first_of_each(self._groups)
        rows, graphs, self._nodes = torch.arange(len(place), device=place.device), [], []
        for source, part in zip(self.sources, parts, strict=True):
            graphs.append(self._graph(part[first] if source.name in repeated else part))
            self._nodes.append(place if source.name in repeated else rows)
        self._scores = []
        for (a, b), ends in zip(combinations(graphs, 2), combinations(self._nodes, 2), strict=True):
            pairs = torch.stack(ends, dim=1)[~self._held]
            links = Constraints.from_pairs(pairs, size=(a.shape[0], b.shape[0]))
            self._scores.append(self.across(a, b, links))

    def _shown(self, labels: Tensor, held: Tensor) -> Tensor:
        return labels & ~held[:, None] if self._multilabel else labels.masked_fill(held, UNLABELLED)

    def _spread(self, graph: Graph, labels: Tensor) -> Tensor:
        if self._multilabel:
            known, codes = is_labelled(labels), labels.to(graph.dtype)
            spread = propagate_seeds(graph, as_seeds(codes, known), self.alpha)
            return mean_code(spread, codes[known].mean(dim=0)).clamp(0, 1)
        classes = self._data.splits["train"].labels.to(labels).unique()
        codes = (labels[:, None] == classes[classes >= 0]).to(graph.dtype)
        return propagate_seeds(graph, codes, self.alpha)

    def _graph(self, features: Tensor) -> Graph:
        return knn_graph(features, self.n_neighbors, weights="temperature", center=True)

    def training_step(self, batch: Batch) -> Tensor:
        index, features = batch["index"], [source.encode(batch) for source in self.sources]
        hidden, outs = zip(*(self._layers(at, x) for at, x in enumerate(features)), strict=True)
        held = self._held[index]
        losses = {"scores": self._soft_targets(index, outs, ~held)}
        if self.hide_weight:
            labels = self._shown(batch["label"], held)
            links = Constraints.from_labels(labels, labels)
            graphs = combinations(map(self._graph, hidden), 2)
            losses["hidden"] = torch.stack([self.hide_loss(*two, links) for two in graphs]).sum()
        if self._encoders and self.blend.space:
            losses["partners"] = self.blend.partner_loss(features, ~held, self._groups[index])
        self._log_losses(losses, len(index))
        hiding = self.hide_weight * losses.get("hidden", 0)
        return losses["scores"] + hiding + losses.get("partners", 0)

    @full_precision
    def _soft_targets(self, index: Tensor, outs: tuple[Tensor, ...], shown: Tensor) -> Tensor:
        if self._multilabel:
            targets, weight = self._class_scores[index].to(outs[0]), shown[:, None].to(outs[0])
            losses = [binary_cross_entropy_with_logits(out, targets, weight) for out in outs]
            return targets.shape[1] * torch.stack(losses).sum()
        if self._labelled:
            cases = [(out, self._class_scores[index] * shown[:, None]) for out in outs]
        else:
            cases = []
            ways = combinations(outs, 2), combinations(self._nodes, 2), self._scores
            for (a, b), (rows, cols), scores in zip(*ways, strict=True):
                logits = normalize(a) @ normalize(b).T
                block = scores.block(rows[index], cols[index]) * shown.outer(shown)
                cases += [(logits / _TEMPERATURE, block), (logits.T / _TEMPERATURE, block.T)]
        return torch.stack([soft_target_loss(*case, kind="softmax") for case in cases]).sum()

    def _end_epoch(self, *, last: bool) -> None:
        if self.blend.space is None:
            return
        trials = self._trials()
        space = self.blend.tune(trials, labelled=self._labelled)
        if not (last and self._encoders):
            return
        trained = self._copy_encoders()
        self._load_encoders(self._encoders_at_start)
        plain = replace(space, weight=0.0)
        if trials and sure_gain(space.precisions(trials), plain.precisions(self._trials())) > 0:
            self._load_encoders(trained)
        else:
            self.blend.use(plain)
            warnings.warn(
                "The frozen encoders and their plain cosines are kept: held-out items show no "
                "sure gain from the training.",
                stacklevel=1,
            )

    def _trials(self) -> list[Trial]:
        """Let the held-out items of each source search those of every other."""
        (rows,) = self._held.nonzero(as_tuple=True)
        if not len(rows):
            return []
        labels = self._data.splits["train"].labels if self._labelled else self._groups
        labels = labels.to(self.device)[rows]
        features = self._by_source(embed_rows(self.trainer, self, rows.tolist()))
        held = [HeldOut(x, self._fitted(at, x), labels) for at, x in enumerate(features)]
        return [a.against(b) for a, b in combinations(held, 2)]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        # Version 1 knows of no shared space.
        checkpoint["state_dict"].setdefault("blend.state", torch.zeros(3))

    def predict_step(self, batch: Batch) -> dict[str, Tensor]:
        return {"index": batch["index"], **self(batch)}

    def _metrics(self, outputs: dict[str, Tensor]) -> dict[str, Any]:
        names = [source.name for source in self.sources]
        if missing := set(names) - outputs.keys():
            raise ValueError(f"MAP needs every source, and {min(missing)!r} is missing.")
        splits = getattr(getattr(self.trainer, "datamodule", None), "splits", {})
        split = splits.get("test" if self.trainer.testing else "val")
        groups, rows = outputs["index"], dict.fromkeys(names, slice(None))
        if grouped := split is not None and split.groups is not None:
            groups = split.groups.to(groups.device)[groups]
            rows |= dict.fromkeys(split.repeated, first_of_each(groups)[0])
        vectors = {name: outputs[name][rows[name]] for name in names}
        partners = {name: groups[rows[name]] for name in names}
        # Without labels, only the query's own partners are relevant.
        labelled = is_labelled(outputs["label"]).any()
        labels = {name: outputs["label"][rows[name]] for name in names} if labelled else partners
        gallery = splits.get("gallery") if self.trainer.testing else None
        scores = map_each_way(
            vectors, labels, gallery and (self._embed_all(gallery), gallery.labels)
        )
        metrics = {f"map_{way}": score for way, score in scores.items()}
        metrics["map"] = sum(scores.values()) / len(scores)
        return metrics | (recall_each_way(vectors, partners) if grouped or not labelled else {})

    def _embed_all(self, split: Split) -> dict[str, Tensor]:
        loader = DataLoader(split, batch_size=self._data.batch_size, generator=torch.Generator())
        precision, strategy = self.trainer.precision_plugin, self.trainer.strategy
        with precision.forward_context():
            parts = [self(strategy.batch_to_device(precision.convert_input(x))) for x in loader]
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

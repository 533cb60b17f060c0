"""Giving unseen items a cluster."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.clustering.graph.whitening import Space, measured
from torchcp.clustering.partition import Partition, all_distances, group_means
from torchcp.clustering.pipeline import Outcome
from torchcp.clustering.search.mixture import Mixture, vote_logits
from torchcp.clustering.supervision.names import NameReach
from torchcp.graph.metrics import squared_distances
from torchcp.graph.neighbors import find_neighbors
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.tensors import as_matrix, first_true
from torchcp.runtime.memory import blocks
from torchcp.runtime.storage import under_prefix, with_prefix

_NEIGHBORS, _VOTE_WEIGHT, _WIDTH = 12, 1.5, 20
# Log-odds are divided by this, which makes them about as sure as they are right.
_HEAT = 3.0
# An item fits no cluster if it is farther from all than this share of the fitted ones, by a margin.
_INSIDE, _MARGIN = 0.99, 1.05


class Outline(NamedTuple):
    """The centres of the parts, and the squared distance within which their members lie."""

    centres: Tensor
    reach: Tensor

    @classmethod
    def of(cls, points: Tensor, parts: Tensor) -> Self:
        centres, sizes = group_means(points, parts)
        rows = slice(None, None, len(points) // 8192 + 1)
        size = sizes[parts[rows]]
        # As if each member had not helped place its centre.
        apart = (points[rows] - centres[parts[rows]]).square().sum(dim=1) * (size / (size - 1)) ** 2
        # Junk that was forced into a cluster lies beyond Tukey's far fence, and sets no bounds.
        low, high = apart.nanquantile(apart.new_tensor([0.25, 0.75]))
        apart = apart.where(apart <= high + 3 * (high - low), torch.nan)
        return cls(centres, _MARGIN * apart.nanquantile(_INSIDE).nan_to_num(0, posinf=0) + 1e-6)

    def excludes(self, points: Tensor) -> Tensor:
        parts = blocks(len(points), len(self.centres), points.device)
        nearest = [all_distances(points[rows], self.centres).amin(dim=1) for rows in parts]
        return torch.cat(nearest) > self.reach


@dataclass(frozen=True, eq=False)
class Assigner:
    """Judges a new item as the fit judged its own: by the mixture, and by its neighbours' votes.

    Attributes:
        space: From features to points.
        metric: What was learnt from the pairs, if they favoured it.
        points: The fitted items, under that metric.
        parts: Their parts.
        owner: Each part's cluster, under the number that the user sees.
        outline: Where the parts lie among all the features' directions.
        reach: Any class names, and where they end.
        named: With names, the one that most items of each cluster took.
    """

    space: Space
    metric: Tensor | None
    points: Tensor
    parts: Tensor
    owner: Tensor
    outline: Outline
    reach: NameReach | None = None
    named: Tensor | None = None

    @classmethod
    def fit(cls, outcome: Outcome, labels: Tensor) -> Self:
        """``labels`` are the outcome's clusters under the numbers that the user sees."""
        geometry, metric, parts = outcome.geometry, outcome.metric, outcome.partition.parts
        assert geometry.space is not None
        assert geometry.centred is not None
        items, points = geometry.items, _under(geometry.space, metric, geometry.points)
        partition = Partition.of(labels, parts)
        # Copies count once, unless they are all that shows how far members lie apart.
        rows = items if len(partition.owner) < len(items) else slice(None)
        outline = Outline.of(geometry.centred[rows], partition.parts[rows])
        owner, reach = labels.unique()[partition.owner], outcome.naming and outcome.naming.reach
        named = _majority(partition.labels, outcome.naming.choice) if outcome.naming else None
        parts = partition.parts[items]
        return cls(geometry.space, metric, points, parts, owner, outline, reach, named)

    def logits(self, items: Any) -> Tensor:
        points = _under(self.space, self.metric, self._centred(items) @ self.space.axes)
        numbers, labels = self.owner.unique(), self._partition.labels
        neighbors = find_neighbors(points, self.points, min(_NEIGHBORS, len(labels)))
        squared = squared_distances(points, self.points, neighbors)
        weights = (squared * -self._mixture.width / 4 / self._mixture.spread).softmax(dim=1)
        logits = points.new_full((len(points), int(numbers[-1]) + 1), -torch.inf)
        for rows in blocks(len(points), 2 * len(self.owner), points.device):
            own, _ = self._mixture.logits(points[rows])
            votes = torch.zeros_like(own).scatter_add_(1, labels[neighbors[rows]], weights[rows])
            logits[rows, numbers] = (own + _VOTE_WEIGHT * vote_logits(votes)) / _HEAT
        if self.reach is not None and self.named is not None:
            logits[:, numbers] += self.reach.logits(as_matrix(items, "X"), self.named).to(logits)
        return logits

    def is_stranger(self, items: Any) -> Tensor:
        outside = self.outline.excludes(self._centred(items))
        if self.reach is None:
            return outside
        return outside | self.reach.excludes(as_matrix(items, "X").to(outside.device))

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors = {"points": self.points, "parts": self.parts, "owner": self.owner}
        tensors |= {} if self.metric is None else {"metric": self.metric}
        tensors |= with_prefix("space.", self.space.state())
        tensors |= with_prefix("outline.", self.outline._asdict())
        tensors |= with_prefix("reach.", self.reach._asdict()) if self.reach else {}
        tensors |= {} if self.named is None else {"named": self.named}
        return tensors, {"space": self.space.metric}

    @classmethod
    def from_state(cls, tensors: dict[str, Tensor], info: dict[str, Any]) -> Self:
        space = Space(info["space"], **under_prefix("space.", tensors))
        points, parts, owner = (tensors[name] for name in ("points", "parts", "owner"))
        outline = Outline(**under_prefix("outline.", tensors))
        reach = NameReach(**under_prefix("reach.", tensors)) if "reach.floor" in tensors else None
        metric, named = tensors.get("metric"), tensors.get("named")
        return cls(space, metric, points, parts, owner, outline, reach, named)

    def _centred(self, items: Any) -> Tensor:
        return self.space.centred(as_matrix(items, "X"))

    @cached_property
    def _partition(self) -> Partition:
        return Partition(self.parts, self.owner.unique(return_inverse=True)[1])

    @cached_property
    def _mixture(self) -> Mixture:
        return Mixture.fit(self.points, self._partition, min(self.points.shape[1], _WIDTH))


def _majority(clusters: Tensor, names: Tensor) -> Tensor:
    counts = names.new_zeros(int(clusters.max()) + 1, int(names.max()) + 1)
    return counts.index_put_((clusters, names), torch.ones_like(names), accumulate=True).argmax(1)


def _under(space: Space, metric: Tensor | None, points: Tensor) -> Tensor:
    points = measured(points, metric, on_sphere=False)
    return points if space.metric == "euclidean" else normalize(points)


@dataclass(frozen=True, eq=False)
class AffinityAssigner:
    """Gives a new item the cluster that it has most affinity to."""

    labels: Tensor

    def logits(self, affinity: Any) -> Tensor:
        votes = self._votes(affinity)
        if (row := first_true(votes.sum(dim=1) == 0)) is not None:
            raise ValueError(f"Row {row} has no affinity to any fitted item, so it has no cluster.")
        return votes.log()

    def is_stranger(self, affinity: Any) -> Tensor:
        return self._votes(affinity).sum(dim=1) == 0

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        return {}, {}

    def _votes(self, affinity: Any) -> Tensor:
        entries = SparseMatrix.from_any(affinity, "affinity").to(self.labels.device)
        entries.refuse(entries.values < 0, "affinity", "must not be negative. Clamp them at 0.")
        votes = entries.values.new_zeros(entries.shape[0], int(self.labels.max()) + 1)
        return votes.index_put_(
            (entries.row, self.labels[entries.col]), entries.values, accumulate=True
        )

"""The metrics that the retriever tries on a source, each as a map to Euclidean points."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torchcp.graph.metrics import place
from torchcp.graph.weights import typical

# Far enough to be nobody's neighbour, and near enough to be squared in float32.
_FARTHEST = 1e9


def metrics_for(features: Tensor) -> tuple[str, ...]:
    """Return the metrics that suit some features, the best guess first."""
    # In a few dimensions, length says as much as direction.
    first = ("cosine", "euclidean") if features.shape[1] > 16 else ("euclidean", "cosine")
    return (*first, "standardized", *(["hellinger"] if features.min() >= 0 else []))


@dataclass(frozen=True, eq=False)
class FittedMetric:
    """A metric, fitted to a source.

    ``"cosine"`` and ``"hellinger"`` are taken about the mean direction. ``"standardized"`` is
    Euclidean with every column divided by its spread.
    """

    metric: str
    origin: Tensor
    scale: Tensor

    @classmethod
    def fit(cls, features: Tensor, metric: str) -> Self:
        if metric in ("cosine", "hellinger"):
            return cls(metric, _directions(features, metric).mean(dim=0), features.new_ones(1))
        centered, origin = place(features, "euclidean", center=False)
        spread = centered.std(dim=0)
        if metric == "euclidean":
            return cls(metric, origin, typical(centered.abs().amax(dim=1))[None])
        # Without the floor, a column that is almost constant would turn its noise into signal.
        return cls(metric, origin, spread.where(spread > 0, 1).clamp(min=_floor(spread, centered)))

    def points(self, features: Tensor) -> Tensor:
        """Return points whose Euclidean distances give the metric."""
        if self.metric in ("cosine", "hellinger"):
            return place(_directions(features, self.metric), "cosine", True, self.origin)[0]
        return ((features - self.origin) / self.scale).clamp(-_FARTHEST, _FARTHEST)


def _directions(features: Tensor, metric: str) -> Tensor:
    if metric == "hellinger":
        # The fitted items had no negative value, but a query may.
        return place(features.clamp(min=0), "hellinger", center=False)[0][:, :-1]
    return place(features, "cosine", center=False)[0][:, :-1]


def _floor(spread: Tensor, centered: Tensor) -> Tensor:
    return centered.abs().amax(dim=0).minimum(typical(spread)) / 8

"""How a model of format version 1 places unseen items, kept so that it answers as it always did."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor
from torch.nn.functional import one_hot

from torchcp.clustering.predict import Outline
from torchcp.graph.kernel import LANDMARKS, Components, KernelMap
from torchcp.graph.knn import Neighborhood
from torchcp.runtime.memory import blocks
from torchcp.runtime.randomness import make_generator, shuffled

_SHARPNESS, _PENALTY, _VOTE_WEIGHT, _MAX_ITEMS = 1.0, 0.1, 0.02, 8192
# The regression aims at 1 for the right cluster and 0 for the others. That gap is read as e⁸ to 1.
_LOGIT_SCALE = 8.0


@dataclass(frozen=True, eq=False)
class RegressionAssigner:
    """A kernel ridge regression that chooses among the clusters of each item's neighbours."""

    labels: Tensor
    neighborhood: Neighborhood

    def logits(self, items: Any) -> Tensor:
        points = self.neighborhood.place(items)
        scores = _VOTE_WEIGHT * self.neighborhood.interpolate_at(points, self._members).log()
        for rows in blocks(len(points), LANDMARKS, points.device):
            scores[rows] += self._regression(points[rows])
        return _LOGIT_SCALE * scores

    def is_stranger(self, items: Any) -> Tensor:
        outline = Outline.of(self.neighborhood.points, self.labels)
        return outline.excludes(self.neighborhood.place(items))

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors, info = self.neighborhood.state()
        return tensors, {"neighborhood": info}

    @property
    def _members(self) -> Tensor:
        return one_hot(self.labels).float()

    @cached_property
    def _regression(self) -> KernelMap:
        rows = shuffled(len(self.labels), make_generator(0), self.labels.device)[:_MAX_ITEMS]
        components = Components.fit(self.neighborhood.points[rows], _SHARPNESS)
        return components.ridge(self._members[rows], _PENALTY)

"""What the retriever keeps of one source, to embed items that it has never seen."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchcp.graph.kernel import LANDMARKS, KernelMap
from torchcp.graph.knn import Neighborhood
from torchcp.retrieval.fitted_metric import FittedMetric
from torchcp.retrieval.readout import Readout
from torchcp.retrieval.shared_space import SharedSpace
from torchcp.retrieval.spreading import mean_code
from torchcp.runtime.memory import blocks
from torchcp.runtime.storage import under_prefix, with_prefix


@dataclass(frozen=True, eq=False)
class SourceModel:
    """One fitted source.

    Attributes:
        values: Its factor of the propagated constraints, one row per fitted item.
        weights: How the readout's terms are combined.
        settings: What the folds chose.
    """

    space: FittedMetric
    neighborhood: Neighborhood
    values: Tensor
    regression: KernelMap | None
    weights: Tensor
    settings: dict[str, Any]

    def evidence(self, features: Tensor, readout: Readout) -> Tensor:
        """Return each item's evidence, which fades to 0 far outside the fitted items."""
        reach = 3 * self.neighborhood.points.norm(dim=1).max() + 1e-12
        result = self.values.new_empty(len(features), len(readout.prior))
        for rows in blocks(len(features), LANDMARKS, features.device):
            points = self.space.points(features[rows].to(self.values))
            spread = mean_code(self.neighborhood.interpolate(points, self.values), readout.prior)
            terms = readout.terms(spread, self.regression(points) if self.regression else None)
            familiar = reach / points.norm(dim=1, keepdim=True).maximum(reach)
            result[rows] = readout.evidence(terms, self.weights) * familiar**2
        return result

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Return the tensors and the JSON that :meth:`from_state` takes."""
        graph, graph_info = self.neighborhood.state()
        tensors = {
            "values": self.values,
            "weights": self.weights,
            **with_prefix("space.", {"origin": self.space.origin, "scale": self.space.scale}),
            **with_prefix("graph.", graph),
            **with_prefix("regression.", vars(self.regression) if self.regression else {}),
        }
        return tensors, {"settings": self.settings, "graph": graph_info}

    @classmethod
    def from_state(
        cls, tensors: dict[str, Tensor], info: dict[str, Any], device: torch.device
    ) -> Self:
        regression = under_prefix("regression.", tensors)
        return cls(
            FittedMetric(info["settings"]["metric"], **under_prefix("space.", tensors)),
            Neighborhood.from_state(under_prefix("graph.", tensors), info["graph"], device),
            tensors["values"],
            KernelMap(**regression) if regression else None,
            tensors["weights"],
            info["settings"],
        )


class Fitted(NamedTuple):
    """The result of a fit. ``shared`` is ``None`` unless the sources share a space."""

    models: dict[str, SourceModel]
    readout: Readout
    shared: SharedSpace | None

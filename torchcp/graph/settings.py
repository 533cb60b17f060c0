"""How a neighbour graph is to be built."""

from dataclasses import dataclass
from typing import get_args

from torch import Tensor

from torchcp.graph.metrics import Metric
from torchcp.graph.neighbors import SearchMethod
from torchcp.graph.weights import Weights, log_weights
from torchcp.runtime.errors import check_choice, check_count


@dataclass(frozen=True)
class GraphSettings:
    """The arguments of :func:`knn_graph`, checked."""

    k: int = 20
    metric: Metric = "cosine"
    weights: Weights = "kernel"
    temperature: float | None = None
    center: bool = False
    search: SearchMethod = "auto"

    def __post_init__(self) -> None:
        check_count("k", self.k)
        check_choice("metric", self.metric, get_args(Metric))
        check_choice("weights", self.weights, get_args(Weights))
        check_choice("search", self.search, get_args(SearchMethod))
        if self.temperature is not None and self.weights != "temperature":
            raise ValueError(f"temperature needs weights='temperature', not {self.weights!r}.")
        if self.temperature is not None and not self.temperature > 0:
            raise ValueError(f"temperature={self.temperature!r} must be positive.")
        if self.center and self.metric == "euclidean":
            raise ValueError("center=True changes no Euclidean distance. Leave it out.")

    def log_weights(
        self, squared: Tensor, neighbors: Tensor, bandwidth: Tensor | None = None
    ) -> Tensor:
        return log_weights(
            squared,
            neighbors,
            bandwidth,
            weights=self.weights,
            on_sphere=self.metric != "euclidean",
            temperature=self.temperature or 0.1,
        )

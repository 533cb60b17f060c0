"""The k-nearest-neighbour graph of some features, and attaching new items to it."""

from dataclasses import asdict, dataclass
from typing import Any, Self, cast

import torch
from torch import Tensor

from torchcp.graph.divided import DividedGraph
from torchcp.graph.graph import Graph
from torchcp.graph.metrics import Metric, place, squared_distances
from torchcp.graph.neighbors import SearchMethod, find_neighbors, find_other_neighbors
from torchcp.graph.settings import GraphSettings
from torchcp.graph.small import SmallGraph
from torchcp.graph.weights import Weights, local_bandwidth
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.product import sparse_matmul
from torchcp.linalg.tensors import SMALL, as_matrix, full_precision, may_overflow
from torchcp.runtime.devices import refuse_mps
from torchcp.runtime.division import has_other_ranks


def knn_graph(
    x: Any,
    k: int = 20,
    *,
    metric: Metric = "cosine",
    weights: Weights = "kernel",
    temperature: float | None = None,
    center: bool = False,
    search: SearchMethod = "auto",
    divided: bool = False,
) -> Graph:
    """Link each item to its ``k`` nearest others, and symmetrise by W ← (W + Wᵀ) / 2.

    The weights are differentiable in ``x``; the choice of neighbours is not. Up to 1,024 items it
    compiles with ``fullgraph=True``, and past that it makes no N×N array.

    NaN or infinity in ``x`` is an error that names the row. In float16 training it makes the
    weights NaN instead, so that the gradient scaler skips the step.

    Args:
        x: ``[n, dim]`` features. float64 stays float64, and every other type becomes float32.
        k: Neighbours per item, lowered to n − 1 if need be.
        metric: ``"cosine"``, ``"euclidean"``, or ``"hellinger"`` for histograms, which is the
            cosine of the square roots.
        weights: ``"kernel"`` is the paper's normalised kernel: max(cos, 0), or for the Euclidean
            metric exp(−d² / 2σ²) with σ the median of the σ_i. ``"gaussian"`` is
            exp(−d² / σ_i σ_j), with σ_i an item's mean distance to its neighbours.
            ``"temperature"`` is exp((cos − 1) / τ), which is exp(−d² / 2τ).
        temperature: τ for ``weights="temperature"``; 0.1 unless given.
        center: Subtract the mean item before taking cosines.
        search: ``"exact"``, or ``"faiss"`` for approximate neighbours. ``"auto"`` is exact, except
            for over 200,000 items on a CPU with FAISS installed (not on macOS), and then it warns.
        divided: ``x`` is this rank's share of the items, and the shares of all ranks of
            ``torch.distributed``, in order, make the collection. Each rank then holds only its own
            rows of the graph, which serves :class:`E2CP` and :class:`MSCP` and nothing else.
            Without other ranks this changes nothing.

    Example:
        >>> x = torch.tensor([[1.0, 0.0], [0.8, 0.6], [0.0, 1.0]])
        >>> knn_graph(x, k=1).to_dense()
        tensor([[0.0000, 0.8000, 0.0000],
                [0.8000, 0.0000, 0.3000],
                [0.0000, 0.3000, 0.0000]])
    """
    settings = GraphSettings(k, metric, weights, temperature, center, search)
    if not may_overflow(x):
        return _build(x, settings, divided)
    # A gradient scaler skips a step whose gradient is NaN, but an error would end the run.
    zero_or_nan = (x - x).sum()
    return _build(x.nan_to_num(0, 0, 0), settings, divided).shifted(zero_or_nan)


def _build(x: Any, settings: GraphSettings, divided: bool) -> Graph:
    refuse_mps(getattr(x, "device", "cpu"))
    if divided and has_other_ranks():
        return cast(Graph, DividedGraph.build(x, settings))  # The layers take it as one.
    features = as_matrix(x, "the features")
    if len(features) <= SMALL and settings.search != "faiss":
        return SmallGraph.build(features, settings)
    return Neighborhood.build(features, settings)[1]


@dataclass(frozen=True, eq=False)
class Neighborhood:
    """What must be remembered of a graph's items to attach new ones to them."""

    settings: GraphSettings
    points: Tensor
    origin: Tensor
    bandwidth: Tensor

    @classmethod
    @full_precision
    def build(cls, features: Any, settings: GraphSettings) -> tuple[Self, Graph]:
        """Return the neighbourhood of ``features`` and their graph."""
        points, origin = place(
            as_matrix(features, "the features"), settings.metric, settings.center
        )
        neighbors = find_other_neighbors(points, min(settings.k, len(points) - 1), settings.search)
        squared = squared_distances(points, points, neighbors)
        return cls.from_neighbors(settings, points, origin, neighbors, squared)

    @classmethod
    def from_neighbors(
        cls,
        settings: GraphSettings,
        points: Tensor,
        origin: Tensor,
        neighbors: Tensor,
        squared: Tensor,
    ) -> tuple[Self, Graph]:
        """Finish :meth:`build` from a search already made, so that many settings can share one."""
        bandwidth = local_bandwidth(squared)
        weights = settings.log_weights(squared, neighbors, bandwidth).exp()
        neighborhood = cls(settings, points, origin, bandwidth)
        if len(points) <= SMALL:
            return neighborhood, SmallGraph(neighbors, weights)
        entries = SparseMatrix.from_rows(neighbors, weights, len(points))
        return neighborhood, Graph(entries.symmetrized())

    def place(self, features: Any) -> Tensor:
        """Return new items as points beside the fitted ones."""
        features = as_matrix(features, "the features").to(self.points)
        if features.shape[1] != len(self.origin):
            raise ValueError(
                f"The new items have {features.shape[1]} features, and the fitted ones had "
                f"{len(self.origin)}. Embed both with the same encoder."
            )
        return place(features, self.settings.metric, self.settings.center, self.origin)[0]

    @full_precision
    def interpolate(self, features: Any, values: Tensor) -> Tensor:
        """Give each new item the weighted mean of its neighbours' rows of ``values``."""
        return self.interpolate_at(self.place(features), values)

    def interpolate_at(self, queries: Tensor, values: Tensor) -> Tensor:
        """Do the same for items that :meth:`place` has already turned into points."""
        settings, size = self.settings, len(self.points)
        neighbors = find_neighbors(queries, self.points, min(settings.k, size), settings.search)
        squared = squared_distances(queries, self.points, neighbors)
        shares = settings.log_weights(squared, neighbors, self.bandwidth).softmax(dim=1)
        return sparse_matmul(SparseMatrix.from_rows(neighbors, shares, size), values.to(shares))

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Return the tensors and the JSON that :meth:`from_state` takes."""
        tensors = {"points": self.points, "origin": self.origin, "bandwidth": self.bandwidth}
        return tensors, asdict(self.settings)

    @classmethod
    def from_state(
        cls, tensors: dict[str, Tensor], info: dict[str, Any], device: torch.device | str = "cpu"
    ) -> Self:
        parts = (tensors[name].to(device) for name in ("points", "origin", "bandwidth"))
        return cls(GraphSettings(**info), *parts)

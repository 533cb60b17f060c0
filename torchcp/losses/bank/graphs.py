"""The graph that a refresh spreads over, in time linear in its size."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.graph import Graph, knn_graph
from torchcp.graph.knn import Neighborhood
from torchcp.graph.metrics import place, squared_distances
from torchcp.graph.neighbors import find_neighbors
from torchcp.graph.settings import GraphSettings
from torchcp.linalg.cells import Cells
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.tensors import as_matrix, full_precision
from torchcp.propagation.affinity import adjust

# In a larger graph, an item's neighbours are sought among this many around its cell.
_CANDIDATES, _CELL = 4096, 512
# As in the estimator: features are compared by cosine from this width, along so many axes.
_COSINE_FROM, _AXES = 50, 128
_SAMPLE = 8192


def bank_graph(points: Tensor, k: int) -> Graph:
    return _graph(points, GraphSettings(k, "cosine", "temperature", center=True))


def feature_graph(features: Tensor, k: int) -> Graph:
    return _graph(features, GraphSettings(k, "euclidean", "gaussian"))


def _graph(x: Tensor, settings: GraphSettings) -> Graph:
    if len(x) <= _CANDIDATES or 2 * settings.k > _CANDIDATES:
        options = {"metric": settings.metric, "weights": settings.weights}
        return knn_graph(x, settings.k, center=settings.center, **options)  # type: ignore[arg-type]
    points, origin = place(x, settings.metric, settings.center)
    neighbors = _near_neighbors(points, settings.k)
    squared = squared_distances(points, points, neighbors)
    return Neighborhood.from_neighbors(settings, points, origin, neighbors, squared)[1]


def _near_neighbors(points: Tensor, k: int) -> Tensor:
    """Return each point's ``k`` nearest others among the points nearest to its cell's centre."""
    cells = Cells.fit(points, len(points) // _CELL)
    cell, order = cells.of(points).sort(stable=True)
    inhabitants = order.split(cell.bincount(minlength=len(cells.centers)).tolist())
    around = torch.cdist(cells.centers, points).topk(_CANDIDATES, largest=False).indices
    found = order.new_empty(len(points), k + 1)
    for rows, candidates in zip(inhabitants, around, strict=True):
        if len(rows):
            found[rows] = candidates[find_neighbors(points[rows], points[candidates], k + 1)]
    own = found == torch.arange(len(points), device=points.device)[:, None]
    return torch.where(own.cumsum(dim=1)[:, :-1] > 0, found[:, 1:], found[:, :-1])


def with_pairs(graph: Graph, pairs: SparseMatrix) -> Graph:
    """Return the graph as pairs among its items adjust their own edges (eq. 13)."""
    edges = graph.entries + pairs.with_values(torch.zeros_like(pairs.values))
    weights = adjust(edges.values.clamp(max=1), pairs.at(edges.row, edges.col))
    return Graph(edges.with_values(weights).where(weights > 0))


def among(pairs: SparseMatrix, rows: Tensor) -> SparseMatrix:
    """Return the pairs with both items in ``rows``, by their places there."""
    return pairs.take_rows(rows).T.take_rows(rows).T


@full_precision
def read_features(features: Any, shape: tuple[int, int]) -> list[Tensor]:
    """Return each source's fixed features, narrow and on one scale. One array serves both."""
    if features is None:
        return []
    two = isinstance(features, tuple | list) and len(features) == 2
    two = two and all(getattr(each, "ndim", 0) == 2 for each in features)
    found = [_reduced(as_matrix(x, "features").detach()) for x in (features if two else [features])]
    for each, size in zip(found * 2, shape, strict=False):
        if len(each) != size:
            raise ValueError(
                f"features has {len(each)} rows, but the constraints are over {size} items. Give a "
                "row for each item of the training set, and for two sources a pair of arrays."
            )
    return found


def _reduced(x: Tensor) -> Tensor:
    x = normalize(x) if x.shape[1] >= _COSINE_FROM else x
    x = (x - x.mean(dim=0)).float()
    if x.shape[1] > _AXES:
        sample = x[:: len(x) // _SAMPLE + 1]
        x = x @ _principal_axes(sample)
    return x / x.square().sum(dim=1).mean().sqrt().clamp(min=1e-20)


def _principal_axes(sample: Tensor) -> Tensor:
    """Decompose the smaller of the two Gram matrices: raw pixels can be very wide."""
    if len(sample) >= sample.shape[1]:
        return torch.linalg.eigh(sample.T @ sample).eigenvectors[:, -_AXES:]
    sample = sample[:: len(sample) // 2048 + 1]
    mixtures = torch.linalg.eigh(sample @ sample.T).eigenvectors[:, -_AXES:]
    return torch.linalg.qr(sample.T @ mixtures).Q

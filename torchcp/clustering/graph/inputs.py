"""Checks on what the graph is made of, and on what comes of it."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchcp.clustering.graph.geometry import Geometry
from torchcp.clustering.partition import compact
from torchcp.clustering.supervision.evidence import Evidence, pairs_of_points
from torchcp.graph import Graph
from torchcp.linalg.components import connected_components
from torchcp.linalg.tensors import first_true
from torchcp.spectral.eigenvectors import warn_of_components
from torchcp.spectral.kmeans import first_items

_EMBEDDING_WIDTH = 50


def choose_metric(metric: Any, features: Tensor) -> Any:
    """Resolve ``"auto"``: cosine for what is as wide as an embedding, and Euclidean below."""
    if metric != "auto":
        return metric
    return "cosine" if features.shape[1] >= _EMBEDDING_WIDTH else "euclidean"


def precomputed_graph(affinity: Any, device: torch.device) -> Graph:
    """Return the affinity as a graph, divided by its largest entry if that is above 1."""
    entries = Graph.from_affinity(affinity).entries
    largest = entries.values.max().clamp(min=1) if len(entries.values) else 1
    graph = Graph(entries.with_values(entries.values / largest).to(device, torch.float32))
    if _looks_like_distances(graph):
        warnings.warn(
            "The precomputed matrix looks like distances: its large entries lie between groups, "
            "not within them. Pass affinities, such as exp(-(distances / distances.mean()) ** 2).",
            stacklevel=2,
        )
    return graph


def check_components(geometry: Geometry, evidence: Evidence, n_clusters: int | None) -> None:
    """Warn if edges and must-links leave more separate groups than clusters were asked for."""
    if n_clusters is None:
        return
    graph, pairs = geometry.graph, pairs_of_points(evidence.pairs, geometry.point)
    links = [matrix.where(matrix.values > 0) for matrix in (graph.entries, pairs)]
    first, second = torch.cat([torch.stack([each.row, each.col]) for each in links], dim=1)
    warn_of_components(len(connected_components(first, second, len(graph)).unique()), n_clusters)


def warn_of_copies(geometry: Geometry, evidence: Evidence) -> None:
    """Warn of identical items under different labels."""
    if (classes := evidence.classes) is None or geometry.centred is None:
        return
    (rows,) = (classes >= 0).nonzero(as_tuple=True)
    point = compact(geometry.point[rows])
    others = rows[first_items(point)][point]
    rows, others = (each[classes[rows] != classes[others]] for each in (rows, others))
    if (
        e := first_true((geometry.centred[rows] - geometry.centred[others]).norm(dim=1) < 1e-4)
    ) is not None:
        names = " and ".join(repr(evidence.names[classes[each[e]]]) for each in (others, rows))
        warnings.warn(
            f"Items {int(others[e])} and {int(rows[e])} (counted from 0) are identical, but "
            f"labelled {names}. Both labels hold; correct one if they should not.",
            stacklevel=2,
        )


def _looks_like_distances(graph: Graph) -> bool:
    """Centred, affinities have their largest eigenvalues above 0, and distances below."""
    rows = torch.arange(0, len(graph), len(graph) // 256 + 1, device=graph.device)
    block = graph.block(rows, rows)
    if len(rows) < 4 or block.diagonal().max() > 1e-3 or (block > 0).float().mean() < 0.5:
        return False
    block.diagonal().fill_(block.sum() / (block.numel() - len(block)))
    block = block - block.mean(dim=0) - block.mean(dim=1, keepdim=True) + block.mean()
    values = torch.linalg.eigvalsh(block)
    return bool(-values[0] > 1.5 * values[-1] + 1e-3)

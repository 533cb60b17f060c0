"""The estimator's graph, from features or from a precomputed affinity.

Distances are taken in the input's precision. Weights in [0, 1] need no more than float32.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchcp.clustering.supervision.evidence import Evidence
from torchcp.graph import Graph
from torchcp.graph.knn import GraphSettings, Neighborhood
from torchcp.graph.neighbors import Search
from torchcp.linalg.components import connected_components
from torchcp.linalg.tensors import as_matrix
from torchcp.runtime.errors import check_count
from torchcp.spectral.eigenvectors import warn_of_components

_EMBEDDING_WIDTH = 50


def choose_metric(metric: Any, features: Tensor) -> Any:
    """Resolve ``"auto"``: cosine for what is as wide as an embedding, and Euclidean below."""
    if metric != "auto":
        return metric
    return "cosine" if features.shape[1] >= _EMBEDDING_WIDTH else "euclidean"


def feature_graph(
    features: Any,
    n_clusters: int | None,
    k: int | None,
    metric: Any,
    search: Search,
    device: torch.device,
) -> tuple[Neighborhood, Graph]:
    """Return the k-NN graph with Gaussian weights, filling in any automatic setting."""
    features = as_matrix(features, "X").to(device)
    if k is None:
        # A neighbourhood should cover at most half of a typical cluster.
        k = min(max(len(features) // (2 * (n_clusters or 8)), 7), 20)
    check_count("n_neighbors", k)
    settings = GraphSettings(k, choose_metric(metric, features), weights="gaussian", search=search)
    neighborhood, graph = Neighborhood.build(features, settings)
    return neighborhood, Graph(graph.entries.to(device, torch.float32))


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


def check_components(graph: Graph, evidence: Evidence, n_clusters: int | None) -> None:
    """Warn if edges and must-links leave more separate groups than clusters were asked for."""
    if n_clusters is None:
        return
    links = [matrix.where(matrix.values > 0) for matrix in (graph.entries, evidence.pairs)]
    first, second = torch.cat([torch.stack([each.row, each.col]) for each in links], dim=1)
    warn_of_components(len(connected_components(first, second, len(graph)).unique()), n_clusters)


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

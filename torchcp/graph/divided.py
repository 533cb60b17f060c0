"""A k-nearest-neighbour graph of which each rank holds its own items' features and edges."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchcp.graph.graph import inverse_sqrt_degree, scale_entries
from torchcp.graph.metrics import about, median_item, prepare, sample_rows, squared_distances
from torchcp.graph.neighbors import find_neighbors, without_self
from torchcp.graph.settings import GraphSettings
from torchcp.graph.weights import mean_distance, without_zeros
from torchcp.linalg.divided import DividedSparse, least_of_shares
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.tensors import as_matrix, full_precision
from torchcp.runtime.division import AT_ONCE, Division, recomputed, require_alike, together


@dataclass(frozen=True, eq=False, repr=False)
class DividedGraph:
    """What ``knn_graph(x, divided=True)`` returns, for :class:`E2CP` and :class:`MSCP`.

    Attributes:
        entries: This rank's rows of W, with a column for every item of every rank.
        division: How many items each rank holds.
    """

    entries: SparseMatrix
    division: Division

    @classmethod
    @full_precision
    def build(cls, own_features: Any, settings: GraphSettings) -> Self:
        with together():
            features = prepare(as_matrix(own_features, "the features"), settings.metric)
        _check_alike(features, settings)
        division = Division.of(len(features))
        origin = _origin(features, division, settings)
        with together():
            points = about(origin, features, settings.metric, fitting=True)
        del features
        neighbors = _search(points, division, settings)
        squared = _squared_distances(points, neighbors, division)
        bandwidth = without_zeros(division.join(mean_distance(squared)))
        weights = settings.log_weights(squared, neighbors, bandwidth).exp()
        directed = SparseMatrix.from_rows(neighbors, weights, len(division))
        return cls(_symmetrized(directed, division), division)

    def __len__(self) -> int:
        return len(self.division)

    def __repr__(self) -> str:
        return f"DividedGraph(items={len(self)}, own_rows={self.own_rows}, device={self.device})"

    @property
    def own_rows(self) -> range:
        """The numbers of this rank's items."""
        return self.division.own

    @property
    def device(self) -> torch.device:
        return self.entries.device

    @property
    def dtype(self) -> torch.dtype:
        return self.entries.values.dtype

    def to_sparse(self) -> Tensor:
        """Return this rank's rows as a coalesced ``torch.sparse_coo`` tensor."""
        return self.entries.to_sparse()

    def detach(self) -> Self:
        """Return the graph cut off from the features' gradients."""
        return replace(self, entries=self.entries.detach())

    def shifted(self, amount: Tensor) -> Self:
        return replace(self, entries=self.entries.with_values(self.entries.values + amount))

    def transition(self, dtype: torch.dtype) -> DividedSparse:
        """Return this rank's rows of S = D^-1/2 W D^-1/2."""
        weights = DividedSparse.of(self.entries.to(self.device, torch.float64), self.division)
        scale = inverse_sqrt_degree(weights.local.row_sums())
        scaled = scale_entries(weights.local, scale, weights.fetch(scale))
        return replace(weights, local=scaled.to(self.device, dtype))


def _check_alike(features: Tensor, settings: GraphSettings) -> None:
    gradient = "with" if features.requires_grad else "without"
    require_alike(
        f"{features.shape[1]} {features.dtype} features {gradient} a gradient and {settings}"
    )


def _origin(features: Tensor, division: Division, settings: GraphSettings) -> Tensor:
    """Return the origin that :func:`torchcp.graph.metrics.place` would give all the items."""
    if settings.metric == "euclidean":
        rows = sample_rows(len(division), features.device)
        return median_item(division.take(features.detach(), rows))
    if settings.center:
        return Division.of(1).join(features.sum(dim=0, keepdim=True)).sum(dim=0) / len(division)
    return features.new_zeros(features.shape[1])


def _search(points: Tensor, division: Division, settings: GraphSettings) -> Tensor:
    def search(share: Tensor, count: int) -> tuple[Tensor, Tensor]:
        found = find_neighbors(points, share, count, settings.search)
        return squared_distances(points, share, found), found

    found = least_of_shares(division, points, min(settings.k + 1, len(division)), search)
    return without_self(found, division.own)


def _squared_distances(points: Tensor, neighbors: Tensor, division: Division) -> Tensor:
    """Take so few neighbours of every item at a time that little more than a share is fetched."""

    def to_some(rows: Tensor, own: Tensor) -> Tensor:
        fetch, slots = division.fetcher(rows)
        return squared_distances(own, fetch(own), slots)

    rows_at_once = AT_ONCE // points.shape[1]
    step = len(division) if len(division) <= rows_at_once else rows_at_once // max(division.counts)
    parts = neighbors.split(max(step, 1), dim=1)
    return torch.cat([recomputed(partial(to_some, rows), points) for rows in parts], dim=1)


def _symmetrized(directed: SparseMatrix, division: Division) -> SparseMatrix:
    """Return this rank's rows of (A + Aᵀ) / 2, by sending each edge to the owner of its end."""
    half = directed.with_values(directed.values / 2)
    turned, start = half.T, division.own.start
    send = division.to_owners(turned.row)
    row = torch.cat([half.row, send(turned.row) - start])
    col = torch.cat([half.col, send(turned.col + start)])
    values = torch.cat([half.values, send(turned.values)])
    del turned
    return SparseMatrix.from_entries(row, col, values, half.shape)

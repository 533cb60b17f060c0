"""The items as points, and the graph that links them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchcp.clustering.graph.copies import (
    chance_copies,
    exact_copies,
    half_radius,
    near_copies,
    with_copies,
    with_twins,
)
from torchcp.clustering.graph.whitening import Space
from torchcp.graph import Graph
from torchcp.graph.graph import scale_entries
from torchcp.graph.metrics import Metric, squared_distances
from torchcp.graph.neighbors import SearchMethod, find_other_neighbors, without_self
from torchcp.graph.weights import local_bandwidth, typical
from torchcp.linalg.components import connected_components
from torchcp.linalg.diffusion import diffuse
from torchcp.linalg.fixed_point import Solver
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.product import sampled_matmul
from torchcp.linalg.topk import keep_largest
from torchcp.spectral.eigenvectors import eigengap_count, spectrum, spectrum_past_gap
from torchcp.spectral.kmeans import first_items

NEIGHBORS = 14
# α of the diffusion that smooths the points.
_SMOOTHING = 0.85
# Neighbours that fill fewer dimensions than this lie on curves or sheets, which may wind.
THIN = 4.5
# An affinity shows that by eigenvalues of its Laplacian below this, even within its clusters.
_SLOW = 0.02
# With fewer distinct points than this share, copies have crowded the others out of the lists.
_DISTINCT = 0.85


@dataclass(frozen=True, eq=False)
class Geometry:
    """One point for each item and its copies, and the graph of those points.

    Attributes:
        point: Each item's point.
        points: Their coordinates in ``space``; for a precomputed affinity, eigenvectors.
        graph: What links them.
        adjusted: The same after any pairs have adjusted it.
        on_sphere: Whether directions are compared, and not places.
        space: The map from features to points, unless the affinity was precomputed.
        centred: The items with all their directions, if there are features.
        is_thin: Whether the points may lie on curves or sheets.
        count: The number of clusters that a precomputed affinity shows.
    """

    point: Tensor
    points: Tensor
    graph: Graph
    adjusted: Graph
    on_sphere: bool
    space: Space | None = None
    centred: Tensor | None = None
    is_thin: bool = True
    count: int | None = None

    @classmethod
    def of_features(
        cls,
        features: Tensor,
        k: int,
        metric: Metric,
        search: SearchMethod,
        generator: torch.Generator,
    ) -> Self:
        point = exact_copies(features)
        counted = chance_copies(features, point)
        for _ in range(2):
            rows = first_items(point)
            space, centred = Space.fit(features, rows, metric, generator)
            points = centred[rows] @ space.axes
            neighbors = _nearest(points, min(k, len(points) - 1), search)
            squared = squared_distances(points, points, neighbors)
            merged = near_copies(squared, neighbors)
            point, kept = merged[point], first_items(merged)
            if len(kept) > _DISTINCT * len(rows):
                break
        weights = _edge_weights(squared, neighbors)[kept].flatten()
        ends = merged[kept].repeat_interleave(neighbors.shape[1]), merged[neighbors[kept]].flatten()
        edges = SparseMatrix.from_entries(*ends, weights, (len(kept), len(kept)))
        edges = edges.with_values(edges.values.clamp(max=1)).where(edges.row != edges.col)
        graph = Graph(edges.symmetrized())
        is_thin = points.shape[1] < THIN or half_radius(squared) < 2 ** (-1 / THIN)
        rest = metric != "euclidean", space, centred, is_thin
        return cls(point, points[kept], graph, graph, *rest).separating(counted, alike=True)

    @classmethod
    def of_affinity(cls, graph: Graph, count: int | None, generator: torch.Generator) -> Self:
        """Take one eigenvector per cluster, and let further ones fade out."""
        if is_open := count is None:
            leading = spectrum_past_gap(graph, generator)
            count = eigengap_count(leading)
        else:
            leading = spectrum(graph, min(2 * count, count + 32) + 4, generator, roughly=True)
        rates = (1 - leading.values).clamp(min=0)
        within = rates[min(count, len(rates) - 1)]
        fade = (-rates / within.clamp(min=1e-3)).exp()
        points, edges = normalize(leading.vectors * fade), graph.entries
        if is_open and leading.components > count:
            # The eigenvectors miss items without edges. Each component gets a place of its own.
            count, edges = leading.components, edges.where(edges.values > 0)
            codes = torch.randn(len(graph), 64, generator=generator, device="cpu").to(points)
            points = normalize(codes[connected_components(edges.row, edges.col, len(graph))])
        sparse = graph
        if len(edges.values) > 8 * NEIGHBORS * len(graph):
            sparse = Graph(keep_largest(edges, 4 * NEIGHBORS).symmetrized())
        items = torch.arange(len(graph), device=graph.device)
        return cls(items, points, sparse, sparse, True, is_thin=bool(within < _SLOW), count=count)

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def items(self) -> Tensor:
        """The first item of each point."""
        return first_items(self.point)

    def separating(self, apart: Tensor, *, alike: bool = False) -> Self:
        """Give the copies that the mask ``apart`` marks points of their own.

        Each hangs on its original alone, or if they are to be ``alike``, has all of its edges.
        """
        (rows,) = apart.index_fill(0, self.items, False).nonzero(as_tuple=True)
        if not len(rows):
            return self
        old = torch.arange(len(self), device=rows.device)
        originals = torch.cat([old, self.point[rows]])
        point = self.point.index_put(
            (rows,), len(self) + torch.arange(len(rows), device=old.device)
        )
        graph, adjusted = (
            with_twins(each, originals) if alike else with_copies(each, old, originals)
            for each in (self.graph, self.adjusted)
        )
        return replace(
            self, point=point, points=self.points[originals], graph=graph, adjusted=adjusted
        )

    def of_items(self, graph: Graph) -> Graph:
        """Return a graph of the points as one of the items."""
        return with_copies(graph, self.items, self.items[self.point])

    @cached_property
    def smoothed(self) -> Tensor:
        """PX: each point as a weighted mean of those around it in the adjusted graph."""
        edges, degrees = self.adjusted.entries, self.adjusted.entries.row_sums()
        # Raised degrees let a point with faint edges stay itself.
        scale = (degrees + typical(degrees) / 10).rsqrt()
        source = self.points if self.on_sphere else pad(self.points, (0, 1), value=1)
        spread = diffuse(scale_entries(edges, scale, scale), source, _SMOOTHING, Solver(tol=0.02))
        return normalize(spread) if self.on_sphere else spread[:, :-1] / spread[:, -1:]

    @cached_property
    def blended(self) -> Tensor:
        """Two parts of the smoothed point and one of its own: what the mixture is fitted to."""
        if self.on_sphere:
            return normalize(2 * self.smoothed + normalize(self.points))
        return (2 * self.smoothed + self.points) / 3

    @cached_property
    def shares(self) -> SparseMatrix:
        """Each neighbour's share of a point's votes."""
        edges = self.adjusted.entries
        return edges.with_values(edges.values / edges.row_sums().clamp(min=1e-30)[edges.row])

    def closeness(self, first: Tensor, second: Tensor) -> Tensor:
        """Return a number for each pair of points that rises with their chance of one cluster."""
        points, lengths = self.smoothed, self.smoothed.square().sum(dim=1)
        products = sampled_matmul(points, points, first, second)
        squared = (lengths[first] + lengths[second] - 2 * products).clamp(min=0)
        return -squared if self.on_sphere else -squared.sqrt()


def _nearest(points: Tensor, k: int, search: SearchMethod) -> Tensor:
    """Return each point's ``k`` nearest others. In few dimensions a k-d tree is the fastest."""
    if search == "faiss" or not points.is_cpu or points.shape[1] > THIN:
        return find_other_neighbors(points, k, search)
    found = KDTree(points.numpy()).query(points.numpy(), range(1, k + 2))[1]
    return without_self(torch.from_numpy(found), range(len(points)))


def _edge_weights(squared: Tensor, neighbors: Tensor) -> Tensor:
    """Weigh each neighbour by its distance and its rank.

    A neighbour as far as a random item (2, in a :class:`Space`) weighs next to nothing, so a group
    smaller than k, down to one item, is not tied to the strangers that fill up its list.
    """
    bandwidth = local_bandwidth(squared)
    rank = torch.arange(squared.shape[1], device=squared.device)
    local = (-squared / bandwidth[:, None] / bandwidth[neighbors]).exp()
    return local * (1 - squared / 2).clamp(min=1e-3) * 4 / (4 + rank)

"""All that is known of a collection before any pair is heard."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.clustering.graph.inputs import choose_metric
from torchcp.clustering.graph.whitening import Space, damped_transition, edge_weights, smooth
from torchcp.clustering.init.count import clearest_count, eigengap_count, spectrum_past_gap
from torchcp.clustering.init.dendrogram import Dendrogram, agglomerate
from torchcp.clustering.init.single_linkage import find_islands
from torchcp.graph import Graph
from torchcp.graph.knn import GraphSettings
from torchcp.graph.metrics import squared_distances
from torchcp.graph.neighbors import Search, find_other_neighbors
from torchcp.graph.weights import local_bandwidth, typical
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.product import sampled_matmul
from torchcp.linalg.topk import keep_largest
from torchcp.runtime.errors import check_count
from torchcp.spectral.eigenvectors import spectrum

NEIGHBORS = 14
# Neighbours that fill fewer dimensions than this lie on curves or sheets, which may wind.
_THIN = 4.5
# Small groups recede as fast. On a curve, neighbours are also close: this far, squared, at most.
_CLOSE = 0.15


@dataclass(frozen=True, eq=False)
class Geometry:
    """The items as points, their graph, and the points smoothed over it.

    Attributes:
        points: The items in ``space``; for a precomputed affinity, its leading eigenvectors.
        graph: What links them.
        on_sphere: Whether directions are compared, and not places.
        space: The map from features to points, unless the affinity was precomputed.
        centred: The items with all their directions, if there are features.
        neighbors: Each item's nearest others, if there are features.
        shown: The number of clusters that a precomputed affinity shows.
        before: The same items before pairs adjusted their graph.
    """

    points: Tensor
    graph: Graph
    on_sphere: bool
    space: Space | None = None
    centred: Tensor | None = None
    neighbors: Tensor | None = None
    shown: int | None = None
    before: "Geometry | None" = None

    @classmethod
    def of_features(
        cls,
        features: Tensor,
        k: int | None,
        metric: Any,
        search: Search,
        generator: torch.Generator,
    ) -> Self:
        check_count("n_neighbors", NEIGHBORS if k is None else k)
        settings = GraphSettings(k or NEIGHBORS, choose_metric(metric, features), search=search)
        space, centred = Space.fit(features, settings.metric, generator)
        points = centred @ space.axes
        neighbors = find_other_neighbors(points, min(settings.k, len(points) - 1), search)
        squared = squared_distances(points, points, neighbors)
        weights = edge_weights(squared, neighbors, local_bandwidth(squared))
        graph = Graph(SparseMatrix.from_rows(neighbors, weights, len(points)).symmetrized())
        return cls(points, graph, settings.metric != "euclidean", space, centred, neighbors)

    @classmethod
    def of_affinity(cls, graph: Graph, count: int | None, generator: torch.Generator) -> Self:
        """Take one eigenvector per cluster, and let further ones fade out."""
        if count is None:
            leading = spectrum_past_gap(graph, generator)
            count = eigengap_count(leading)
        else:
            leading = spectrum(graph, min(2 * count, count + 32) + 4, generator, roughly=True)
        rates = (1 - leading.values).clamp(min=0)
        fade = (-rates / rates[min(count, len(rates) - 1)].clamp(min=1e-3)).exp()
        if len(graph.entries.values) > 8 * NEIGHBORS * len(graph):
            graph = Graph(keep_largest(graph.entries, 4 * NEIGHBORS).symmetrized())
        return cls(normalize(leading.vectors * fade), graph, True, shown=count)

    def __len__(self) -> int:
        return len(self.points)

    def over(self, graph: Graph, *, recount: bool) -> Self:
        """Return the same items, linked by another graph.

        Unless they are counted anew, clusters are cut where they were, so that a change of the
        graph in one place changes the clusters in that place alone.
        """
        return replace(self, graph=graph, before=None if recount else self)

    @cached_property
    def smoothed(self) -> Tensor:
        return smooth(self.points, damped_transition(self.graph), on_sphere=self.on_sphere)

    @cached_property
    def tree(self) -> Dendrogram:
        return agglomerate(self.smoothed, self.graph.entries)

    @cached_property
    def count(self) -> int:
        """How many clusters there seem to be."""
        if self.before is not None:
            return self.tree.count_like(self.before.tree, self.before.count)
        return self.shown or clearest_count(self.smoothed, self.graph, self.tree)

    @cached_property
    def shares(self) -> SparseMatrix:
        """Each neighbour's share of an item's votes. Faint edges add up to less than a whole."""
        edges = self.graph.entries
        degrees = edges.row_sums()
        return edges.with_values(edges.values / degrees.maximum(typical(degrees) / 4)[edges.row])

    def closeness(self, first: Tensor, second: Tensor) -> Tensor:
        """Return a number for each pair of items that rises with their chance of one cluster."""
        points, lengths = self.smoothed, self.smoothed.square().sum(dim=1)
        products = sampled_matmul(points, points, first, second)
        squared = (lengths[first] + lengths[second] - 2 * products).clamp(min=0)
        return -squared if self.on_sphere else -squared.sqrt()

    def islands(self, count: int | None, rival: Tensor) -> Tensor | None:
        """Return the groups that plain distance sets apart, if they are likelier than ``rival``."""
        if self.centred is None or self.neighbors is None or len(self) < 2:
            return None
        return find_islands(self.centred, self.neighbors, count, rival)

    def may_wind(self) -> bool:
        """Tell whether clusters may be curves or sheets, by how fast neighbours recede."""
        if self.neighbors is None:
            return True
        rows, k = slice(None, None, len(self) // 2048 + 1), self.neighbors.shape[1]
        if k < 4 or self.points.shape[1] < _THIN:
            return self.points.shape[1] < _THIN
        ends = self.neighbors[rows][:, [k // 4 - 1, k - 1]]
        near, far = squared_distances(self.points[rows], self.points, ends).T
        growth = (far / near).log().nanmedian() / 2  # The radius grows as count^(1 / dimension).
        return bool(growth * _THIN > math.log(k / (k // 4)) and near.median() < _CLOSE)

"""Starts for points on curves and sheets, whose clusters follow the graph however it winds."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.clustering.graph.coarse import CoarseGraph
from torchcp.clustering.graph.geometry import THIN
from torchcp.clustering.init.count import cut_share
from torchcp.clustering.init.dendrogram import Dendrogram
from torchcp.clustering.partition import Partition
from torchcp.clustering.search.local_search import LocalSearch, Solution
from torchcp.clustering.search.merit import cut_of, merit, normalized_cut
from torchcp.clustering.search.split_merge import halvings
from torchcp.spectral.kmeans import kmeans

# A group that is all but parted from the rest has an eigenvalue below the first number. Below the
# second, one is as good as 0.
_PARTED, _ZERO = 1e-3, 1e-5
# Fewer clusters always have a thinner cut, so it must be so many times thinner.
_THINNER = 10
# Halving the arcs of a curve cuts 2 to 4 times as many edges. Halving blobs cuts more.
_BLOBS = 5
# The eigenvectors are those of a dense matrix.
_MOST_NODES = 2048


@dataclass(frozen=True, eq=False)
class Winding:
    """What the starts along the graph share.

    Attributes:
        search: The collection and its pairs.
        n_clusters: About how many clusters there are.
        tree: Gives the pieces that a winding cluster is a chain of.
        single: The dendrogram of single linkage, if there are features.
    """

    search: LocalSearch
    n_clusters: int
    tree: Dendrogram
    single: Dendrogram | None

    @cached_property
    def coarse(self) -> CoarseGraph:
        return CoarseGraph.of(self.search.geometry.adjusted, self.n_clusters)

    def against(self, best: Solution, generator: torch.Generator) -> Solution:
        """Return ``best``, or the clusters along the graph if they have more merit."""
        geometry = self.search.geometry
        if self._finds_count and geometry.points.shape[1] >= THIN:
            return best
        found = [best]
        for labels, count in self._cuts(generator):
            tried = self.shaped(self.search, labels)
            is_fair = count >= self.n_clusters or _joins_arcs(tried, best)
            if is_fair and tried.partition.n_clusters == count:
                found.append(tried)
        return max(found, key=merit)

    def shaped(self, search: LocalSearch, labels: Tensor) -> Solution:
        """Improve clusters as round ones or as chains of pieces, whichever has more merit."""
        pieces = self.tree.cut(max(2 * math.isqrt(len(labels)), 4 * len(labels.unique())))
        shapes = (search.step(Partition.of(labels, parts)) for parts in (None, pieces))
        return search.step(max(shapes, key=merit).partition)

    @property
    def _finds_count(self) -> bool:
        """A precomputed affinity has shown its count already."""
        return not self.search.count and self.search.geometry.space is not None

    def _cuts(self, generator: torch.Generator) -> Iterator[tuple[Tensor, int]]:
        """Yield the thinner of the spectral and single-linkage cuts, with any pairs and without."""
        graphs, geometry = [self.coarse], self.search.geometry
        if len(self.search.pairs.values):
            graphs.append(CoarseGraph.of(geometry.graph, self.n_clusters))
        for coarse in (each for each in graphs if len(each) <= _MOST_NODES):
            (values, vectors), count = coarse.eigenpairs(), self.search.count or self.n_clusters
            if self._finds_count:
                count = min(_parted_groups(values) or count, self.search.limit)
            if not 1 < count <= len(coarse):
                continue
            cuts = [kmeans(normalize(vectors[:, :count]), count, 3, generator)[coarse.node]]
            if self.single and (linked := self.single.cut(count)).max() < count:
                cuts.append(linked)
            yield min(cuts, key=lambda cut: normalized_cut(coarse.graph.entries, cut)), count


def _parted_groups(values: Tensor) -> int | None:
    """Return the number of eigenvalues before the largest jump from almost 0, if there is one."""
    jumps = (values[1:] + _ZERO).log().diff() * (values[1:-1] < _PARTED)
    return int(jumps.argmax()) + 2 if jumps.any() else None


def _joins_arcs(fewer: Solution, more: Solution) -> bool:
    """Tell whether the clusters of ``more`` may be mere stretches of those of ``fewer``."""
    if fewer.objective > more.objective:
        return True
    edges, (*_, halves) = (
        more.search.geometry.graph.entries,
        halvings(more.view.points, more.labels, 1),
    )
    are_blobs = cut_share(edges, halves) > _BLOBS * cut_share(edges, more.labels)
    return not are_blobs and _THINNER * cut_of(fewer) < cut_of(more)

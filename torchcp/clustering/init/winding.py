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
from torchcp.graph import Graph
from torchcp.spectral.eigenvectors import spectrum
from torchcp.spectral.kmeans import kmeans

# A group that is all but parted from the rest has an eigenvalue below the first number. Below the
# second, one is as good as 0.
_PARTED, _ZERO = 1e-3, 1e-5
# Fewer clusters always have a thinner cut, so it must be so many times thinner.
_THINNER = 10
# Halving the arcs of a curve cuts 2 to 4 times as many edges. Halving blobs cuts more.
_BLOBS = 5
# Eigenvectors are not sought for more nodes of a coarse graph, or more points, than this.
_MOST_NODES, MOST_SPECTRAL = 2048, 10_000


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
        """Yield cuts with their counts: one of the plain graph, and one of the adjusted graph."""
        geometry, plain = self.search.geometry, self.coarse
        if has_pairs := len(self.search.pairs.values) > 0:
            plain = CoarseGraph.of(geometry.graph, self.n_clusters)
        if len(plain) > _MOST_NODES:
            return
        values, vectors = plain.eigenpairs()
        if 1 < (count := self._count(values)) <= len(plain):
            cuts = [kmeans(normalize(vectors[:, :count]), count, 3, generator)[plain.node]]
            if self.single and (linked := self.single.cut(count)).max() < count:
                cuts.append(linked)
            yield min(cuts, key=lambda cut: normalized_cut(geometry.graph.entries, cut)), count
        # A pair is about two points, and would be lost within the coarse graph's nodes.
        if has_pairs and len(geometry) <= MOST_SPECTRAL and len(self.coarse) <= _MOST_NODES:
            count = self._count(self.coarse.eigenpairs()[0])
            if 1 < count <= len(geometry):
                yield spectral_clusters(geometry.adjusted, count, generator), count

    def _count(self, eigenvalues: Tensor) -> int:
        """An open count is that of the eigenvalues before the largest jump from almost 0."""
        jumps = (eigenvalues[1:] + _ZERO).log().diff() * (eigenvalues[1:-1] < _PARTED)
        if self._finds_count and jumps.any():
            return min(int(jumps.argmax()) + 2, self.search.limit)
        return self.search.count or self.n_clusters


def spectral_clusters(graph: Graph, count: int, generator: torch.Generator) -> Tensor:
    return kmeans(spectrum(graph, count, generator).embedding(count), count, 3, generator)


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

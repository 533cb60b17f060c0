"""The coordinates in which clusters are sought."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchcp.clustering.partition import all_distances
from torchcp.graph import Graph
from torchcp.graph.metrics import Metric, place
from torchcp.graph.weights import typical
from torchcp.linalg.diffusion import diffuse
from torchcp.linalg.fixed_point import Solver
from torchcp.linalg.matrix import SparseMatrix
from torchcp.runtime.randomness import shuffled

_WIDTH = 128
_SAMPLE, _PROBES, _NEAREST = 16384, 768, 3
# An item farther out than this many times the radius that holds nine in ten is drawn in to there.
_REACH = 3.0
ROUGHLY = Solver(tol=0.02)
SMOOTHING = 0.75


@dataclass(frozen=True, eq=False)
class Space:
    """A map from features to at most 128 coordinates, of mean squared length 1.

    Directions along which nearest neighbours differ, such as the lighting of a face or the
    phrasing of a message, are scaled down: they tell little about groups.
    """

    metric: Metric
    origin: Tensor
    centre: Tensor
    reach: Tensor
    axes: Tensor

    @classmethod
    def fit(
        cls, features: Tensor, metric: Metric, generator: torch.Generator
    ) -> tuple[Self, Tensor]:
        """Return the space, and the items :meth:`centred` in it."""
        points, origin = place(features, metric, center=False)
        sample = points[shuffled(len(points), generator, points.device)[:_SAMPLE]]
        middle = sample[:255].median(dim=0).values
        radii = (sample - middle).norm(dim=1)
        reach = _REACH * radii.quantile(0.9, interpolation="lower").maximum(typical(radii))
        centre = middle + reach * _drawn_in(sample - middle, reach).mean(dim=0)
        sample = _drawn_in(sample - centre, reach)
        axes = _principal_axes(sample)
        sample = sample @ axes
        rounding = whitening(_neighbor_differences(sample), least=0.25)
        spread = (sample @ rounding).square().sum(dim=1).mean().sqrt()
        space = cls(metric, origin, centre, reach, axes @ rounding / spread.clamp(min=1e-6))
        return space, _drawn_in(points.sub_(centre), reach)

    def centred(self, features: Tensor) -> Tensor:
        """Return the items about their centre, outliers drawn in, with all their directions."""
        points, _ = place(features.to(self.origin), self.metric, False, self.origin)
        return _drawn_in(points - self.centre, self.reach)

    def state(self) -> dict[str, Tensor]:
        return {
            "origin": self.origin,
            "centre": self.centre,
            "reach": self.reach,
            "axes": self.axes,
        }


def whitening(differences: Tensor, *, least: float) -> Tensor:
    """Return the map that makes ``differences`` round, shrunk toward doing nothing.

    The shrinkage is ``least`` with many rows, and nears 1 with fewer rows than columns.
    """
    count, width = differences.shape
    covariance = (differences.T @ differences).double()
    covariance /= covariance.diagonal().mean().clamp(min=1e-30)
    shrinkage = least + (1 - least) * width / (width + count)
    values, vectors = torch.linalg.eigh(covariance)
    scales = ((1 - shrinkage) * values.clamp(min=0) + shrinkage).rsqrt()
    return ((vectors * scales) @ vectors.T).to(differences.dtype)


def edge_weights(squared: Tensor, neighbors: Tensor, bandwidth: Tensor) -> Tensor:
    """Weigh each neighbour by its distance and its rank.

    A neighbour as far as a random item (2, in a :class:`Space`) weighs next to nothing, so a group
    smaller than k, down to one item, is not tied to the strangers that fill up its list.
    """
    own = squared.sqrt().mean(dim=1, keepdim=True).clamp(min=1e-12)
    rank = torch.arange(squared.shape[1], device=squared.device)
    local = (-squared / own / bandwidth[neighbors]).exp()
    return local * (1 - squared / 2).clamp(min=1e-3) * 4 / (4 + rank)


def damped_transition(graph: Graph) -> SparseMatrix:
    """Return D^-1/2 W D^-1/2 with raised degrees, so that an item with faint edges stays itself."""
    entries, degrees = graph.entries, graph.entries.row_sums()
    scale = (degrees + typical(degrees) / 10).rsqrt()
    return entries.with_values(entries.values * scale[entries.row] * scale[entries.col])


def smooth(points: Tensor, transition: SparseMatrix, *, on_sphere: bool) -> Tensor:
    """Return PX, each row a weighted mean of the points around it in the graph."""
    if on_sphere:
        return normalize(diffuse(transition, points, SMOOTHING, ROUGHLY))
    spread = diffuse(transition, pad(points, (0, 1), value=1), SMOOTHING, ROUGHLY)
    return spread[:, :-1] / spread[:, -1:]


def _drawn_in(offsets: Tensor, reach: Tensor) -> Tensor:
    """Return the offsets in units of ``reach``, none longer than 1."""
    return (offsets / offsets.norm(dim=1, keepdim=True).maximum(reach)).float()


def _principal_axes(sample: Tensor) -> Tensor:
    count, width = sample.shape
    if width <= _WIDTH:
        return torch.eye(width, device=sample.device)
    if count < width:
        vectors = torch.linalg.eigh(sample @ sample.T).eigenvectors[:, -min(_WIDTH, count) :]
        return torch.linalg.qr(sample.T @ vectors).Q
    return torch.linalg.eigh(sample.T @ sample).eigenvectors[:, -_WIDTH:]


def _neighbor_differences(sample: Tensor) -> Tensor:
    probes = sample[:_PROBES]
    nearest = all_distances(probes, sample).topk(min(_NEAREST + 1, len(sample)), largest=False)
    return (probes[:, None] - sample[nearest.indices[:, 1:]]).flatten(0, 1)

"""The coordinates in which clusters are sought."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchcp.clustering.partition import all_distances, group_means
from torchcp.graph.metrics import Metric, median_item, place
from torchcp.graph.weights import typical
from torchcp.runtime.randomness import shuffled

_WIDTH = 128
# Covariances are taken on so many items, and neighbours' differences around so many.
_SAMPLE, _PROBES = 16384, 768
# An item farther out than this many times the radius that holds nine in ten is drawn in to there.
_REACH = 3.0
# The least share of the identity in a covariance that is inverted.
_SHRINKAGE = 0.25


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
        cls, features: Tensor, rows: Tensor, metric: Metric, generator: torch.Generator
    ) -> tuple[Self, Tensor]:
        """Return the space of the given ``rows``, and all items :meth:`centred` in it."""
        points, origin = place(features, metric, center=False)
        sample = points[rows[shuffled(len(rows), generator, rows.device)[:_SAMPLE]]]
        middle = median_item(sample[:255])
        radii = (sample - middle).norm(dim=1)
        reach = _REACH * radii.quantile(0.9, interpolation="lower").maximum(typical(radii))
        centre = middle + reach * _drawn_in(sample - middle, reach).mean(dim=0)
        sample = _drawn_in(sample - centre, reach)
        axes = _principal_axes(sample)
        sample = sample @ axes
        rounding = whitening(_neighbor_differences(sample), min(len(sample), 2 * _PROBES))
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


def whitening(differences: Tensor, count: int) -> Tensor:
    """Return the map that makes ``differences`` round, shrunk toward doing nothing.

    As with Ledoit and Wolf, the shrinkage grows with the share of the eigenvalues' variance that
    a sample of ``count`` independent rows would show by chance. So round noise is left as it is.
    """
    covariance = (differences.T @ differences).double()
    values, vectors = torch.linalg.eigh(covariance / covariance.diagonal().mean().clamp(min=1e-30))
    by_chance = (len(values) / count / values.var(correction=0)).clamp(max=1)
    shrinkage = _SHRINKAGE + (1 - _SHRINKAGE) * by_chance
    scales = ((1 - shrinkage) * values.clamp(min=0) + shrinkage).rsqrt()
    return ((vectors * scales) @ vectors.T).to(differences.dtype)


def within_metric(points: Tensor, parts: Tensor) -> Tensor:
    """Return the map under which the parts are round: what varies within them counts for less."""
    rows = slice(None, None, len(points) // _SAMPLE + 1)
    return whitening(points[rows] - group_means(points, parts)[0][parts[rows]], len(points[rows]))


def measured(points: Tensor, metric: Tensor | None, *, on_sphere: bool) -> Tensor:
    """Return the points under a metric."""
    if metric is None:
        return points
    return normalize(points @ metric) if on_sphere else points @ metric


def _drawn_in(offsets: Tensor, reach: Tensor) -> Tensor:
    """Return the offsets in units of ``reach``, none longer than 1."""
    return (offsets / offsets.norm(dim=1, keepdim=True).maximum(reach)).float()


def _principal_axes(sample: Tensor) -> Tensor:
    count, width = sample.shape
    if width <= _WIDTH:
        return torch.eye(width, device=sample.device)
    if count < width:
        vectors = torch.linalg.eigh(sample @ sample.T).eigenvectors[:, -min(_WIDTH, count) :]
        return pad(torch.linalg.qr(sample.T @ vectors).Q, (0, _WIDTH - vectors.shape[1]))
    return torch.linalg.eigh(sample.T @ sample).eigenvectors[:, -_WIDTH:]


def _neighbor_differences(sample: Tensor) -> Tensor:
    probes = sample[:_PROBES]
    # Three neighbours each, but among a handful of items those would be of other groups.
    nearest = all_distances(probes, sample).topk(1 + min(len(sample) // 16, 3), largest=False)
    return (probes[:, None] - sample[nearest.indices[:, 1:]]).flatten(0, 1)

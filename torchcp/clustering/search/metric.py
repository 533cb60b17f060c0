"""A metric learnt from the clusters, and the held-out pairs that decide whether it is kept."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.clustering.graph.whitening import whitening
from torchcp.clustering.partition import group_means
from torchcp.linalg.matrix import SparseMatrix

_SAMPLE = 16384
_FEWEST_OF_A_KIND = 5


def within_metric(points: Tensor, parts: Tensor, *, least: float = 0.2) -> Tensor:
    """Return the map under which the parts are round: what varies within them counts for less."""
    rows = slice(None, None, len(points) // _SAMPLE + 1)
    return whitening(points[rows] - group_means(points, parts)[0][parts[rows]], least=least)


def measured(points: Tensor, metric: Tensor | None, *, on_sphere: bool) -> Tensor:
    """Return the points under a metric."""
    if metric is None:
        return points
    return normalize(points @ metric) if on_sphere else points @ metric


def pairs_favour_metric(
    points: Tensor, parts: Tensor, pairs: SparseMatrix, *, on_sphere: bool
) -> bool:
    """Tell whether a metric learnt without the items of some pairs ranks those pairs better."""
    held = _some_of_each_kind(pairs, most=min(len(points) // 8, 2048))
    must = held.values > 0
    if min(must.sum(), (~must).sum()) < _FEWEST_OF_A_KIND:
        return False
    others = torch.ones_like(parts, dtype=torch.bool)
    others[held.row] = others[held.col] = False
    metric = within_metric(points[others], parts[others])
    ends = points[torch.cat([held.row, held.col])]
    ends = normalize(ends) if on_sphere else ends

    def ranked_right(ends: Tensor) -> Tensor:
        distance = torch.sub(*ends.chunk(2)).square().sum(dim=1)
        return torch.searchsorted(distance[must].sort().values, distance[~must]).sum()

    return bool(ranked_right(measured(ends, metric, on_sphere=on_sphere)) > ranked_right(ends))


def _some_of_each_kind(pairs: SparseMatrix, most: int) -> SparseMatrix:
    must, most = pairs.values > 0, max(most, 1)
    place = must.cumsum(0).where(must, (~must).cumsum(0))
    stride = must.sum().where(must, (~must).sum()) // most + 1
    return pairs.where(place % stride == 0)

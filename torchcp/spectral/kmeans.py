"""k-means on the device of its input, with all restarts run side by side."""

import math

import torch
from torch import Tensor

from torchcp.runtime.randomness import draw_weighted, shuffled

_MAX_STEPS = 100


def kmeans(points: Tensor, k: int, n_init: int, generator: torch.Generator) -> Tensor:
    """Return the best restart's ``k`` non-empty clusters, numbered in order of first appearance."""
    # Restarts only have to find the right basin, and a sample shows that.
    sample = points[shuffled(len(points), generator, points.device)[: max(8192, 16 * k)]]
    batch = max((1 << 24) // (len(sample) * k), 1)
    runs = [
        _lloyd(sample, _seed(sample, k, min(batch, n_init - done), generator))
        for done in range(0, n_init, batch)
    ]
    centers, cost = (torch.cat(part) for part in zip(*runs, strict=True))
    centers = centers[cost.argmin(dim=0, keepdim=True)]
    if len(sample) < len(points):
        centers, _ = _lloyd(points, centers)
    distance, labels = _squared_distances(points, centers)[0].min(dim=1)
    return renumber(_fill_empty(labels, distance, k))


def first_items(labels: Tensor) -> Tensor:
    """Return the first item of each group, given each item's group. The numbers have no gaps."""
    items = torch.arange(len(labels), device=labels.device)
    first = items.new_full((int(labels.max()) + 1,), len(labels))
    return first.scatter_reduce(0, labels, items, "amin")


def renumber(labels: Tensor) -> Tensor:
    """Number the clusters in the order of their first items."""
    return first_items(labels).argsort().argsort()[labels]


def _squared_distances(points: Tensor, centers: Tensor) -> Tensor:
    """Return ``[runs, n, k]`` distances to ``[runs, k, dim]`` centres."""
    lengths = centers.square().sum(dim=2)[:, None] + points.square().sum(dim=1)[:, None]
    return lengths.baddbmm_(points.expand(len(centers), -1, -1), centers.mT, alpha=-2).clamp_(min=0)


def _seed(points: Tensor, k: int, runs: int, generator: torch.Generator) -> Tensor:
    """Greedy k-means++: of a few points drawn by their squared distance, keep the most useful."""
    run = torch.arange(runs, device=points.device)
    chosen = [draw_weighted(points.new_ones(runs, len(points)), 1, generator)[:, 0]]
    nearest = _squared_distances(points, points[chosen[0]][:, None])[:, :, 0]
    for _ in range(k - 1):
        tried = draw_weighted(nearest, 2 + int(math.log(k)), generator)
        after = torch.minimum(_squared_distances(points, points[tried]), nearest[:, :, None])
        best = after.sum(dim=1).argmin(dim=1)
        chosen.append(tried[run, best])
        nearest = after[run, :, best]
    return points[torch.stack(chosen, dim=1)]


def _lloyd(points: Tensor, centers: Tensor) -> tuple[Tensor, Tensor]:
    """Return each run's centres, and its sum of squared distances."""
    previous = None
    for _ in range(_MAX_STEPS):
        distances = _squared_distances(points, centers)
        distance, labels = distances.min(dim=2)
        if previous is not None and torch.equal(labels, previous):
            break
        # A product with one-hot rows, unlike index_add, sums in the same order on every GPU run.
        members, previous = distances.zero_().scatter_(2, labels[:, :, None], 1), labels
        sizes = members.sum(dim=1)[:, :, None]
        centers = (members.mT @ points / sizes.clamp(min=1)).where(sizes > 0, centers)
    return centers, distance.sum(dim=1)


def _fill_empty(labels: Tensor, distance: Tensor, k: int) -> Tensor:
    """Give each empty cluster the worst-placed item that another cluster can spare."""
    for cluster in (labels.bincount(minlength=k) == 0).nonzero().flatten().tolist():
        spare = labels.bincount(minlength=k)[labels] > 1
        labels[distance.where(spare, -1).argmax()] = cluster
    return labels

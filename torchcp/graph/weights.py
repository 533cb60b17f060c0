"""From distances to edge weights in [0, 1]."""

from typing import Literal

import torch
from torch import Tensor

from torchcp.linalg.tensors import safe_sqrt

Weights = Literal["kernel", "gaussian", "temperature"]


def local_bandwidth(squared: Tensor) -> Tensor:
    """Return σ: each item's mean distance to its neighbours, and never 0."""
    return without_zeros(mean_distance(squared))


def mean_distance(squared: Tensor) -> Tensor:
    return safe_sqrt(squared).sum(dim=1) / max(squared.shape[1], 1)


def without_zeros(bandwidth: Tensor) -> Tensor:
    """Give the typical σ to an item among its own duplicates, which σ = 0 would cut off."""
    return bandwidth.where(bandwidth > 0, typical(bandwidth))


def typical(values: Tensor) -> Tensor:
    """Return the median of the positive ``values``, or 1 if there are none, by column."""
    ordered = values.sort(dim=0, descending=True, stable=True).values
    median = ordered.gather(0, (values > 0).sum(dim=0, keepdim=True) // 2)[0]
    return median.where(median > 0, 1)


def log_weights(
    squared: Tensor,
    neighbors: Tensor,
    bandwidth: Tensor | None,
    *,
    weights: Weights,
    on_sphere: bool,
    temperature: float,
) -> Tensor:
    """Return log w for each query's neighbours; logarithms stay usable for a query far from all.

    Args:
        squared: ``[queries, k]`` squared distances.
        neighbors: ``[queries, k]`` positions of the points that they lead to.
        bandwidth: σ of every point, or ``None`` if the queries are the points.
        weights: The formula; see :func:`torchcp.knn_graph`.
        on_sphere: Whether the points have unit length, so that cos = 1 − d²/2.
        temperature: τ.
    """
    if weights == "temperature":
        return squared / (-2 * temperature)
    if weights == "kernel" and on_sphere:
        cosine = torch.rsub(squared, 1, alpha=0.5)
        positive = cosine > 0
        # The stand-in for log 0 is finite, so that a softmax over nothing but it is uniform.
        return cosine.where(positive, 1).log().where(positive, torch.finfo(cosine.dtype).min)
    bandwidth = local_bandwidth(squared) if bandwidth is None else bandwidth
    if weights == "gaussian":
        own = safe_sqrt(squared).mean(dim=1, keepdim=True)
        return -squared / own.where(own > 0, 1) / bandwidth[neighbors]
    return squared / (-2 * typical(bandwidth) ** 2)

"""Every metric is the Euclidean distance between suitably placed points."""

from typing import Any, Literal

import torch
from torch import Tensor

from torchcp.linalg.tensors import first_true, largest_magnitudes, safe_sqrt
from torchcp.runtime.memory import blocks

Metric = Literal["cosine", "euclidean", "hellinger"]


def place(
    features: Tensor, metric: Metric, center: bool, origin: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return points whose Euclidean distances give ``metric``, and the origin they are about.

    Cosine and Hellinger points lie on the unit sphere, where d² = 2 − 2 cos. Pass the ``origin``
    of earlier points to place new ones beside them.
    """
    features, fitting = prepare(features, metric), origin is None
    if origin is None:
        if metric == "euclidean":
            origin = median_item(features.detach()[sample_rows(len(features), features.device)])
        else:
            origin = features.mean(dim=0) if center else features.new_zeros(features.shape[1])
    return about(origin, features, metric, fitting=fitting), origin


def prepare(features: Tensor, metric: Metric) -> Tensor:
    """Do what comes before centring: for histograms, take square roots of unit length."""
    if metric != "hellinger":
        return features
    if (row := first_true((features < 0).any(dim=1))) is not None:
        raise ValueError(
            f"Row {row} has a negative value, and metric='hellinger' is for histograms. "
            "Use 'cosine' or 'euclidean'."
        )
    return _unit_rows(safe_sqrt(features))[0]


def sample_rows(count: int, device: torch.device) -> Tensor:
    """Return enough evenly spaced rows for :func:`median_item`."""
    return torch.arange(0, count, count // 1024 + 1, device=device)


def median_item(sample: Tensor) -> Tensor:
    """Return an origin among the items, as inner products lose distances far from the origin.

    One outlier would drag the mean away.
    """
    return sample.sort(dim=0).values[len(sample) // 2]


def about(origin: Tensor, features: Tensor, metric: Metric, *, fitting: bool) -> Tensor:
    """Finish :func:`place`. New items may lie as close to the origin as they like."""
    points = features - origin
    if metric == "euclidean":
        _check_scale(points, small_too=fitting)
        return points
    # An all-zero row has no direction, so it gets one of its own: cosine 0 to every other item.
    return torch.cat(_unit_rows(points), dim=1)


def _check_scale(points: Tensor, *, small_too: bool) -> None:
    info, largest = torch.finfo(points.dtype), largest_magnitudes(points)
    too_large = largest > (info.max / points.shape[1]) ** 0.5 / 4
    too_small = (largest > 0) & (largest.max() < info.tiny**0.5) & small_too
    if (row := first_true(too_large | too_small)) is None:
        return
    if too_large[row]:
        raise ValueError(f"Row {row} is too large to square in {points.dtype}. Rescale it.")
    raise ValueError(f"The features differ too little to square in {points.dtype}. Rescale them.")


def _unit_rows(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rows at unit length, and a column with 1 for those that are all zero."""
    # Dividing by the largest entry first keeps the squares from overflowing or vanishing.
    largest = largest_magnitudes(matrix)[:, None]
    blank = (largest == 0).to(matrix.dtype)
    matrix = matrix / (largest + blank)
    return matrix / (torch.linalg.vector_norm(matrix, dim=1, keepdim=True) + blank), blank


def squared_distances(queries: Tensor, points: Tensor, neighbors: Tensor) -> Tensor:
    """Return ‖queries[i] − points[neighbors[i, j]]‖², exact however small it is.

    Backward recomputes the differences, so no ``[n, k, dim]`` array is kept.
    """
    if torch.compiler.is_compiling():  # The compiler sees to that itself.
        return _differences(queries, points, neighbors).square().sum(dim=2)
    return _SquaredDistances.apply(queries, points, neighbors)


def _differences(queries: Tensor, points: Tensor, neighbors: Tensor) -> Tensor:
    chosen = points.index_select(0, neighbors.flatten()).view(*neighbors.shape, points.shape[1])
    return chosen.sub_(queries[:, None])


class _SquaredDistances(torch.autograd.Function):
    @staticmethod
    def forward(queries: Tensor, points: Tensor, neighbors: Tensor) -> Tensor:
        result = queries.new_empty(neighbors.shape)
        for rows in blocks(len(queries), 8 * neighbors.shape[1] * points.shape[1], points.device):
            result[rows] = _differences(queries[rows], points, neighbors[rows]).square_().sum(dim=2)
        return result

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        queries, points, neighbors = ctx.saved_tensors
        for_queries, for_points = torch.empty_like(queries), torch.zeros_like(points)
        for rows in blocks(len(queries), 8 * neighbors.shape[1] * points.shape[1], points.device):
            pull = _differences(queries[rows], points, neighbors[rows]).mul_(
                2 * grad[rows, :, None]
            )
            for_queries[rows] = -pull.sum(dim=1)
            for_points.index_add_(0, neighbors[rows].flatten(), pull.flatten(0, 1))
        return for_queries, for_points, None

"""Spreading what is known of some items over their source's graph.

A few shared coordinates, such as the classes, give Z = U_a U_bᵀ for any two sources, and so
F = (P_a U_a)(P_b U_b)ᵀ. Each factor is MSCP between one source and the coordinates themselves.
That is one solve per source, however many sources there are.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torchcp.graph.knn import GraphSettings, Neighborhood
from torchcp.graph.metrics import squared_distances
from torchcp.graph.neighbors import find_other_neighbors
from torchcp.graph.weights import typical
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.product import sparse_matmul
from torchcp.propagation.seeds import propagate_seeds

# How many times a weight falls by e, from a typical item's nearest neighbour to its k-th.
_DECAY = {"flat": 1.0, "medium": 3.0, "steep": 6.0}
_MAX_EDGES = 3_200_000
MAX_K = 128


def is_scarce(known: Tensor) -> bool:
    """Tell whether so few items are known that most must learn from the graph."""
    return bool(known.float().mean() < 0.25)


def graph_options(known: Tensor, size: int) -> dict[str, tuple[Any, ...]]:
    """Return the settings to try, defaults first, for a source of ``size`` items."""
    most = min(len(known) - 1, max(_MAX_EDGES // size, 16))
    return {
        "k": tuple(dict.fromkeys(min(k, most) for k in (16, 8, 32, 64, MAX_K))),
        "weighting": ("medium", "flat", "steep", "gaussian"),
        "alpha": (0.9, 0.5, 0.8, 0.97) if is_scarce(known) else (0.5, 0.1, 0.8, 0.9),
    }


def widened(chosen: dict[str, Any], sample: Tensor, known: Tensor) -> dict[str, Any]:
    """Raise α for a source in which known items are rarer than in the sample that chose it."""
    rarity = (sample.sum() / len(sample) / (known.sum() / len(known))).item()
    if rarity < 1.5:
        return chosen
    reach = rarity * chosen["alpha"] / (1 - chosen["alpha"])
    return chosen | {"alpha": round(min(reach / (1 + reach), 0.97), 2)}


@dataclass(frozen=True, eq=False)
class Neighbors:
    """Every point's nearest others, searched once for all the graphs that are tried."""

    points: Tensor
    positions: Tensor
    squared: Tensor

    @classmethod
    def search(cls, points: Tensor, k: int) -> Self:
        positions = find_other_neighbors(points, min(k, len(points) - 1))
        return cls(points, positions, squared_distances(points, points, positions))

    def spread(self, seeds: Tensor, chosen: dict[str, Any]) -> tuple[Neighborhood, Tensor]:
        """Return the neighbourhood for the ``chosen`` settings, and PU for the seeds U."""
        k, origin = chosen["k"], self.points.new_zeros(self.points.shape[1])
        neighborhood, graph = Neighborhood.from_neighbors(
            self._settings(k, chosen["weighting"]),
            self.points,
            origin,
            self.positions[:, :k],
            self.squared[:, :k],
        )
        return neighborhood, propagate_seeds(graph, seeds, chosen["alpha"])

    def out_of_sample(self, seeds: Tensor, chosen: dict[str, Any]) -> Tensor:
        """Return what each point would be given as a new item: the mean of its neighbours."""
        neighborhood, values = self.spread(seeds, chosen)
        positions, squared = self.positions[:, : chosen["k"]], self.squared[:, : chosen["k"]]
        shares = neighborhood.settings.log_weights(squared, positions, neighborhood.bandwidth)
        return sparse_matmul(
            SparseMatrix.from_rows(positions, shares.softmax(dim=1), len(values)), values
        )

    def _settings(self, k: int, weighting: str) -> GraphSettings:
        if weighting == "gaussian":
            return GraphSettings(k, "euclidean", "gaussian")
        nearest, *spans = self._typical_distances
        # In many dimensions all distances are alike, and too steep a fall would underflow.
        width = max(spans[:k][-1] / _DECAY[weighting], nearest / 30)
        return GraphSettings(k, "euclidean", "temperature", width / 2)

    @cached_property
    def _typical_distances(self) -> list[float]:
        """The squared distance to the nearest neighbour, and how much farther each next one is."""
        nearest = self.squared[:, :1]
        return torch.cat([nearest.median()[None], typical(self.squared - nearest)]).tolist()


def as_seeds(codes: Tensor, known: Tensor) -> Tensor:
    """Link the ``known`` items to their codes, and to one more coordinate that counts them.

    Args:
        codes: ``[items, width]`` in [−1, 1], or ``[items, folds, width]`` to spread all at once.
        known: A mask, shaped like ``codes`` without its last axis.
    """
    counted = torch.cat([codes, torch.ones_like(codes[..., :1])], dim=-1)
    return (counted * known[..., None]).flatten(1).clamp(-1, 1)


def mean_code(values: Tensor, prior: Tensor) -> Tensor:
    """Divide spread codes by their count. Where next to nothing arrived, that is ``prior``."""
    codes, count = values[..., :-1], values[..., -1:].clamp(min=0)
    return (codes + 1e-7 * prior) / (count + 1e-7)

"""Linear canonical correlation analysis between the partners of two sources."""

from collections.abc import Callable
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.benchmarking.classifiers import Map, standardizer
from torchcp.benchmarking.parts import Sources, groups_of
from torchcp.linalg.forms import Factored
from torchcp.retrieval.average_precision import mean_average_precision

_RIDGES, _POWERS = (1.0, 1e-3, 0.1, 0.3, 3.0, 10.0), (1, 2, 4)
_MOST_HELD_OUT = 2000


class CCA:
    """Two sources' covariances, decomposed once for every ridge."""

    def __init__(self, features: Sources, pairs: Tensor) -> None:
        self.scales = {name: standardizer(x) for name, x in features.items()}
        self.axes, self.variances, rotated = {}, {}, []
        for (name, x), rows in zip(features.items(), pairs.T, strict=True):
            x = self.scales[name](x[rows]).double()
            variance, axes = torch.linalg.eigh(x.T @ x / len(x))
            kept = variance >= 1e-6 * variance[-1]  # Histograms that sum to 1 lack a dimension.
            self.axes[name], self.variances[name] = axes[:, kept], variance[kept]
            rotated.append(x @ self.axes[name])
        self.cross = rotated[0].T @ rotated[1] / len(pairs)

    def solve(self, ridge: float) -> Callable[[float], dict[str, Map]]:
        """Return maps to canonical coordinates, each scaled by its correlation to a given power."""
        first, second = ((each + ridge).rsqrt() for each in self.variances.values())
        left, strength, right = torch.linalg.svd(first[:, None] * self.cross * second, False)
        turns = first[:, None] * left, second[:, None] * right.T
        directions = {
            name: axes @ x for (name, axes), x in zip(self.axes.items(), turns, strict=True)
        }

        def map_of(name: str, power: float) -> Map:
            matrix = directions[name] * (strength / strength[0].clamp(min=1e-30)) ** power
            return lambda x: self.scales[name](x) @ matrix.to(x)

        return lambda power: {name: map_of(name, power) for name in directions}


def tuned_cca(features: Sources, pairs: Tensor) -> dict[str, Map]:
    """Return the maps whose ridge and power best find the partners of a held-out fifth."""
    groups = groups_of(features, pairs)
    number = groups[0][pairs[:, 0]].unique(return_inverse=True)[1]
    held = number % max(5, len(pairs) // _MOST_HELD_OUT) == 0
    ridge, power = _RIDGES[0], _POWERS[0]
    if not held.all():
        shown, rows = CCA(features, pairs[~held]), [ends.unique() for ends in pairs[held].T]
        solved = {each: shown.solve(each) for each in _RIDGES}
        labels = [each[at] for each, at in zip(groups, rows, strict=True)]

        def quality(setting: tuple[float, int]) -> Tensor:
            maps = solved[setting[0]](setting[1])
            a, b = (
                normalize(maps[n](x[at])) for (n, x), at in zip(features.items(), rows, strict=True)
            )
            forward = mean_average_precision(Factored(a, b), *labels)
            return forward + mean_average_precision(Factored(b, a), *labels[::-1])

        ridge, power = max(product(_RIDGES, _POWERS), key=lambda setting: quality(setting).item())
    return CCA(features, pairs).solve(ridge)(power)

"""The start that class names give: every item in the cluster of its likeliest name."""

import warnings
from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcp.clustering.search.local_search import LocalSearch
from torchcp.clustering.supervision.names import ClassNames, NameReach, match_names


class Naming(NamedTuple):
    """The names, each item's ``choice`` among them, and how far they reach."""

    names: list[Hashable]
    choice: Tensor
    reach: NameReach


def choose_names(
    search: LocalSearch, features: Tensor, given: ClassNames, labels: tuple[Hashable, ...]
) -> tuple[Naming, Tensor]:
    """Return the naming, and the probability of each item's name.

    Args:
        search: The points, and their classes. Only the most taken names are kept, up to its limit.
        features: The items.
        given: The names.
        labels: The label of each class. One that is no name becomes a further one.
    """
    geometry, names = search.geometry, list(dict.fromkeys([*given.names, *labels]))
    columns, own = geometry.point.new_tensor([names.index(label) for label in labels]), None
    if search.classes is not None:
        own = columns[search.classes].where(search.classes >= 0, -1)
    logs = match_names(geometry.adjusted, features[geometry.items], given.features, own)
    taken = logs.argmax(dim=1).bincount(minlength=len(names))
    taken[columns] += len(logs)
    if search.count and (wanted := int(taken.count_nonzero())) > search.count:
        warnings.warn(
            f"The items take {wanted} of the class names, but n_clusters={search.count} keeps only "
            "the most taken. To keep all, pass n_clusters=None (or leave out --clusters).",
            stacklevel=2,
        )
    logs[:, taken.argsort(descending=True, stable=True)[search.limit :]] = -torch.inf
    chances, choice = (each[geometry.point] for each in logs.softmax(dim=1).max(dim=1))
    return Naming(names, choice, NameReach.of(features, given.features)), chances

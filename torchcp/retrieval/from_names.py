"""Labels from class names that are embedded as the items are."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchcp.clustering.supervision.names import ClassNames, match_names
from torchcp.graph import knn_graph
from torchcp.linalg.tensors import as_matrix
from torchcp.retrieval.shared_space import directions
from torchcp.retrieval.supervision import Supervision

_NEIGHBORS = 14


def with_names(given: Supervision, class_features: Any, class_names: Any) -> Supervision:
    """Give each item of the named sources its likeliest name. Labels that were given hold.

    Args:
        given: The sources. An item and its partners are named together.
        class_features: ``[classes, dim]`` for every source, or a mapping for some of them.
        class_names: What to call the classes; unless given, their row numbers.
    """
    if given.multilabel:
        raise ValueError("class_features gives an item one class. Leave out the multi-labels.")
    embedded = _read(given, class_features, class_names)
    names = next(iter(embedded.values())).names
    classes = list(dict.fromkeys([*names, *given.classes]))
    if given.classes and len(classes) == len(names) + len(given.classes):
        raise ValueError(
            f"No label, such as {given.classes[0]!r}, is among the names, such as {names[0]!r}. "
            "Give class_names as the labels spell them."
        )
    targets = {}
    for name, x in given.features.items():
        labels = torch.full((len(x),), -1, device=x.device)
        if given.classes:
            columns = labels.new_tensor([classes.index(each) for each in given.classes])
            own = given.targets[name]
            labels = columns[own.argmax(dim=1)].where(own.any(dim=1), -1)
        if name in embedded:
            labels = _likeliest(given, name, embedded, labels)
        targets[name] = one_hot(labels + 1, len(classes) + 1)[:, 1:].to(x)
    return replace(given, targets=targets, classes=classes)


def _read(given: Supervision, class_features: Any, class_names: Any) -> dict[str, ClassNames]:
    if not isinstance(class_features, Mapping):
        class_features = dict.fromkeys(given.features, class_features)
    if not class_features or class_features.keys() - given.features.keys():
        raise ValueError(
            f"class_features names {list(class_features)}, but the sources are "
            f"{list(given.features)}."
        )
    found = {}
    for name, features in class_features.items():
        features, items = as_matrix(features, "class_features"), given.features[name]
        if features.shape[1] != items.shape[1] or len(features) < 2:
            raise ValueError(
                f"class_features has shape {list(features.shape)}, and source {name!r} needs two "
                f"or more names of {items.shape[1]} features. Embed them with that source's model."
            )
        found[name] = ClassNames.read(features, class_names, items)
    if len(counts := {len(each.names) for each in found.values()}) > 1:
        raise ValueError(f"class_features needs as many names for each source, not {counts}.")
    return found


def _likeliest(
    given: Supervision, name: str, embedded: dict[str, ClassNames], labels: Tensor
) -> Tensor:
    """Match the names to an item's direction and those of its partners, side by side."""
    items, names = [directions(given.features[name])], [embedded[name].features]
    for other in filter(embedded.__contains__, given.partners(name)):
        row, col = given.must_links(name, other)
        theirs = directions(given.features[other])
        items.append(theirs.new_zeros(len(labels), theirs.shape[1]).index_add_(0, row, theirs[col]))
        names.append(embedded[other].features)
    joint, names_joint = (torch.cat([*map(directions, each)], dim=1) for each in (items, names))
    graph = knn_graph(joint, _NEIGHBORS, weights="gaussian", center=True)
    # Classes that only labels tell of must be numbered without gaps.
    used = torch.cat([torch.arange(len(names_joint), device=labels.device), labels.clamp(min=0)])
    used, places = used.unique(return_inverse=True)
    known = places[len(names_joint) :].where(labels >= 0, -1) if given.classes else None
    return used[match_names(graph, joint, names_joint, known).argmax(dim=1)]

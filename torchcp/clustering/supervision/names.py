"""Class names as a second source, whose cosines to the items are soft cross-source constraints.

The constants were chosen on DTD, Stanford Cars, BANKING77 and Pascal's captions, each with all of
its classes, a fifth of them, and a long tail.
"""

import warnings
from collections import Counter
from collections.abc import Hashable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchcp.clustering.supervision.evidence import Evidence
from torchcp.clustering.supervision.spreading import balanced
from torchcp.constraints.labels import is_blank
from torchcp.graph import Graph
from torchcp.graph.metrics import place
from torchcp.linalg.tensors import as_matrix, first_true
from torchcp.propagation.seeds import propagate_seeds
from torchcp.runtime.memory import blocks

# Logits per standard deviation of the best name's lead: about 100 × cosine for CLIP, 14 for MiniLM.
_SHARPNESS = 1.5
_ALPHA, _ROUNDS = 0.7, 3
# Beside the name's own logit, the weights of the neighbours' votes and of the name's centre.
_VOTE_WEIGHT, _CENTRE_WEIGHT = 2.0, 10.0
# A centre is drawn to the middle as if so many items stood there, so that a stray few make none.
_PRIOR_ITEMS = 8
# An item seeds only its likeliest names, which keeps Z sparse.
_SEEDS = 8
_NAMES_AT_ONCE = 128
# A name tells as much about its class as this many labelled items.
_NAME_WORTH = 8
# Beside the clusters' own verdict on a new item, which is weak where they are small.
_NEW_ITEM_WEIGHT = 2.0
# In median absolute deviations: one normal value in 150 lies farther below the median.
_UNUSUAL = 3.7


class ClassNames(NamedTuple):
    """The names, and their ``[names, dim]`` features in the items' space."""

    names: list[Hashable]
    features: Tensor

    @classmethod
    def read(cls, class_features: Any, class_names: Any, items: Tensor) -> Self:
        """Check the two arguments of ``fit`` against each other and the ``items``' features."""
        if class_features is None:
            raise ValueError("class_names needs class_features: the names, embedded as X is.")
        features = as_matrix(class_features, "class_features").detach().to(items)
        if features.shape[1] != items.shape[1]:
            raise ValueError(
                f"class_features has {features.shape[1]} columns, and X has {items.shape[1]}. "
                "Embed the names with the items' model: for images, with its text tower."
            )
        if (row := first_true(~features.any(dim=1))) is not None:
            raise ValueError(f"Row {row} of class_features is all zeros, which is like no item.")
        names = range(len(features)) if class_names is None else class_names
        return cls(_check_names(names, len(features)), features)

    def respelling(self, evidence: Evidence) -> Evidence:
        """Give each label that is a name, but for its case, spaces or type, that name."""
        if evidence.classes is None:
            return evidence
        spelling, exact = {_plain(name): name for name in self.names}, set(self.names)
        labels = [x if x in exact else spelling.get(_plain(x), x) for x in evidence.names]
        if exact.isdisjoint(labels):
            warnings.warn(
                f"No label is one of the class names: the labels are like {labels[0]!r}, and the "
                f"names like {self.names[0]!r}. So each label is a further class. If they mean "
                "the same classes, give the names as labels.",
                stacklevel=2,
            )
        number = {label: at for at, label in enumerate(dict.fromkeys(labels))}
        # The last entry is that of the unlabelled.
        classes = evidence.classes.new_tensor([*map(number.get, labels), -1])[evidence.classes]
        return Evidence.of_classes(evidence.given, classes, tuple(number))


def _plain(name: Hashable) -> str:
    return " ".join(str(name).replace("_", " ").casefold().split()).removesuffix(".0")


def _check_names(given: Any, count: int) -> list[Hashable]:
    if isinstance(given, str | set):
        raise ValueError("class_names must be a list, with a name for each row of class_features.")
    names = list(given.tolist() if hasattr(given, "tolist") else given)
    if len(names) != count:
        raise ValueError(f"class_features has {count} rows, but class_names has {len(names)}.")
    for row, name in enumerate(names):
        if is_blank(name.strip() if isinstance(name, str) else name):
            raise ValueError(f"class_names[{row}] is {name!r}, which means no class. Name it.")
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise ValueError(f"class_names has {repeated[0]!r} more than once. Keep one.")
    return names


class NameReach(NamedTuple):
    """What judges new items: the names, the cosine under which none fits, the logits' scale."""

    features: Tensor
    floor: Tensor
    scale: Tensor

    @classmethod
    def of(cls, features: Tensor, names: Tensor) -> Self:
        """Set the floor unusually low for a best name, and nearer to a wrong name than to that."""
        cosines = _cosines(features[:: len(features) // 4096 + 1], names)
        best = cosines.amax(dim=1)
        usual = best.median()
        unusual = usual - _UNUSUAL * (best - usual).abs().median()
        return cls(names, unusual.minimum((usual + cosines.mean()) / 2), _scale(cosines))

    def logits(self, features: Tensor, names: Tensor) -> Tensor:
        """Return evidence for these rows of the names. One past them scores as a runner-up does."""
        cosines = _cosines(features, self.features)
        runner_up = cosines.topk(min(2, len(self.features))).values[:, -1:]
        leads = pad(cosines - runner_up, (0, 1))[:, names.clamp(max=len(self.features))]
        return _NEW_ITEM_WEIGHT * self.scale * leads

    def excludes(self, features: Tensor) -> Tensor:
        parts = blocks(len(features), len(self.features), features.device)
        best = [_cosines(features[rows], self.features).amax(dim=1) for rows in parts]
        return torch.cat(best) < self.floor


def match_names(
    graph: Graph, features: Tensor, names: Tensor, labels: Tensor | None = None
) -> Tensor:
    """Return ``[items, classes]`` log-probabilities, from names, neighbours and centres.

    Args:
        graph: The items' affinities.
        features: The items, ``[items, dim]``.
        names: ``[names, dim]`` in the same space.
        labels: Each item's row of ``names``, or -1. Higher numbers, without gaps, are classes that
            only labels tell of, and get further columns.
    """
    points = place(place(features, "cosine", center=False)[0], "cosine", center=True)[0]
    logits = _cosines(features, names)
    if labels is not None:
        logits = _with_examples(logits, points, labels)
    logits = balanced(logits.mul_(_scale(logits)))  # Some wordings are near every item.
    # Tables change in place, since at 100,000 items and 1,000 names each takes 400 MB.
    beliefs = _held(logits.clone(), labels)
    for _ in range(_ROUNDS):
        votes = _propagated(graph, beliefs)
        centres = votes.T @ points / (votes.sum(dim=0)[:, None] + _PRIOR_ITEMS)
        beliefs = votes.add_(1e-4).log_().mul_(_VOTE_WEIGHT).add_(logits)
        beliefs.addmm_(points, centres.T, alpha=_CENTRE_WEIGHT)
        beliefs = _held(beliefs.sub_(centres.square().sum(dim=1), alpha=_CENTRE_WEIGHT / 2), labels)
    del logits
    return beliefs.log_softmax(dim=1)


def _propagated(graph: Graph, logits: Tensor) -> Tensor:
    """Replace the logits by the shares of each name in PZ, where Z holds their probabilities."""
    best, names = logits.topk(min(_SEEDS, logits.shape[1]))
    votes = logits.zero_().scatter_(1, names, best.softmax(dim=1))
    for some in votes.split(_NAMES_AT_ONCE, dim=1):
        some.copy_(propagate_seeds(graph, some, _ALPHA, tol=0.01))
    return votes.clamp_(min=0).div_(votes.sum(dim=1, keepdim=True))


def _cosines(features: Tensor, names: Tensor) -> Tensor:
    items, names = (place(x.to(names), "cosine", center=False)[0] for x in (features, names))
    return items @ names.T


def _scale(cosines: Tensor) -> Tensor:
    """Return the factor from cosines to logits, which differs tenfold between encoders."""
    best = cosines.topk(min(2, cosines.shape[1])).values
    return _SHARPNESS / (best[:, 0] - best[:, -1]).std(correction=0).clamp(min=1e-3)


def _with_examples(cosines: Tensor, points: Tensor, labels: Tensor) -> Tensor:
    """Blend each name's cosines with the likeness to its labelled items, put on the same scale."""
    known, named = labels >= 0, cosines.shape[1]
    counts = labels[known].bincount(minlength=named).to(points)
    sums = points.new_zeros(len(counts), points.shape[1])
    likeness = points @ normalize(sums.index_add_(0, labels[known], points[known])).T
    likeness *= cosines.std(dim=0).mean() / likeness.std(dim=0).clamp(min=1e-6)
    likeness += cosines.mean()
    trust = counts[:named] / (counts[:named] + _NAME_WORTH)
    likeness[:, :named] = cosines.lerp_(likeness[:, :named], trust)
    return likeness


def _held(logits: Tensor, labels: Tensor | None) -> Tensor:
    """Leave a labelled item no class but its own."""
    if labels is not None:
        (rows,) = (labels >= 0).nonzero(as_tuple=True)
        logits[rows] = -30.0
        logits[rows, labels[rows]] = 0.0
    return logits

"""Finding wrong labels: each is predicted from the others, by propagation over the items' graph."""

import math
from collections.abc import Hashable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.clustering.fitted import to_host
from torchcp.clustering.graph.geometry import NEIGHBORS, Geometry
from torchcp.clustering.graph.inputs import choose_metric
from torchcp.clustering.graph.whitening import measured, within_metric
from torchcp.clustering.partition import all_distances, group_means, group_sums
from torchcp.constraints.labels import UNLABELLED, encode_labels
from torchcp.graph import Graph
from torchcp.graph.knn import GraphSettings
from torchcp.graph.metrics import Metric
from torchcp.graph.neighbors import SearchMethod
from torchcp.linalg.tensors import as_matrix, full_precision
from torchcp.propagation.seeds import propagate_seeds
from torchcp.runtime.devices import Device, choose_device
from torchcp.runtime.memory import blocks
from torchcp.runtime.randomness import make_generator

_FOLDS, _CLASSES_AT_ONCE = 5, 128
# α with hardly any labels, and with one for every point.
_ALPHAS, _ALPHAS_ON_CURVES = (0.85, 0.55), (0.99, 0.9)
# PY is about 1 within a class. No lack of it counts for more than the logarithm of this.
_FLOOR = 0.1
# Beside log PY, the weights of the squared distance to a class's centre and of ridge regression.
_CENTRE_WEIGHT, _RIDGE_WEIGHT = 5.0, 5.0
# Without them, that of log PY.
_ALONE_WEIGHT = 2.0
# Most labels are right, so another class must lead by so much for even odds.
_LEAD, _TEMPERATURE = 4.0, 1.5


class LabelIssues(NamedTuple):
    """What :func:`label_issues` says of each item."""

    scores: np.ndarray
    suggested: np.ndarray


@torch.no_grad()
@full_precision
def label_issues(
    features: Any,
    labels: Any,
    *,
    metric: Metric | Literal["auto"] = "auto",
    search: SearchMethod = "auto",
    device: Device = None,
) -> LabelIssues:
    """Score how doubtful each label is, from a few labels a class up to one for every item.

    The labels are split into five folds, and each fold is predicted from the other four: by PY over
    the graph of all items, by the centres of the classes that PY finds, and by ridge regression.
    Unlabelled items carry the labels, so pass them too. Copies are held out together. The only
    label of a class is doubted only if its item is typical of another class.

    Args:
        features: ``[items, dim]``, or a :class:`Graph`, over which PY then judges alone.
        labels: A number or string per item, with -1, ``None`` or NaN for unlabelled.
        metric: As for :class:`ConstrainedSpectralClustering`.
        search: Likewise.
        device: Likewise.

    Returns:
        Two NumPy arrays. ``scores`` lie in [0, 1], above one half where a label is more likely
        wrong than right, and are NaN for unlabelled items. ``suggested`` has the label that the
        others give each labelled item, and -1 among numbers or ``None`` for the rest.

    Example:
        >>> x = [[step / 10 + 5 * (step > 9)] for step in range(20)]
        >>> labels = ["cat"] * 4 + ["dog"] + [None] * 10 + ["dog"] * 5
        >>> scores, suggested = label_issues(x, labels)
        >>> [(row, suggested[row]) for row in range(20) if scores[row] > 0.5]
        [(4, 'cat')]
    """
    (classes,), names = encode_labels(labels)
    geometry = _geometry(features, classes, metric, search, device)
    classes = classes.to(geometry.point.device)
    scores, suggested = np.full(len(classes), np.nan), np.full(len(classes), UNLABELLED)
    if names:
        known = to_host(classes >= 0)
        scores[known], suggested[known] = map(to_host, cross_validated(geometry, classes))
    return LabelIssues(scores, _as_labels(suggested, names))


def cross_validated(geometry: Geometry, classes: Tensor) -> tuple[Tensor, Tensor]:
    """Return the score and the likeliest class of each item that has one of the ``classes``."""
    point, given = geometry.point[classes >= 0], classes[classes >= 0]
    # Each point takes its turn within its class, so that every fold leaves that class some labels.
    turn = given.argsort(stable=True).argsort()
    turn = turn.new_zeros(len(geometry)).scatter_reduce_(0, point, turn, "amax")[point]
    fold, count = turn.unique(return_inverse=True)[1] % _FOLDS, int(given.max()) + 1
    own, best = geometry.points.new_full((2, len(given)), -math.inf)
    rival = given.clone()
    for held_out in (fold == each for each in range(_FOLDS)):
        if held_out.all() or not held_out.any():
            continue
        (rows,), seeds = held_out.nonzero(as_tuple=True), (point[~held_out], given[~held_out])
        for part, logits in _logits(geometry, *seeds, count, point[rows]):
            at = rows[part]
            own[at] = logits.gather(1, given[at, None])[:, 0]
            best[at], rival[at] = logits.scatter_(1, given[at, None], -math.inf).max(dim=1)
    # A class without another label stands in as strong as the typical class is at its own items.
    usual = own.where(own.isfinite(), math.nan).nanmedian().nan_to_num(math.inf)
    lead = best - own.where(own.isfinite(), usual)
    return ((lead - _LEAD) / _TEMPERATURE).sigmoid(), rival.where(lead > 0, given)


def _logits(
    geometry: Geometry, seeds: Tensor, classes: Tensor, count: int, queries: Tensor
) -> Iterator[tuple[slice, Tensor]]:
    """Yield, block by block, the logits that the ``classes`` of some points give to others."""
    spread, points = _spread(geometry, seeds, classes, count), geometry.points
    unseen = classes.bincount(minlength=count) == 0
    has_centres = geometry.space is not None and not geometry.is_thin
    if has_centres:
        whitened, centres = _centres(geometry, spread, seeds, classes)
        gram = points[seeds].T @ points[seeds]
        gram.diagonal().add_(1)
        ridge = torch.linalg.solve(gram, group_sums(points[seeds], classes, count).T)
    for part in blocks(len(queries), 4 * count, queries.device):
        rows = queries[part]
        logits = spread[rows].add_(_FLOOR).log_()
        if has_centres:
            logits.sub_(all_distances(whitened[rows], centres), alpha=_CENTRE_WEIGHT)
            logits.addmm_(points[rows], ridge, alpha=_RIDGE_WEIGHT)
        else:
            logits *= _ALONE_WEIGHT
        yield part, logits.masked_fill_(unseen, -math.inf)


def _spread(geometry: Geometry, seeds: Tensor, classes: Tensor, count: int) -> Tensor:
    """Return ``[points, count]``: PY, with the same mass in every class. Few labels go far."""
    far, near = _ALPHAS_ON_CURVES if geometry.is_thin else _ALPHAS
    alpha = far + (near - far) * min(len(seeds) / len(geometry), 1)
    spread = geometry.points.new_zeros(len(geometry), count)
    spread[seeds, classes] = 1
    for some in spread.split(_CLASSES_AT_ONCE, dim=1):
        some.copy_(propagate_seeds(geometry.graph, some, alpha, tol=(1 - alpha) / 15))
    spread.clamp_(min=0)
    return spread.mul_(len(geometry) / count / spread.sum(dim=0).clamp(min=1e-12))


def _centres(
    geometry: Geometry, spread: Tensor, seeds: Tensor, classes: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the points under the metric of the classes that PY finds, and their centres."""
    strength, labels = spread.max(dim=1)
    labels[seeds], reached = classes, strength > 0
    metric = within_metric(geometry.points[reached], labels[reached])
    points = measured(geometry.points, metric, on_sphere=geometry.on_sphere)
    centres, _ = group_means(points[reached], labels[reached], spread.shape[1])
    return points, normalize(centres) if geometry.on_sphere else centres


def _geometry(
    features: Any, classes: Tensor, metric: Any, search: SearchMethod, device: Device
) -> Geometry:
    is_graph = isinstance(features, Graph)
    items = features.entries if is_graph else as_matrix(features, "features")
    if classes.shape != items.shape[:1]:
        raise ValueError(
            f"labels must hold one label for each of the {items.shape[0]} items, with -1 for "
            f"unlabelled, but has shape {list(classes.shape)}."
        )
    if isinstance(items, Tensor):
        items = items.detach().to(choose_device(device, items))
        metric = GraphSettings(NEIGHBORS, choose_metric(metric, items), search=search).metric
        return Geometry.of_features(items, NEIGHBORS, metric, search, make_generator(0))
    if (metric, search) != ("auto", "auto"):
        raise ValueError("metric and search do not apply to a Graph.")
    graph = Graph(items.detach().to(choose_device(device, items.values), torch.float32))
    point = torch.arange(len(graph), device=graph.device)
    no_features = graph.entries.values.new_zeros(len(graph), 0)
    return Geometry(point, no_features, graph, graph, on_sphere=False, is_thin=False)


def _as_labels(classes: np.ndarray, names: list[Hashable]) -> np.ndarray:
    if all(isinstance(name, int | float) for name in names):
        return np.array([*names, UNLABELLED])[classes]
    return np.fromiter([*names, None], dtype=object)[classes]

"""Finding unlabelled items that belong to none of the labelled classes.

If labels are missing at random, propagation brings an unlabelled item as much of its likeliest
class as it brings a labelled item whose own label is hidden. A rank test tells when it brings
less. The items that get the least then make one further class, "other".
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchcp.retrieval.fitted_metric import FittedMetric, metrics_for
from torchcp.retrieval.shared_space import FEWEST_QUERIES
from torchcp.retrieval.spreading import Neighbors
from torchcp.retrieval.supervision import Supervision
from torchcp.retrieval.tuning import FOLDS, deal_classes, sample_rows

_GRAPH = {"weighting": "medium", "alpha": 0.9}
_NEIGHBORS = 16
_SURE = 2.5  # In standard errors.
_LEAST_SHARE = 0.1


def with_other_class(given: Supervision, generator: torch.Generator) -> Supervision | None:
    """Add a last column for the items of no labelled class, if there surely are any."""
    marks: dict[str, Tensor] = {}
    for name, targets in given.targets.items():
        known = targets.any(dim=1)
        if name in marks or torch.minimum(known.sum(), (~known).sum()) < FEWEST_QUERIES:
            continue
        partners = given.partners(name)
        views = [given.features[name], *(given.features[b][at] for b, at in partners.items())]
        other = marks[name] = _others(views, targets, generator)
        for b in partners.keys() - marks.keys():
            row, col = given.must_links(name, b)
            marks[b] = other.new_zeros(len(given.features[b])).index_put_((col,), other[row], True)
    if not any(each.any() for each in marks.values()):
        return None
    widened = {}
    for name, targets in given.targets.items():
        other = ~targets.any(dim=1) & marks.get(name, False)
        widened[name] = torch.cat([targets, other[:, None].to(targets)], dim=1)
    return replace(given, targets=widened)


def _others(views: Sequence[Tensor], targets: Tensor, generator: torch.Generator) -> Tensor:
    """Mark the unlabelled items that get the least, as many as a sample shows to be others."""
    known = targets.any(dim=1)
    rows = sample_rows(known, generator)
    support, classes, fold = _support([x[rows] for x in views], targets[rows])
    if not (share := _share_of_others(support, classes, fold, known[rows])):
        return torch.zeros_like(known)
    support = support[rows.argsort()] if len(rows) == len(known) else _support(views, targets)[0]
    places = support.mean(dim=1).masked_fill(known, torch.inf).argsort().argsort()
    return places < share * (~known).sum()


def _support(views: Sequence[Tensor], targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the log of the most that one class brings, that class, and each item's fold.

    The first two are ``[items, folds]``, with the labels of each fold hidden in turn.
    """
    sizes = targets.sum(dim=0)
    # With no more folds than a class has labels, hiding one costs every class alike.
    count = int(sizes[sizes > 0].median().clamp(2, FOLDS))
    fold, seeds = deal_classes(targets, count)
    total = targets.new_zeros(())
    for x in views:
        k = min(_NEIGHBORS, len(x) - 1)
        neighbors = Neighbors.search(FittedMetric.fit(x, metrics_for(x)[0]).points(x), k)
        spread = neighbors.out_of_sample(seeds, _GRAPH | {"k": k}).unflatten(1, (count, -1))
        total = total + spread[..., :-1].clamp(min=1e-9).log()
    return *total.max(dim=2), fold


def _share_of_others(support: Tensor, classes: Tensor, fold: Tensor, known: Tensor) -> float:
    """Return the share of the unlabelled items that are others, or 0 if it is in doubt.

    A labelled item is ranked among the unlabelled that lean to the same class, so that a class
    which merely has fewer labels for its size does not look foreign.
    """
    own = fold[known]
    hidden, theirs = support[known, own], support[~known][:, own]
    alike = classes[~known][:, own] == classes[known, own]
    lead = (hidden - theirs).sign() * alike
    leads = lead.sum(dim=1) / (alike.sum(dim=1) + 0.5)
    error = ((1 / len(hidden) + 1 / len(theirs)) / 3) ** 0.5  # That of the Mann-Whitney test.
    # Half of the items of labelled classes lie above the median, and next to none of the others.
    share = 1 - 2 * ((theirs >= hidden).float().mean(dim=1) >= 0.5).float().mean()
    return (share * ((leads.mean() > _SURE * error) & (share > _LEAST_SHARE))).item()

"""What the loss shows of its work: pseudo-labels, and how well it finds held-out constraints."""

import torch
from torch import Tensor

from torchcp.constraints.hiding import hide
from torchcp.losses.bank.classes import certainty, one_hot, spread
from torchcp.losses.bank.known import Known
from torchcp.losses.bank.links import cell_scores
from torchcp.losses.bank.propagator import Propagator
from torchcp.losses.bank.targets import Targets
from torchcp.runtime.memory import require_memory
from torchcp.runtime.randomness import make_generator

_FOLDS = 4
_AT_ONCE = 1024


def pseudo_labels(propagator: Propagator) -> list[Tensor]:
    """Return each source's ``[items, columns]`` probabilities."""
    known = propagator.known[0]
    if known.codes is None and not propagator.clustering:
        raise ValueError(
            "Pseudo-labels need one label an item, or else pairs and a head whose columns are the "
            "clusters: train with logits."
        )
    count = max(propagator.bank.n_columns, 0 if propagator.clustering else known.n_columns)
    require_memory(
        8 * max(known.z.shape) * count,
        known.columns.device,
        what=f"Pseudo-labels with a column for each of {count:,} class numbers",
        remedy="Number the classes from 0.",
    )
    return [_pseudo_labels(propagator, side, count) for side in range(len(propagator.sides))]


def _pseudo_labels(propagator: Propagator, side: int, count: int) -> Tensor:
    known, every = propagator.known[side], propagator.targets
    rows = torch.arange(known.z.shape[0], device=known.columns.device)
    columns = rows.new_ones(count).cumsum(0) - 1 if propagator.clustering else known.columns
    found = rows.new_full((len(rows), count), 1 / count, dtype=torch.float32)
    for part in rows.split(_AT_ONCE) if every and every[side].means is not None else ():
        chances, reach = every[side].at(part, propagator.places(side, part))
        even = found[part] * (1 - reach[:, None])
        found[part] = even.index_add_(1, columns, chances * reach[:, None])
    if known.codes is not None and not propagator.clustering:
        labelled = known.codes >= 0
        found[labelled] = one_hot(columns[known.codes[labelled]], count)
    return found


def metrics(propagator: Propagator) -> dict[str, float]:
    """Return coverage and agreement, as means over the sources."""
    every, figures = propagator.targets, []
    for own, other, known in zip(every, every[::-1], propagator.known, strict=False):
        weights = own.reach if own.means is None else own.reach * certainty(own.values)
        coverage = (propagator.snapshot.scale * weights >= 0.5).float().mean()
        if known.codes is None:
            agreement = _link_agreement(own, other, known)
        else:
            agreement = _label_agreement(own, known.codes, len(known.classes))
        figures.append(torch.stack([coverage, agreement]))
    means = torch.stack(figures).nanmean(dim=0).tolist() if figures else [0.0, 0.0]
    return dict(zip(("coverage", "agreement"), means, strict=True))


def _label_agreement(targets: Targets, codes: Tensor, n_classes: int) -> Tensor:
    """Return the share of the labels that the others lead to, each fold left out in turn.

    A class's only label is never left out. NaN if all are such.
    """
    codes = codes[targets.source.rows]
    seeds = one_hot(codes, n_classes)
    rank, size = (seeds.cumsum(dim=0) * seeds).sum(dim=1), seeds @ seeds.sum(dim=0)
    folds, hits = (rank % _FOLDS).where(size > 1, -1), []
    for fold in range(_FOLDS):
        held = folds == fold
        shown = seeds * ~held[:, None]
        chances, reach = spread(targets.source.adjusted, shown, targets.alpha)
        hits.append(((chances.argmax(dim=1) == codes) & (reach > 0))[held])
    return torch.cat(hits).float().mean()


def _link_agreement(own: Targets, other: Targets, known: Known) -> Tensor:
    """Return how often F has the sign of a link that was left out, as a mean over both kinds."""
    generator, links, right = make_generator(0), [], []
    for _ in range(_FOLDS):
        shown, held = hide(known.z, 1 / _FOLDS, generator)
        held = held.where((own.slots[held.row] >= 0) & (other.slots[held.col] >= 0))
        scores, cells = cell_scores(own.source, other.source, shown, own.alpha)
        found = scores[own.slots[held.row], cells.col[other.slots[held.col]]]
        links.append(held.values > 0)
        right.append((found > 0) == links[-1])
    must, hits = torch.cat(links), torch.cat(right).float()
    return torch.stack([hits[must].mean(), hits[~must].mean()]).nanmean()

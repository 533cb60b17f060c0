"""Folds, samples and the search through settings, for labels and for pairs alike."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchcp.retrieval.spreading import as_seeds
from torchcp.runtime.randomness import shuffled

FOLDS = 5

# Settings are chosen on at most this many items of a source.
TUNING_ITEMS = 3000


def sample_rows(wanted: Tensor, generator: torch.Generator) -> Tensor:
    """Return the rows to tune on: the ``wanted`` ones first, and others to fill the graph."""
    order = shuffled(len(wanted), generator, wanted.device)
    first, others = order[wanted[order]], order[~wanted[order]]
    first = first[: TUNING_ITEMS - min(len(others), TUNING_ITEMS // 3)]
    return torch.cat([first, others])[:TUNING_ITEMS]


def deal_classes(targets: Tensor, count: int = FOLDS) -> tuple[Tensor, Tensor]:
    """Return each item's fold, and the seeds that hide the labels of each fold in turn."""
    known = targets.any(dim=1)
    # Dealing the items out in the order of their classes spreads each class over the folds.
    order = (targets.argmax(dim=1) + targets.shape[1] * ~known).argsort(stable=True)
    fold = order.argsort() % count
    shown = (fold[:, None] != torch.arange(count, device=targets.device)) & known[:, None]
    return fold, as_seeds(targets[:, None].expand(-1, count, -1), shown)


def descend(
    options: Mapping[Any, Sequence[Any]],
    loss: Callable[[dict[Any, Any]], Tensor],
    margin: float,
) -> dict[Any, Any]:
    """Improve one setting at a time, twice over, starting from the first value of each.

    A value must win by ``margin``, so that little evidence leaves the defaults in place.
    """
    best = {name: values[0] for name, values in options.items()}
    lowest, tried = float(loss(best)), [best]
    for name in [*options, *options]:
        trials = [trial for value in options[name] if (trial := best | {name: value}) not in tried]
        tried += trials
        # One copy a round, so that the host does not wait for each trial.
        losses = torch.stack([loss(trial) for trial in trials]).tolist() if trials else []
        if losses and min(losses) < lowest - margin:
            lowest = min(losses)
            best = trials[losses.index(lowest)]
    return best

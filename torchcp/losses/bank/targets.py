"""What the last refresh says of one source's items."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.linalg.topk import top_columns
from torchcp.losses.bank.classes import certainty, spread
from torchcp.losses.bank.clusters import blended
from torchcp.losses.bank.known import Known
from torchcp.losses.bank.links import Source, linked_centres

# An item outside the graph takes a weighted mean of the targets of its nearest members.
_STAND_INS, _TEMPERATURE = 3, 0.1
_LEAST_ALPHA, _MOST_ALPHA = 0.8, 0.99
# Of a larger graph, a quarter stands for the whole at every step.
_SAMPLE = 1024


@dataclass(frozen=True, eq=False)
class Targets:
    """Each member's probabilities of the classes or clusters, or without those, its centre.

    Pickles of release 0.3.0 name this class, and :mod:`storage` reads the rows that they put in it.

    Attributes:
        source: The members.
        slots: ``[items]``: each item's place among the members, or −1.
        values: ``[members, classes]`` probabilities, or ``[members, width]`` centres.
        reach: ``[members]``: how much of the constraints has arrived.
        means: With classes, each one's mean vector.
        alpha: How far the constraints were spread.
    """

    source: Source
    slots: Tensor
    values: Tensor
    reach: Tensor
    means: Tensor | None
    alpha: float

    @classmethod
    def of_links(cls, own: Source, other: Source, known: Known, alpha: float | None) -> Self:
        alpha = alpha or (
            _alpha_for(known.has_label(own.rows)) if known.z.by_label else _LEAST_ALPHA
        )
        centres, trust = linked_centres(own, other, known.z, alpha)
        return cls(own, _slots(own, known), centres, trust, None, alpha)

    @classmethod
    def of_classes(
        cls,
        own: Source,
        known: Known,
        seeds: Tensor,
        alpha: float | None,
        prior: Tensor | None = None,
    ) -> Self:
        """Spread Y. Labels stay as they are. Clusters are mixed with the estimator's ``prior``."""
        alpha = alpha or _alpha_for(seeds.sum(dim=1))
        chances, reach = spread(own.adjusted, seeds, alpha, clusters=prior is not None)
        if prior is None:
            given = seeds.any(dim=1)
            chances, reach = chances.where(~given[:, None], seeds), reach.where(~given, 1)
        else:
            chances, reach = blended(chances, reach, seeds, prior)
        weights = reach * certainty(chances) * own.points.any(dim=1)
        means = normalize(chances * weights[:, None], p=1, dim=0).T @ own.points
        return cls(own, _slots(own, known), chances, reach, means, alpha)

    def at(self, rows: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ``values`` and ``reach`` of any items, which lie at ``places``."""
        slots = self.slots[rows]
        values, reach = self.values[slots], self.reach[slots]
        if len(self.values) == len(self.slots):
            return values, reach
        chosen, members, half_squares = self._stand_ins
        closeness = torch.addmm(half_squares, places.float(), members, beta=-1)
        best = top_columns(closeness, min(_STAND_INS, len(chosen)))
        nearest = chosen[best]
        shares = (closeness.gather(1, best) / _TEMPERATURE).softmax(dim=1)
        borrowed = (shares[:, None] @ self.values[nearest])[:, 0]
        reached = (shares * self.reach[nearest]).sum(dim=1) * places.any(dim=1)
        return values.where(slots[:, None] >= 0, borrowed), reach.where(slots >= 0, reached)

    @cached_property
    def _stand_ins(self) -> tuple[Tensor, Tensor, Tensor]:
        chosen = _thinned(self.slots[self.source.rows])
        places = self.source.places[chosen]
        return chosen, places.T, places.square().sum(dim=1) / 2

    @cached_property
    def sample(self) -> tuple[Tensor, Tensor]:
        """The rows and vectors that a softmax runs over: a sample of the members that came."""
        seen = _thinned(self.source.points.any(dim=1).nonzero()[:, 0])
        return self.source.rows[seen], self.source.points[seen]


def _thinned(slots: Tensor) -> Tensor:
    count = min(len(slots), max(len(slots) // 4, _SAMPLE))
    return slots[torch.arange(count, device=slots.device) * len(slots) // max(count, 1)]


def _alpha_for(labelled: Tensor) -> float:
    """Let a walk be as long as there are items to a label."""
    return min(max(1 - float(labelled.float().mean()), _LEAST_ALPHA), _MOST_ALPHA)


def _slots(source: Source, known: Known) -> Tensor:
    places = torch.arange(len(source.rows), device=source.rows.device)
    return places.new_full(known.z.shape[:1], -1).index_put_((source.rows,), places)

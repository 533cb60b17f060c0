"""Sampling links, and dealing them into folds."""

from dataclasses import dataclass
from itertools import accumulate
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.linalg.components import connected_components
from torchcp.retrieval.shared_space import Trial, directions
from torchcp.retrieval.supervision import Links
from torchcp.retrieval.tuning import FOLDS
from torchcp.runtime.randomness import shuffled

# Once this many links have been held out, further folds cost more than they tell.
_ENOUGH = 400


@dataclass(frozen=True, eq=False)
class Subset:
    """Some rows of every source, and the links among them by their positions in ``rows``."""

    rows: dict[str, Tensor]
    links: Links

    @classmethod
    def of(cls, links: Links, rows: dict[str, Tensor]) -> Self:
        inside = {
            (a, b): z.take_rows(rows[a]).T.take_rows(rows[b]).T for (a, b), z in links.items()
        }
        return cls(rows, inside)

    @classmethod
    def linked(cls, links: Links, generator: torch.Generator) -> Self:
        """Take the items that have a link, in random order."""
        ends: dict[str, list[Tensor]] = {}
        for (a, b), z in links.items():
            ends.setdefault(a, []).append(z.row)
            ends.setdefault(b, []).append(z.col)
        rows = {name: torch.cat(each).unique() for name, each in ends.items()}
        return cls.of(links, {n: x[shuffled(len(x), generator, x.device)] for n, x in rows.items()})

    def mask(self, name: str, size: int) -> Tensor:
        rows = self.rows[name]
        return rows.new_zeros(size, dtype=torch.bool).index_fill_(0, rows, True)


@dataclass(frozen=True, eq=False)
class PairFold:
    """Links to fit on, also as the subset that they touch, and must-links to find."""

    links: Links
    shown: Subset
    hidden: Links

    @property
    def count(self) -> int:
        return max(len(z.values) for z in self.hidden.values())

    def loss(self, coordinates: dict[str, Tensor]) -> Tensor:
        """Return the mean root of the share of hidden items that outrank an item's partner.

        The plain share would reward only the right topic, and its logarithm mostly the exact item.
        """
        shares = []
        for (a, b), z in self.hidden.items():
            rows, cols = z.row[:1000], z.col[:1000]
            scores = normalize(coordinates[a][rows]) @ normalize(coordinates[b][cols]).T
            # An image's further captions are no rivals of the first.
            rivals = (rows[:, None] != rows) & (cols[:, None] != cols)
            for each in (scores, scores.T):
                ahead = (each >= each.diag()[:, None] - 1e-6) & rivals
                shares.append((1 + ahead.sum(dim=1)) / len(rows))
        return torch.cat(shares).pow(0.5).mean()

    def trials(self, features: dict[str, Tensor], coordinates: dict[str, Tensor]) -> list[Trial]:
        """Let the hidden items of one source look for their partners among those of the other."""
        trials = []
        for (a, b), z in self.hidden.items():
            rows, cols = z.row[:1000], z.col[:1000]
            cosines, fitted = (
                directions(x[a][rows]) @ directions(x[b][cols]).T for x in (features, coordinates)
            )
            trials.append(Trial(cosines, fitted, rows, rows))
        return trials


def thinned(links: Links, limit: int, generator: torch.Generator) -> Links:
    """Keep about ``limit`` links between any two sources, must-links before cannot-links."""
    kept = {}
    for (pair, z), turn in zip(links.items(), _turns(links, generator), strict=True):
        place = (turn + (z.values < 0) * (turn.max() + 1)).argsort(stable=True).argsort()
        cannot = place - (z.values > 0).sum()
        kept[pair] = z.where((place < limit) | ((cannot >= 0) & (cannot < limit // 4)))
    return kept


def deal_links(links: Links, generator: torch.Generator) -> list[PairFold]:
    """Return folds that each hide a fifth of the must-links; none if there are too few."""
    turns, folds = _turns(links, generator), list[PairFold]()
    for fold in range(FOLDS):
        shown, hidden = {}, {}
        for (pair, z), turn in zip(links.items(), turns, strict=True):
            hide = (turn % FOLDS == fold) & (z.values > 0)
            shown[pair], hidden[pair] = z.where(~hide), z.where(hide)
        usable = all(len(z.values) for z in shown.values())
        if usable and any(len(z.values) > 1 for z in hidden.values()):
            hidden = {pair: z for pair, z in hidden.items() if len(z.values)}
            folds.append(PairFold(shown, Subset.linked(shown, generator), hidden))
        if sum(each.count for each in folds) >= _ENOUGH:
            break
    return folds


def _turns(links: Links, generator: torch.Generator) -> list[Tensor]:
    """Number the links at random, giving one number to all that must-links chain together.

    Then an image and all its captions stay on one side of a fold.
    """
    sizes = {name: n for pair, z in links.items() for name, n in zip(pair, z.shape, strict=True)}
    start = dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False))
    first = torch.cat([z.row + start[a] for (a, _), z in links.items()])
    second = torch.cat([z.col + start[b] for (_, b), z in links.items()])
    must = torch.cat([z.values > 0 for z in links.values()])
    chain = connected_components(first[must], second[must], sum(sizes.values()))[first]
    _, group, counts = chain.unique(return_inverse=True, return_counts=True)
    if counts.max() > len(group) / FOLDS:  # Chains as long as a fold cannot be dealt out evenly.
        group = counts = torch.arange(len(group), device=group.device)
    turns = shuffled(len(counts), generator, group.device)[group]
    return list(turns.split([len(z.values) for z in links.values()]))

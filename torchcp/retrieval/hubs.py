"""Lowering hubs: gallery items that are near every query, and so crowd out better matches.

This is nearest-neighbour normalisation (Chowdhury et al., 2024), and involves no propagation. An
item's score falls by a part of its best scores against a bank of other queries.
"""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import permutations, product
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.linalg.tensors import full_precision
from torchcp.retrieval.average_precision import block_precisions
from torchcp.retrieval.shared_space import (
    Matches,
    SharedSpace,
    directions,
    evenly,
    known_matches,
    sure_gain,
)
from torchcp.retrieval.supervision import Supervision
from torchcp.runtime.memory import blocks
from torchcp.runtime.storage import under_prefix, with_prefix

# Between what suits a caption's own image (0.5) and a class's name (0.75), on COCO, DTD and Cars.
_STRENGTH = 0.6
_BEST = 4
BANK = 4096
_FITTED_CONSTANT = 0.4


class Bank(NamedTuple):
    """Typical queries, and the mean of the gallery's best scores against them."""

    queries: Tensor
    usual: Tensor

    @classmethod
    def of(cls, queries: Tensor, gallery: Tensor) -> Self:
        """Sample embedded queries, whose inner products with the ``gallery`` are its scores."""
        queries, gallery = (x[evenly(len(x), x.device, BANK)] for x in (queries, gallery))
        return cls(queries, _best_scores(gallery, queries).mean())

    @full_precision
    def penalty(self, items: Tensor) -> Tensor:
        """Return what each item's scores fall by, which is 0 for the usual item."""
        return _STRENGTH * (_best_scores(items, self.queries) - self.usual)


def _best_scores(items: Tensor, queries: Tensor) -> Tensor:
    parts = blocks(len(items), len(queries), items.device)
    best = [(items[rows] @ queries.T).topk(min(_BEST, len(queries))).values for rows in parts]
    return torch.cat(best).mean(dim=1)


@dataclass(frozen=True, eq=False)
class Hubs:
    """The correction between sources in one space, as one more coordinate for each source.

    There a source's own items hold a constant, and the others minus their penalty over that
    constant. So the inner product of a query and an item gains minus the item's penalty.

    Attributes:
        banks: By the source of the queries and that of the gallery, where that way is corrected.
        constant: The root of the cosines' spread. Scores within one source gain its square, which
            is the price of embedding queries and galleries alike.
    """

    sources: list[str]
    banks: dict[tuple[str, str], Bank]
    constant: float

    @classmethod
    def fit(cls, given: Supervision, space: SharedSpace) -> Self | None:
        """Correct each way of searching, unless known partners or classmates fail to gain by it."""
        features = given.features
        banks = {
            (a, b): Bank.of(directions(features[a]), directions(features[b]))
            for a, b in permutations(features, 2)
            if all(map(_gains, known_matches(features, given.links, given.memberships, a, b)))
        }
        return cls(list(features), banks, max(space.spread, 1e-3) ** 0.5) if banks else None

    @classmethod
    def of_fitted(cls, embedded: dict[str, Tensor], share: float) -> Self:
        """Correct every way between the unit vectors that a fit on pairs gives its own items.

        The graph draws the items of a kind together, which the correction partly undoes. So that
        is weaker, by up to a half, the larger the graph's ``share`` of the embedding is.
        """
        strength = max(1 - share, 0.5)
        ways = permutations(embedded, 2)
        banks = {(a, b): Bank.of(strength * embedded[a], embedded[b]) for a, b in ways}
        return cls(list(embedded), banks, _FITTED_CONSTANT)

    def coordinates(self, own: Tensor, names: Collection[str]) -> Tensor:
        """Return ``[items, sources]`` for unit vectors that come from one or more sources."""
        result = own.new_zeros(len(own), len(self.sources))
        for (column, queries), name in product(enumerate(self.sources), names):
            if name == queries:
                result[:, column] += self.constant
            elif (queries, name) in self.banks:
                result[:, column] -= self.banks[queries, name].penalty(own) / self.constant
        return result / len(names)

    def joined(self, fitted: Tensor, names: Collection[str]) -> Tensor:
        """Append the coordinates to fitted vectors, which keep their length."""
        own = normalize(fitted)
        whole = normalize(torch.cat([own, self.coordinates(own, names)], dim=1))
        return whole * fitted.norm(dim=1, keepdim=True)

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Return the tensors and the JSON that :meth:`from_state` takes."""
        tensors: dict[str, Tensor] = {}
        for number, bank in enumerate(self.banks.values()):
            tensors |= with_prefix(f"{number}.", bank._asdict())
        return tensors, {
            "sources": self.sources,
            "ways": list(self.banks),
            "constant": self.constant,
        }

    @classmethod
    def from_state(cls, tensors: dict[str, Tensor], info: dict[str, Any]) -> Self:
        ways = enumerate(info["ways"])
        banks = {(a, b): Bank(**under_prefix(f"{number}.", tensors)) for number, (a, b) in ways}
        return cls(info["sources"], banks, info["constant"])


def _gains(matches: Matches) -> bool:
    """Tell whether the correction raises MAP when each query in turn is left out of the bank."""
    cosines = matches.queries @ matches.gallery.T
    # A new gallery item would not find its own partner in the bank.
    bank = cosines.masked_fill(matches.relevant, -1) if matches.partners else cosines
    best = bank.topk(min(_BEST + 1, len(bank)), dim=0).values
    without = (best.sum(dim=0) - bank.maximum(best[-1])) / _BEST
    after, before = (
        block_precisions(scores, matches.relevant)
        for scores in (cosines - _STRENGTH * without, cosines)
    )
    return sure_gain(after, before, errors=0) > 0

"""A user's items together with their pairs and labels."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from torchcp.data.pairs import Pairs, keep_links, unweighted
from torchcp.encoders.names import Modality
from torchcp.io import read_labels, read_pairs
from torchcp.io.collection.items import Items
from torchcp.io.collection.listing import list_items
from torchcp.runtime.files import PathLike


@dataclass(frozen=True, eq=False, kw_only=True)
class GuidedItems:
    """Items, and the guidance that a model is to have.

    Attributes:
        items: Those that take part, with their labels. A model's rows are these.
        pairs: The user's pairs, in the order written, as rows of ``items``.
    """

    items: Items
    pairs: Pairs = field(default_factory=unweighted)

    def keeping(self, items: Items) -> Self:
        """Replace the items by some of them, told by their ids."""
        places = self.items.places_in(items).numpy()
        kept = replace(self, items=items, pairs=keep_links(self.pairs, places))
        if lost := self._count_guidance() - kept._count_guidance():
            message = f"Items that are left out take {lost:,} of the pairs and labels with them."
            warnings.warn(message, stacklevel=2)
        return kept

    def with_labels(self, labels: Sequence[Any]) -> Self:
        """Replace the labels, given for each of ``items``."""
        return replace(self, items=replace(self.items, labels=list(labels)))

    def _count_guidance(self) -> int:
        weights = np.concatenate([self.pairs.must_link_weight, self.pairs.cannot_link_weight])
        return int((weights > 0).sum()) + sum(label is not None for label in self.items.labels)


def read_guided(
    path: PathLike,
    modality: Modality,
    *,
    pairs: Sequence[PathLike],
    labels: PathLike | None,
    id_column: str | None,
    label_column: str | None,
    text_column: str | None = None,
) -> GuidedItems:
    """List the items and check every table against them, without encoding anything.

    ``label_column`` is a column of the file ``labels`` if there is one, and else of the input.
    """
    items = list_items(
        path,
        modality,
        id_column=id_column,
        text_column=text_column,
        label_column="" if labels else label_column,
        beside=[each for each in (labels, *pairs) if each],
    )
    if labels:
        found = read_labels(labels, items.keys, id_column=id_column, label_column=label_column)
        items = replace(items, labels=found)
    return GuidedItems(items=items, pairs=read_pairs(pairs, items.keys) if pairs else unweighted())

"""One kind of item in a user's collection, as the commands pass it on and the reports show it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from torchcp.encoders.names import Modality
from torchcp.io import Sheet
from torchcp.linalg.forms import Factored


@dataclass(frozen=True, eq=False)
class Items:
    """Ids, and row for row whatever else is known.

    Attributes:
        ids: A name for each item.
        named: Whether the ids are more than row numbers.
        contents: Images' paths, or texts as strings. Empty for items that came as features.
        labels: Classes, with ``None`` for unlabelled. Empty if none were given.
        vectors: ``[items, D]`` features or embeddings. Without columns until there are any.
        sheet: What was read from the file, while these are all of its items.
    """

    ids: list[str]
    named: bool = True
    contents: Sequence[Path | str] = ()
    labels: Sequence[Any] = ()
    vectors: Tensor = field(default_factory=lambda: torch.empty(0, 0))
    sheet: Sheet | None = None

    @classmethod
    def of(cls, ids: list[str] | None, count: int, **known: Any) -> Self:
        """Number the items from 0 if they have no ids."""
        return cls(ids or [str(row) for row in range(count)], ids is not None, **known)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def modality(self) -> Modality | None:
        """The kind of the contents, or ``None`` for items that came as features."""
        if not self.contents:
            return None
        return "text" if isinstance(self.contents[0], str) else "image"

    @property
    def is_labelled(self) -> bool:
        """Whether any item has a class."""
        return any(label is not None for label in self.labels)

    @property
    def keys(self) -> Sheet | list[str] | int:
        """The ``items`` argument of the readers of pairs and labels."""
        return self.sheet or (self.ids if self.named else len(self))

    @property
    def columns(self) -> dict[str, Any]:
        """The columns of a table that gave the ids, texts, labels or features."""
        return self.sheet.columns if self.sheet else {}

    def missing_from(self, part: "Items") -> list[str]:
        """Return the ids of the items that are not in ``part``."""
        kept = set(part.ids)
        return [name for name in self.ids if name not in kept]

    def places_in(self, part: "Items") -> Tensor:
        """Return each item's row in ``part``, or -1 if it is not there."""
        place = {name: row for row, name in enumerate(part.ids)}
        return torch.tensor([place.get(name, -1) for name in self.ids], dtype=torch.long)

    def similarity(self, gallery: "Items") -> Factored:
        """Return the lazy inner products of these vectors with the gallery's."""
        return Factored(self.vectors, gallery.vectors)

    def take(self, rows: list[int]) -> Self:
        """Return the items at ``rows``, under the ids that they had."""
        return replace(
            self,
            sheet=None,
            ids=[self.ids[row] for row in rows],
            contents=self.contents and [self.contents[row] for row in rows],
            labels=self.labels and [self.labels[row] for row in rows],
            vectors=self.vectors[rows] if len(self.vectors) else self.vectors,
        )

    def without_blanks(self) -> Self:
        """Leave out the empty texts."""
        if "" not in self.contents:
            return self
        return self.take([row for row, text in enumerate(self.contents) if text != ""])

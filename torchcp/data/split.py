"""One split of a collection: its sources, labels and ids, row for row."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchcp.runtime.randomness import make_generator, shuffled

Captions = Literal["joined", "separate"]

_SPELLINGS = {
    **dict.fromkeys(["train", "training"], "train"),
    **dict.fromkeys(["val", "valid", "validation", "dev"], "val"),
    **dict.fromkeys(["test", "testing"], "test"),
}


class Split(Dataset[dict[str, Any]]):
    """A map-style data set whose items are dicts of ``index``, ``label`` and each source.

    Args:
        sources: For each source's name, an [n, D] tensor of features, or a list of n raw items
            (image paths or texts), which the default collate function keeps as a list.
        labels: Class numbers, [n], with -1 for an unlabelled item, or [n, classes] booleans.
        ids: A name for each item.
        groups: Where an image has several captions, each is an item, and this [n] tensor numbers
            its image. Items then have the key ``group`` too.
        repeated: The sources that are the same throughout a group.

    Example:
        >>> split = Split({"text": ["a cat", "a bus"]}, torch.tensor([1, 0]), ["a", "b"])
        >>> split[1]
        {'index': 1, 'label': tensor(0), 'text': 'a bus'}
    """

    groups: Tensor | None = None
    repeated: tuple[str, ...] = ()

    def __init__(
        self,
        sources: Mapping[str, Any],
        labels: Tensor,
        ids: Sequence[str],
        groups: Tensor | None = None,
        repeated: Sequence[str] = (),
    ) -> None:
        if reserved := {"index", "label", *["group"] * (groups is not None)} & sources.keys():
            raise ValueError(f"A source cannot be named {min(reserved)!r}: batches use that key.")
        for name, rows in {**sources, "labels": labels}.items():
            if len(rows) != len(ids):
                raise ValueError(f"{name} has {len(rows)} rows, but there are {len(ids)} items.")
        self.sources = dict(sources)
        self.labels = labels
        self.ids = list(ids)
        self.groups, self.repeated = groups, tuple(repeated)

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, index: int) -> dict[str, Any]:
        position = range(len(self))[index]
        rows = {name: source[position] for name, source in self.sources.items()}
        rows |= {} if self.groups is None else {"group": self.groups[position]}
        return {"index": position, "label": self.labels[position], **rows}

    def subset(self, keep: Tensor) -> "Split":
        """Return the items where the boolean ``keep`` is true, in their order."""
        if keep.all():
            return self
        rows = torch.nonzero(keep).flatten().tolist()
        sources = {name: take(source, rows) for name, source in self.sources.items()}
        groups = None if self.groups is None else self.groups[rows]
        return Split(sources, self.labels[rows], take(self.ids, rows), groups, self.repeated)

    def captioned(self, captions: Mapping[str, Any], groups: Tensor) -> "Split":
        """Return an item for each row of further sources, of which ``groups`` gives the owners."""
        rows, seen, ids = groups.tolist(), Counter[int](), []
        for row in rows:
            seen[row] += 1
            ids.append(f"{self.ids[row]}#{seen[row]}")
        own = {name: take(source, rows) for name, source in self.sources.items()}
        return Split(own | dict(captions), self.labels[rows], ids, groups, list(own))


def take(source: Any, rows: list[int]) -> Any:
    """Return some rows of a tensor or of a list."""
    return source[rows] if isinstance(source, Tensor) else [source[row] for row in rows]


def first_of_each(groups: Tensor) -> tuple[Tensor, Tensor]:
    """Return the first row of each group, and each row's place among those."""
    distinct, place = groups.unique(return_inverse=True)
    rows = torch.arange(len(groups), device=groups.device)
    return torch.zeros_like(distinct).scatter_reduce(
        0, place, rows, "amin", include_self=False
    ), place


def hold_out(
    labels: Tensor, eligible: Tensor, fraction: float, seed: int, groups: Tensor | None = None
) -> Tensor:
    """Return a mask over ``fraction`` of the eligible items, drawn evenly from the classes.

    With ``groups``, whole groups are drawn, of those whose items are all eligible.
    """
    if groups is not None:
        first, place = first_of_each(groups)
        whole = ~torch.isin(groups[first], groups[~eligible])
        return hold_out(labels[first], whole, fraction, seed)[place]
    rows = torch.nonzero(eligible).flatten()
    rows = rows[shuffled(len(rows), make_generator(seed), rows.device)]
    strata = labels if labels.ndim == 1 else labels.unique(dim=0, return_inverse=True)[1]
    rows = rows[strata[rows].argsort(stable=True)]
    # Even steps along the class-sorted rows give each class its share, however small it is.
    count = round(fraction * len(rows))
    steps = (2 * torch.arange(count) + 1) * len(rows) // max(2 * count, 1)
    return torch.zeros_like(eligible).index_fill(0, rows[steps], value=True)


def named_splits(names: Sequence[str], count: int) -> dict[str, Tensor]:
    """Return masks of the ``"val"`` and ``"test"`` items, for those of the two that have any."""
    if len(names) != count:
        raise ValueError(f"split has {len(names)} entries, but there are {count} items.")
    splits = [_SPELLINGS.get(str(name).strip().lower()) for name in names]
    if None in splits:
        row = splits.index(None)
        raise ValueError(f"Item {row} has the split {names[row]!r}; write train, val or test.")
    held = {"val", "test"} & set(splits)
    return {name: torch.tensor([split == name for split in splits]) for name in held}

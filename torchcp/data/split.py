"""One split of a collection: its sources, labels and ids, row for row."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchcp.runtime.randomness import make_generator, shuffled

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

    Example:
        >>> split = Split({"text": ["a cat", "a bus"]}, torch.tensor([1, 0]), ["a", "b"])
        >>> split[1]
        {'index': 1, 'label': tensor(0), 'text': 'a bus'}
    """

    def __init__(self, sources: Mapping[str, Any], labels: Tensor, ids: Sequence[str]) -> None:
        if reserved := {"index", "label"} & sources.keys():
            raise ValueError(f"A source cannot be named {min(reserved)!r}: batches use that key.")
        for name, rows in {**sources, "labels": labels}.items():
            if len(rows) != len(ids):
                raise ValueError(f"{name} has {len(rows)} rows, but there are {len(ids)} items.")
        self.sources = dict(sources)
        self.labels = labels
        self.ids = list(ids)

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, index: int) -> dict[str, Any]:
        position = range(len(self))[index]
        rows = {name: source[position] for name, source in self.sources.items()}
        return {"index": position, "label": self.labels[position], **rows}

    def subset(self, keep: Tensor) -> "Split":
        """Return the items where the boolean ``keep`` is true, in their order."""
        if keep.all():
            return self
        rows = torch.nonzero(keep).flatten().tolist()
        sources = {
            name: source[rows] if isinstance(source, Tensor) else [source[row] for row in rows]
            for name, source in self.sources.items()
        }
        return Split(sources, self.labels[rows], [self.ids[row] for row in rows])


def hold_out(labels: Tensor, eligible: Tensor, fraction: float, seed: int) -> Tensor:
    """Return a mask over ``fraction`` of the eligible items, drawn evenly from the classes."""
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

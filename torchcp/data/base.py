"""What every DataModule shares: the three splits, the pairs and the loaders."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from torchcp.constraints import sample_pairs
from torchcp.data.pairs import Pairs, keep_links, unweighted
from torchcp.data.split import Split, hold_out
from torchcp.runtime.errors import check_count
from torchcp.runtime.randomness import make_generator


@dataclass
class Contents:
    """A whole collection as read from disk, before it is split.

    Attributes:
        items: Every item.
        classes: The name of each class number.
        test: A mask over the items of the official test set, if there is one.
        val: The same for an official validation set.
        pairs: The user's must-links and cannot-links, as positions in ``items``.
        gallery: Further items, which the test items search.
    """

    items: Split
    classes: list[Any]
    test: Tensor | None = None
    val: Tensor | None = None
    pairs: Pairs | None = None
    gallery: Split | None = None

    @property
    def paired(self) -> Tensor:
        """The positions of the items that are in any pair."""
        must, cannot, *_ = self.pairs or unweighted()
        return torch.cat([torch.from_numpy(must), torch.from_numpy(cannot)]).flatten()


class BaseDataModule(LightningDataModule):
    """A collection held in memory and split three ways.

    Args:
        batch_size: Items per batch.
        num_workers: Worker processes per loader.
        val_fraction: The share of the training items held out for validation, class by class.
        n_pairs: How many random pairs to draw from the training labels, by
            :func:`torchcp.sample_pairs`.
        flip: The share of the drawn pairs to give the wrong kind.
        seed: Decides the held-out items and any pairs drawn at random.

    Attributes:
        splits: After ``setup()``, the ``"train"``, ``"val"`` and ``"test"`` data sets. A split
            may be empty.
        classes: The name of each class number.
        must_link: [m, 2] positions in the training split; empty when there are none.
        cannot_link: Likewise.
        must_link_weight: [m] weights in (0, 1], as ``cannot_link_weight`` has.
    """

    test_fraction = 0.0
    id_column: str | None = None
    text_column: str | None = None
    label_column: str | None = None

    def __init__(
        self,
        *,
        batch_size: int = 256,
        num_workers: int = 0,
        val_fraction: float = 0.0,
        n_pairs: int = 0,
        flip: float = 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_count("batch_size", batch_size)
        if flip and not n_pairs:
            raise ValueError("flip applies to drawn pairs only; give n_pairs too.")
        self.batch_size = batch_size
        self.num_workers = num_workers
        self.val_fraction = check_fraction("val_fraction", val_fraction)
        self.n_pairs = n_pairs
        self.flip = flip
        self.seed = seed
        self.splits: dict[str, Split] = {}
        self.classes: list[Any] = []
        self.must_link = self.cannot_link = torch.empty(0, 2, dtype=torch.long)
        self.must_link_weight = self.cannot_link_weight = torch.empty(0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1.0 had no weights, and one table of pairs.
        for kind in ("must_link", "cannot_link"):
            state.setdefault(f"{kind}_weight", torch.ones(len(state[kind])))
        if "_pair_file" in state:
            state["_pair_files"] = pair_files(state.pop("_pair_file"))
        vars(self).update(state)

    def setup(self, stage: str | None = None) -> None:
        """Read, encode and split the collection, once for all stages."""
        if self.splits:
            return
        contents = self._read()
        masks = self._partition(contents)
        splits = {name: contents.items.subset(mask) for name, mask in masks.items()}
        splits |= {} if contents.gallery is None else {"gallery": contents.gallery}
        must, cannot, *weights = map(torch.from_numpy, self._pairs(contents, masks["train"]))
        self.must_link, self.cannot_link = must, cannot
        self.must_link_weight, self.cannot_link_weight = (each.float() for each in weights)
        self.splits, self.classes = splits, contents.classes

    def train_dataloader(self) -> Any:
        """Return shuffled batches of the training split."""
        return self._loader("train", shuffle=True)

    def val_dataloader(self) -> Any:
        """Return the validation split in order."""
        return self._loader("val")

    def test_dataloader(self) -> Any:
        """Return the test split in order."""
        return self._loader("test")

    def predict_dataloader(self) -> Any:
        """Return the test split in order, or the training split when there is no test split."""
        return self._loader("test") or self._loader("train")

    def _read(self) -> Contents:
        raise NotImplementedError

    def _pairs(self, contents: Contents, train: Tensor) -> Pairs:
        """Return the given pairs or drawn ones, as positions in the training split."""
        if contents.pairs is None:
            generator = make_generator(self.seed)
            labels = contents.items.labels[train]
            return unweighted(
                *sample_pairs(labels, self.n_pairs, flip=self.flip, generator=generator)
            )
        if self.n_pairs:
            raise ValueError("n_pairs draws pairs, but you gave your own; leave out one of them.")
        paired = contents.paired
        if len(outside := paired[~train[paired]]):
            name = contents.items.ids[int(outside[0])]
            raise ValueError(f"Item {name} is in a pair, so it must be in the training split.")
        return keep_links(contents.pairs, (train.cumsum(0) - 1).where(train, -1))

    def _partition(self, contents: Contents) -> dict[str, Tensor]:
        items = contents.items
        free = torch.ones(len(items), dtype=torch.bool)
        free[contents.paired] = False  # Holding one out would lose a pair.
        test, val = contents.test, contents.val
        test = self._hold_out(items, free if val is None else free & ~val, "test", test)
        val = self._hold_out(items, free & ~test, "val", val)
        train = ~(test | val)
        if not train.any():
            raise ValueError("No item is left for training. Give more items, or hold out fewer.")
        return {"train": train, "val": val, "test": test}

    def _hold_out(self, items: Split, free: Tensor, name: str, given: Tensor | None) -> Tensor:
        fraction = self.test_fraction if name == "test" else self.val_fraction
        if given is not None:
            if fraction:
                raise ValueError(f"The {name} split is given already; leave out {name}_fraction.")
            return given
        held = hold_out(items.labels, free, fraction, self.seed, items.groups)
        if fraction and not held.any():
            raise ValueError(
                f"{name}_fraction={fraction} holds out nothing: only {int(free.sum())} training "
                "items are in no given pair. Raise it, or set it to 0."
            )
        return held

    def _loader(self, name: str, *, shuffle: bool = False) -> Any:
        if not self.splits:
            raise RuntimeError("Call prepare_data() and setup() before asking for a loader.")
        if not len(self.splits[name]):
            return []  # Lightning reads an empty list as "no such loop".
        # Lightning rebuilds the loader under DDP, and can only replace what was passed by keyword.
        return DataLoader(
            self.splits[name],
            batch_size=self.batch_size,
            shuffle=shuffle,
            num_workers=self.num_workers,
        )


def check_fraction(name: str, value: float) -> float:
    """Return ``value`` if it lies in [0, 1)."""
    if not 0 <= value < 1:
        raise ValueError(f"{name} must be at least 0 and below 1, not {value}.")
    return value


def pair_files(given: str | Path | Sequence[str | Path] | None) -> list[str | Path]:
    """Return none, one or several paths as a list."""
    if not given:
        return []
    return [given] if isinstance(given, str | Path) else list(given)

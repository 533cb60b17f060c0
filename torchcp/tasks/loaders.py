"""A user's own DataLoader and batches, in the form that torchcp's DataModules give."""

from collections.abc import Mapping, Sized
from dataclasses import dataclass
from typing import Any

import torch
from lightning import Trainer
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from torchcp.constraints.labels import encode_labels
from torchcp.data.base import BaseDataModule
from torchcp.data.indexed import Indexed
from torchcp.data.split import Split

Batch = dict[str, Any]
_LABEL_KEYS = ("label", "labels", "target")
_KEPT = ("num_workers", "pin_memory", "timeout", "worker_init_fn", "multiprocessing_context")
_KEPT += ("generator", "prefetch_factor", "persistent_workers")  # type: ignore[assignment]


def as_batch(batch: Any, name: str) -> Batch:
    """Read a dict, a tuple ``(items, labels, index)`` or its start, or the items alone."""
    if isinstance(batch, Mapping):
        labels = [{"label": batch[key]} for key in _LABEL_KEYS if key in batch]
        return {k: v for k, v in batch.items() if k not in _LABEL_KEYS} | (labels or [{}])[0]
    if isinstance(batch, tuple | list) and batch and isinstance(batch[0], Tensor | tuple | list):
        return dict(zip((name, "label", "index"), batch, strict=False))
    return {name: batch}


def has_views(items: Any) -> bool:
    """Tell whether a source's items are a mild and a strong view."""
    pair = isinstance(items, tuple | list) and len(items) == 2
    return pair and all(isinstance(each, Tensor) for each in items)


def first_batch(loader: DataLoader[Any]) -> Batch:
    return loader.collate_fn([loader.dataset[0]])


def own_data(trainer: Trainer, name: str, *, labelled: bool) -> BaseDataModule:
    """Put a loader whose batches have row numbers in the place of the user's, once."""
    source = trainer.fit_loop._data_source
    loader = source.dataloader() if source.is_defined() else None
    if isinstance(collate := getattr(loader, "collate_fn", None), _Collate):
        return _OwnData(loader, collate.labels)  # type: ignore[arg-type]
    if not (
        isinstance(loader, DataLoader)
        and loader.batch_sampler is not None
        and isinstance(loader.dataset, Sized)
        and not isinstance(loader.dataset, IterableDataset)
    ):
        raise ValueError(
            "Train on one DataLoader that makes batches of a map-style data set, or on a "
            "DataModule of torchcp.data, such as TensorDataModule."
        )
    rows = _Rows(loader.dataset)
    found: Any = (rows.label(row) if labelled else None for row in range(len(rows)))
    (labels,), _ = encode_labels([x.tolist() if hasattr(x, "tolist") else x for x in found])
    batching = {key: getattr(loader, key) for key in ("batch_size", "sampler", "drop_last")}
    source.instance = DataLoader(
        rows,
        collate_fn=_Collate(loader.collate_fn, name, labels),
        **batching if loader.batch_size else {"batch_sampler": loader.batch_sampler},
        **{key: getattr(loader, key) for key in _KEPT},
    )
    return _OwnData(source.instance, labels)


class _Rows(Indexed):
    """Each sample as the user's collate function expects it, and beside it its row number."""

    def __getitem__(self, index: int) -> tuple[Any, int]:
        return self.dataset[index], int(index)

    def label(self, row: int) -> Any:
        dataset = self.dataset.dataset if isinstance(self.dataset, Indexed) else self.dataset
        sample = dataset[row]
        if isinstance(sample, tuple | list):
            return sample[1] if len(sample) > 1 else None
        return as_batch(sample, "").get("label")


@dataclass(frozen=True, eq=False)
class _Collate:
    theirs: Any
    name: str
    labels: Tensor

    def __call__(self, rows: list[tuple[Any, int]]) -> Batch:
        samples, index = zip(*rows, strict=True)
        known = {"index": torch.tensor(index), "label": self.labels[list(index)]}
        return as_batch(self.theirs(list(samples)), self.name) | known


class _OwnData(BaseDataModule):
    def __init__(self, loader: DataLoader[Any], labels: Tensor) -> None:
        super().__init__()
        self._train = loader
        self.splits = {"train": Split({}, labels, range(len(labels)))}  # type: ignore[arg-type]

    def train_dataloader(self) -> Any:
        return self._train

"""torchvision's small image sets as pixels, under two transforms."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchcp.constraints.labels import encode_labels
from torchcp.data.base import BaseDataModule, Contents
from torchcp.data.split import Split
from torchcp.runtime.errors import check_choice
from torchcp.runtime.files import data_folder

NAMES = ("MNIST", "FashionMNIST", "KMNIST", "CIFAR10", "CIFAR100")


class TorchvisionDataModule(BaseDataModule):
    """One of torchvision's sets of small images, as the source ``image``: floats in [0, 1].

    With ``augment``, a training item is the pair of its mild and its strong view.

    Args:
        name: ``"MNIST"``, ``"FashionMNIST"``, ``"KMNIST"``, ``"CIFAR10"`` or ``"CIFAR100"``.
        root: torchvision's ``root``; by default ``$TORCHCP_DATA``.
        transform: Transforms of a ``[channels, height, width]`` tensor, for every view and split.
        augment: Random transforms that come before those, and make the strong view.
        download: Fetch the set in ``prepare_data()`` if it is missing.
        **options: Those of :class:`BaseDataModule`.

    Example:
        >>> data = TorchvisionDataModule("FashionMNIST", n_pairs=5000)
        >>> trainer.fit(task, datamodule=data)  # doctest: +SKIP
    """

    def __init__(
        self,
        name: str,
        root: str | Path | None = None,
        *,
        transform: list[nn.Module] | None = None,
        augment: list[nn.Module] | None = None,
        download: bool = True,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        check_choice("name", name, NAMES)
        self._set, self.download = name, download
        self.root = Path(root).expanduser() if root else data_folder()
        self.transform = nn.Sequential(*transform or ())
        self.augment = nn.Sequential(*augment) if augment else None

    def prepare_data(self) -> None:
        """Download the set if it is missing."""
        if self.download:
            self._open(train=True, download=True)

    def _open(self, **options: bool) -> Any:
        from torchvision import datasets

        try:
            return getattr(datasets, self._set)(str(self.root), **options)
        except RuntimeError as error:
            raise FileNotFoundError(
                f"{self._set} is not under {self.root}, as torchvision lays it out: {error}"
            ) from error

    def _read(self) -> Contents:
        parts = [self._open(train=train) for train in (True, False)]
        x = torch.cat([torch.as_tensor(part.data) for part in parts])
        x = x[:, None] if x.ndim == 3 else x.movedim(3, 1)
        (labels,), numbers = encode_labels(torch.cat([torch.as_tensor(p.targets) for p in parts]))
        names = ("train", "test")
        ids = [
            f"{name}/{row}"
            for name, part in zip(names, parts, strict=True)
            for row in range(len(part))
        ]
        classes = [parts[0].classes[number] for number in numbers]
        return Contents(
            Split({"image": x}, labels, ids), classes, torch.arange(len(x)) >= len(parts[0])
        )

    def setup(self, stage: str | None = None) -> None:
        """Read and split the set, once for all stages."""
        super().setup(stage)
        for name, split in self.splits.items():
            augment = self.augment if name == "train" else None
            self.splits[name] = _Views(split, self.transform, augment)


class _Views(Split):
    def __init__(self, split: Split, transform: nn.Module, augment: nn.Module | None) -> None:
        super().__init__(split.sources, split.labels, split.ids)
        self.transform, self.augment = transform, augment

    def __getitem__(self, index: int) -> dict[str, Any]:
        item = super().__getitem__(index)
        mild = self.transform(image := item["image"] / 255)
        if self.augment is None:
            return item | {"image": mild}
        return item | {"image": (mild, self.transform(self.augment(image)))}

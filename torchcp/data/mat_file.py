"""A cross-modal benchmark in one file, as the field hands them out."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from torchcp.constraints.labels import encode_labels
from torchcp.data.base import BaseDataModule, Contents
from torchcp.data.split import Split


class MatFileDataModule(BaseDataModule):
    """The sources ``image`` and ``text`` of a file that ``torchcp evaluate`` takes.

    Its arrays are ``I_``, ``T_`` and ``L_`` (images, texts and labels) with ``tr`` for training,
    ``te`` for the test queries and perhaps ``db`` for the database that they search. That one
    becomes ``splits["gallery"]``, against which :class:`torchcp.tasks.RetrievalTask` is tested.

    Args:
        path: A ``.mat`` file of any version, or the same arrays as ``.npz``, ``.safetensors``
            or a mapping.
        **options: Those of :class:`BaseDataModule`.

    Example:
        >>> data = MatFileDataModule("mirflickr.mat", val_fraction=0.1)
        >>> trainer.fit(task, datamodule=data)  # doctest: +SKIP
    """

    def __init__(self, path: str | Path | Mapping[str, Any], **options: Any) -> None:
        super().__init__(**options)
        self.path = path if isinstance(path, Mapping) else Path(path).expanduser()

    def _read(self) -> Contents:
        from torchcp.io.readers.parts import read_parts

        parts = read_parts(self.path)
        sizes = {name: len(part.features["image"]) for name, part in parts.items()}
        given = (part.labels or [None] * sizes[name] for name, part in parts.items())
        encoded, classes = encode_labels(*given)
        labels = dict(zip(parts, encoded, strict=True))

        def joined(*names: str) -> Split:
            sources = {
                kind: torch.cat([torch.from_numpy(parts[n].features[kind]).float() for n in names])
                for kind in ("image", "text")
            }
            ids = [f"{name}/{row}" for name in names for row in range(sizes[name])]
            return Split(sources, torch.cat([labels[name] for name in names]), ids)

        items, gallery = joined("train", "test"), joined("gallery") if "gallery" in parts else None
        return Contents(items, classes, torch.arange(len(items)) >= sizes["train"], gallery=gallery)

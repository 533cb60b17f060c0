"""The base of the DataModules whose items start as images and texts."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from torchcp.constraints.labels import encode_labels
from torchcp.data.base import BaseDataModule, Contents
from torchcp.data.split import Captions, Split
from torchcp.encoders.names import Modality, Precision
from torchcp.runtime.errors import check_count
from torchcp.runtime.ranks import across_ranks

if TYPE_CHECKING:
    from torchcp.io.collection.encoding import Encoding
    from torchcp.io.collection.guided import GuidedItems
    from torchcp.io.collection.items import Items


class EncodedDataModule(BaseDataModule):
    """A collection that is embedded through the cache in ``setup()``, or left raw.

    Args:
        raw: Yield image paths and texts in place of embeddings, for a task that fine-tunes its
            own encoders.
        device: Where to encode. By default the trainer's device, or else a GPU if there is one.
        precision: The encoders' arithmetic; see :func:`torchcp.encoders.load_encoder`.
        encoder_batch_size: The items that an encoder takes at a time.
        **options: Those of :class:`BaseDataModule`.
    """

    skip_unreadable = False
    encoder_batch_size = 32
    captions: Captions = "joined"

    def __init__(
        self,
        *,
        raw: bool = False,
        device: str | None = None,
        precision: Precision = "float32",
        encoder_batch_size: int = 32,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.raw = raw
        self.device = device
        self.precision = precision
        check_count("encoder_batch_size", encoder_batch_size)
        self.encoder_batch_size = encoder_batch_size

    def _refuse_if_raw(self, *names: str | None) -> None:
        if self.raw and any(names):
            raise ValueError("raw=True leaves encoding to the task; name the encoder there.")

    def _source(self, contents: Sequence[str | Path], modality: Modality, name: str | None) -> Any:
        """Return the items' embeddings, or in raw mode the items as strings."""
        if self.raw:
            return [str(each) for each in contents]
        with self._shared():
            return self._encoding().embed(contents, modality, name).embeddings

    def _usable(self, items: Items, name: str | None) -> tuple[Items, Any]:
        """Return the items that are neither blank nor skipped, and the source that they make."""
        if self.raw:
            items = self._encoding().readable(items)
            return items, [str(each) for each in items.contents]
        with self._shared():
            items = self._encoding().encode(items, name)
        return items, items.vectors

    def _with_texts(
        self, images: Contents, captions: Sequence[Sequence[str]], name: str | None
    ) -> Contents:
        """Add each image's captions as the source ``text``: joined, or each as an item."""
        items = images.items
        if self.captions == "joined":
            texts = self._source([" ".join(each) for each in captions], "text", name)
            return replace(
                images, items=Split(items.sources | {"text": texts}, items.labels, items.ids)
            )
        texts = self._source([text for each in captions for text in each], "text", name)
        groups = torch.repeat_interleave(torch.tensor(list(map(len, captions))))
        test, val = (None if mask is None else mask[groups] for mask in (images.test, images.val))
        return Contents(items.captioned({"text": texts}, groups), images.classes, test, val)

    def _contents(self, collection: GuidedItems, name: str | None, *, paired: bool) -> Contents:
        """Return a collection as one source, named after its kind of item."""
        items, source = self._usable(collection.items, name)
        (labels,), classes = encode_labels(list(items.labels) or [None] * len(items))
        split = Split({str(items.modality): source}, labels, items.ids)
        return Contents(split, classes, pairs=collection.keeping(items).pairs if paired else None)

    def _encoding(self) -> Encoding:
        from torchcp.io.collection.encoding import Encoding

        return Encoding(
            device=self.device or (self.trainer.strategy.root_device if self.trainer else None),
            precision=self.precision,
            batch_size=self.encoder_batch_size,
            skip_unreadable=self.skip_unreadable,
        )

    def _shared(self) -> AbstractContextManager[None]:
        """A trainer calls setup() on every rank with the same items, so they can share the work."""
        return across_ranks() if self.trainer else nullcontext()

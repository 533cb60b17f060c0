"""The interface that every back end meets, for images and for texts."""

import hashlib
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import torch
from PIL import Image
from torch import Tensor, nn
from torch.utils.data import default_collate

from torchcp.encoders.images import read_image, to_rgb
from torchcp.encoders.names import Modality, Precision
from torchcp.encoders.windows import split_into_windows

_WINDOWS_AT_ONCE = 128


class Tokenizer(Protocol):
    """A back end's tokenizer. ``limit`` and ``count`` leave out the special tokens."""

    limit: int

    def count(self, text: str) -> int: ...

    def __call__(self, texts: list[str]) -> dict[str, Tensor]: ...


@dataclass
class Parts:
    """What a back end supplies for one modality.

    Attributes:
        model: Maps preprocessed tensors to [n, D] features.
        prepare: A :class:`Tokenizer`, or the transform of one RGB image. That gives a tensor, or
            a dict of ``pixels`` and the model's further arguments.
        recipe: Describes all that decides an embedding apart from the weights.
        unit_length: Whether the model's embeddings are meant to have length 1.
    """

    model: nn.Module
    prepare: Any
    recipe: str
    unit_length: bool = False


def check_items(items: Iterable[Any], modality: Modality) -> list[Any]:
    """Return ``items`` as a list if each is of a type that encoders of ``modality`` take."""
    if isinstance(items, str | os.PathLike | Image.Image):
        raise ValueError("items must be a list of texts or images; for a folder, see list_images.")
    items = list(items)
    kinds = str if modality == "text" else str | os.PathLike | Image.Image
    for row, item in enumerate(items):
        if not isinstance(item, kinds):
            raise ValueError(
                f"Item {row} is a {type(item).__name__}. Texts are strings, and images are paths "
                f"or PIL images; this encoder is for {modality}s."
            )
    if modality == "text":  # Half an emoji, as cut-off JSON leaves it, would crash a tokenizer.
        return [item.encode(errors="replace").decode() for item in items]
    return items


class Encoder(nn.Module):
    """A pretrained model with its own preprocessing and pooling; see :func:`load_encoder`.

    ``encoder(items)`` gives float32 embeddings, [len(items), dim], on the encoder's device. To
    keep decoding out of the training step, call :meth:`preprocess` in a loader's workers.

    Attributes:
        name: The name that it was loaded by.
        modality: ``"image"`` or ``"text"``.
        dim: The length of an embedding.

    Example:
        ```python
        encoder = load_encoder("timm:resnet18.a1_in1k", "image", trainable=True)
        batch = encoder.preprocess(["dog.jpg", "cat.jpg"])
        encoder(batch).shape  # [2, 512]
        ```
    """

    modality: Modality

    def __init__(self, name: str, parts: Parts, *, trainable: bool, precision: Precision) -> None:
        super().__init__()
        self.name = name
        self.model = parts.model.eval().requires_grad_(trainable)
        self.trainable = trainable
        self.precision: Precision = "float32"
        self._recipe = parts.recipe
        self._adopt(parts)
        self.dim = self._probe()
        self.precision = precision
        self.train(trainable)

    @property
    def device(self) -> torch.device:
        """Where the weights are."""
        return next(self.parameters()).device

    def preprocess(self, items: Sequence[Any]) -> dict[str, Tensor]:
        """Turn image paths or PIL images, or texts, into a batch on the CPU."""
        raise NotImplementedError

    def forward(self, items: Sequence[Any] | Mapping[str, Tensor]) -> Tensor:
        """Embed a list of raw items, or a batch from :meth:`preprocess`."""
        if isinstance(items, Mapping):
            batch = items
        elif items := check_items(items, self.modality):
            batch = self.preprocess(items)
        else:
            return torch.empty(0, self.dim, dtype=torch.float32, device=self.device)
        moved = {key: value.to(self.device) for key, value in batch.items()}
        if self.precision == "float32":
            return self._features(moved)
        with torch.autocast(self.device.type, getattr(torch, self.precision)):
            return self._features(moved)

    def train(self, mode: bool = True) -> Self:
        """Set the mode. A frozen encoder stays in eval mode, even inside a model that trains."""
        return super().train(mode and self.trainable)

    def fingerprint(self) -> str:
        """Return a digest of the name, the preprocessing, the precision and the present weights."""
        digest = hashlib.sha256(repr((self.name, self._recipe, self.precision)).encode())
        for key, value in self.model.state_dict().items():
            digest.update(repr((key, value.dtype, tuple(value.shape))).encode())
            digest.update(value.cpu().contiguous().flatten().view(torch.uint8).numpy().data)
        return digest.hexdigest()

    def _adopt(self, parts: Parts) -> None:
        raise NotImplementedError

    def _examples(self) -> list[Any]:
        raise NotImplementedError

    def _features(self, batch: dict[str, Tensor]) -> Tensor:
        raise NotImplementedError

    def _probe(self) -> int:
        """Run the model once: for its width, and to freeze unused weights, which DDP rejects."""
        with torch.set_grad_enabled(self.trainable):
            output = self(self._examples())
            if output.ndim != 2:
                raise ValueError("it does not give one vector per item")
            if self.trainable:
                output.sum().backward()
        for parameter in self.parameters():
            parameter.requires_grad_(parameter.grad is not None)
        self.zero_grad()
        return output.shape[1]


class ImageEncoder(Encoder):
    """An encoder of image paths and PIL images."""

    modality = "image"

    def preprocess(self, items: Sequence[Any]) -> dict[str, Tensor]:
        return default_collate([self.inputs(item) for item in items])

    def inputs(self, item: Any) -> dict[str, Tensor]:
        """Read and transform one image: its ``pixels``, and whatever else the model takes."""
        found = self._transform(to_rgb(item) if isinstance(item, Image.Image) else read_image(item))
        return found if isinstance(found, dict) else {"pixels": found}

    def _adopt(self, parts: Parts) -> None:
        self._transform: Callable[[Image.Image], Any] = parts.prepare

    def _examples(self) -> list[Any]:
        return [Image.new("RGB", (48, 32)), Image.new("RGB", (32, 48))]

    def _features(self, batch: dict[str, Tensor]) -> Tensor:
        pixels = batch.pop("pixels").to(next(self.parameters()).dtype)
        return self.model(pixels, **batch).float()


class TextEncoder(Encoder):
    """An encoder of texts. A long text is the mean of its windows, weighted by their tokens."""

    modality = "text"

    def preprocess(self, items: Sequence[Any]) -> dict[str, Tensor]:
        count, limit = self._tokenizer.count, self._tokenizer.limit
        windows = [split_into_windows(text, count, limit) for text in items]
        pieces, tokens = zip(*(window for each in windows for window in each), strict=True)
        return {
            **self._tokenizer(list(pieces)),
            "window_tokens": torch.tensor(tokens).clamp(min=1),
            "windows_per_text": torch.tensor([len(each) for each in windows]),
        }

    def _adopt(self, parts: Parts) -> None:
        self._tokenizer: Tokenizer = parts.prepare
        self._unit_length = parts.unit_length

    def _examples(self) -> list[Any]:
        return ["a photograph"]

    def _features(self, batch: dict[str, Tensor]) -> Tensor:
        weight, lengths = batch.pop("window_tokens").float(), batch.pop("windows_per_text")
        # One book in a batch would otherwise send thousands of windows through the model at once.
        chunks = zip(*(value.split(_WINDOWS_AT_ONCE) for value in batch.values()), strict=True)
        windows = torch.cat([self.model(**dict(zip(batch, c, strict=True))) for c in chunks])
        owner = torch.repeat_interleave(lengths, output_size=len(weight))
        weight = weight / weight.new_zeros(len(lengths)).index_add(0, owner, weight)[owner]
        pooled = weight.new_zeros(len(lengths), windows.shape[1])
        pooled = pooled.index_add(0, owner, weight[:, None] * windows.float())
        return nn.functional.normalize(pooled, dim=1) if self._unit_length else pooled

"""Feeding an encoder: content keys for the cache, and batches prepared ahead of the model."""

import hashlib
import os
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from PIL import Image
from torch import Tensor
from torch.utils.data import default_collate

from torchcp.encoders.encoder import Encoder, ImageEncoder
from torchcp.encoders.images import UnreadableImageError, to_rgb
from torchcp.encoders.names import Modality

_MOST_THREADS = 8


class ModelInput(NamedTuple):
    """Model input for the readable ``rows``, and the error of each other row."""

    rows: list[int]
    tensors: dict[str, Tensor]
    errors: dict[int, UnreadableImageError]


def content_key(item: Any, modality: Modality) -> bytes:
    """Return the SHA-256 of a text, of an image file's bytes, or of a PIL image's pixels."""
    if modality == "text":
        return hashlib.sha256(b"text " + item.encode()).digest()
    if isinstance(item, Image.Image):
        image = to_rgb(item)
        return hashlib.sha256(f"pixels {image.size} ".encode() + image.tobytes()).digest()
    if not Path(item).is_file():
        raise UnreadableImageError(item, "there is no such file")
    try:
        with Path(item).open("rb") as file:
            return hashlib.file_digest(file, "sha256").digest()
    except OSError as error:
        raise UnreadableImageError(item, error.strerror or str(error)) from error


def prepare_batches(
    encoder: Encoder, items: Sequence[Any], rows: list[int], batch_size: int
) -> Iterator[ModelInput]:
    """Yield the given rows of ``items`` as batches."""
    if encoder.modality == "text":  # Texts of like length need less padding.
        rows = sorted(rows, key=lambda row: -len(items[row]))
    groups = (rows[start : start + batch_size] for start in range(0, len(rows), batch_size))
    if not (threads := _decoding_threads(encoder)):
        yield from (_prepare(encoder, items, group) for group in groups)
        return
    with ThreadPoolExecutor(threads) as pool:
        ahead: deque[Future[ModelInput]] = deque()
        for group in groups:
            ahead.append(pool.submit(_prepare, encoder, items, group))
            if len(ahead) > threads:
                yield ahead.popleft().result()
        yield from (future.result() for future in ahead)


def _decoding_threads(encoder: Encoder) -> int:
    """A GPU would wait for JPEG decoding; on the CPU the model has every core already."""
    if encoder.modality == "text" or encoder.device.type == "cpu":
        return 0
    return min(_MOST_THREADS, os.cpu_count() or 1)


def _prepare(encoder: Encoder, items: Sequence[Any], rows: list[int]) -> ModelInput:
    if not isinstance(encoder, ImageEncoder):
        return ModelInput(rows, encoder.preprocess([items[row] for row in rows]), {})
    inputs, errors = {}, {}
    for row in rows:
        try:
            inputs[row] = encoder.inputs(items[row])
        except UnreadableImageError as error:
            errors[row] = error
    tensors = default_collate(list(inputs.values())) if inputs else {}
    return ModelInput(list(inputs), tensors, errors)

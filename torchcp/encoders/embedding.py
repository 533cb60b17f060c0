"""Embedding a whole collection: through the cache, in batches, shared among ranks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcp.encoders.batches import content_key, prepare_batches
from torchcp.encoders.cache import EmbeddingCache
from torchcp.encoders.encoder import Encoder, check_items
from torchcp.encoders.images import UnreadableImageError
from torchcp.encoders.loading import load_encoder
from torchcp.encoders.names import Modality
from torchcp.runtime.errors import check_count
from torchcp.runtime.modes import evaluating
from torchcp.runtime.progress import progress
from torchcp.runtime.ranks import gather_shares, merge_dicts, my_share

_SLOW_TO_HASH = 5000


@dataclass(frozen=True)
class EmbeddingReport:
    """The result of :func:`embed_with_report`.

    Attributes:
        embeddings: float32, [len(kept), D], on the CPU.
        kept: The position in ``items`` of each row.
        skipped: Why each other position could not be read.
        encoded: How many items went through the model; the others were cached or repeats.
        fingerprint: The encoder's digest, by which the cache knows it; ``None`` without the cache.
    """

    embeddings: Tensor
    kept: list[int]
    skipped: dict[int, str]
    encoded: int
    fingerprint: str | None = None


def embed(
    items: Sequence[Any],
    encoder: Encoder | str,
    *,
    modality: Modality | None = None,
    batch_size: int = 32,
    cache: bool = True,
) -> Tensor:
    """Return float32 embeddings, [len(items), D], on the CPU, encoding only what is not cached.

    Inside :func:`torchcp.across_ranks`, each rank encodes its share of the items
    and gets all the rows.

    Args:
        items: Texts, or images as paths or PIL images.
        encoder: An :class:`Encoder`, or a name for :func:`load_encoder`. It runs in eval mode.
        modality: Needed with a name when the items are strings, which may be texts or paths.
        batch_size: Items per call of the model.
        cache: Whether to read and write the cache under ``$TORCHCP_CACHE``.

    Raises:
        ValueError: An image cannot be read. What was encoded until then stays in the cache.

    Example:
        ```python
        embed(["A cat.", "Eine Katze."], "sentences", modality="text").shape  # [2, 384]
        ```
    """
    report = embed_with_report(
        items, encoder, modality=modality, batch_size=batch_size, cache=cache
    )
    return report.embeddings


def embed_with_report(
    items: Sequence[Any],
    encoder: Encoder | str,
    *,
    modality: Modality | None = None,
    batch_size: int = 32,
    cache: bool = True,
    skip_unreadable: bool = False,
) -> EmbeddingReport:
    """Do what :func:`embed` does, and tell how it went.

    Args:
        items: Texts, or images as paths or PIL images.
        encoder: An :class:`Encoder`, or a name for :func:`load_encoder`.
        modality: Needed with a name when the items are strings.
        batch_size: Items per call of the model.
        cache: Whether to read and write the cache under ``$TORCHCP_CACHE``.
        skip_unreadable: Leave out the images that cannot be read, in place of raising.

    Example:
        ```python
        report = embed_with_report(paths, encoder, skip_unreadable=True)
        readable = [paths[row] for row in report.kept]
        ```
    """
    check_count("batch_size", batch_size)
    items = check_items(items, modality or getattr(encoder, "modality", "image"))
    encoder = _resolve(encoder, modality, items)
    share = my_share(len(items))
    job = _Job(items[share.start : share.stop], encoder, skip_unreadable)
    fingerprint = encoder.fingerprint() if cache else None
    store = EmbeddingCache(fingerprint, encoder.name, encoder.modality) if fingerprint else None
    job.run(store, batch_size)

    # Every rank gathers before any raises, or the others would wait for it for ever.
    errors = {share.start + row: error for row, error in job.errors.items()}
    skipped = merge_dicts({row: errors[row].reason for row in sorted(errors)})
    if skipped and not skip_unreadable:
        row = min(skipped)
        raise errors.get(row) or UnreadableImageError(items[row], skipped[row])
    kept = [row for row in range(len(items)) if row not in skipped]
    embeddings = gather_shares(job.embeddings, len(items))
    _check_finite(embeddings, encoder)
    return EmbeddingReport(
        embeddings[kept] if skipped else embeddings,
        kept=kept,
        skipped=skipped,
        encoded=int(gather_shares(job.encoded, len(items)).sum()),
        fingerprint=fingerprint,
    )


class _Job:
    """One rank's items, and what has become of each."""

    def __init__(self, items: list[Any], encoder: Encoder, skip_unreadable: bool) -> None:
        self.items, self.encoder, self.skip_unreadable = items, encoder, skip_unreadable
        self.embeddings = torch.zeros(len(items), encoder.dim, dtype=torch.float32, device="cpu")
        self.encoded = torch.zeros(len(items), dtype=torch.uint8, device="cpu")
        self.errors: dict[int, UnreadableImageError] = {}

    def run(self, cache: EmbeddingCache | None, batch_size: int) -> None:
        keys = self._keys()
        first = {key: row for row, key in reversed(keys.items())}
        missing = set(first)
        for found, embeddings in cache.find(set(first)) if cache else ():
            self.embeddings[[first[key] for key in found]] = embeddings
            missing.difference_update(found)
        if self.skip_unreadable or not self.errors:
            self._encode(sorted(first[key] for key in missing), keys, cache, batch_size)
        for row, key in keys.items():
            if (original := first[key]) != row:
                self.embeddings[row] = self.embeddings[original]
                if error := self.errors.get(original):
                    self.errors[row] = UnreadableImageError(self.items[row], error.reason)

    def _keys(self) -> dict[int, bytes]:
        keys, modality = {}, self.encoder.modality
        slow = modality == "image" and len(self.items) > _SLOW_TO_HASH
        with _bar("Checking images", len(self.items), shown=slow) as advance:
            for row, item in enumerate(self.items):
                try:
                    keys[row] = content_key(item, modality)
                except UnreadableImageError as error:
                    self.errors[row] = error
                advance(1)
        return keys

    def _encode(
        self, rows: list[int], keys: dict[int, bytes], cache: EmbeddingCache | None, batch_size: int
    ) -> None:
        bar = _bar(f"Encoding {self.encoder.modality}s", len(rows), shown=len(rows) > batch_size)
        with bar as advance, _inference(self.encoder), ExitStack() as stack:
            if cache:
                stack.callback(cache.flush)
            for batch in prepare_batches(self.encoder, self.items, rows, batch_size):
                if batch.rows:
                    embeddings = self.encoder(batch.tensors).cpu()
                    self.embeddings[batch.rows], self.encoded[batch.rows] = embeddings, 1
                    if cache and embeddings.isfinite().all():
                        cache.add([keys[row] for row in batch.rows], embeddings)
                self.errors |= batch.errors
                if self.errors and not self.skip_unreadable:
                    return
                advance(len(batch.rows) + len(batch.errors))


def _resolve(encoder: Encoder | str, modality: Modality | None, items: list[Any]) -> Encoder:
    if isinstance(encoder, str):
        if modality is None and any(isinstance(item, str) for item in items):
            raise ValueError("Strings may be texts or paths: pass modality='text' or 'image'.")
        encoder = load_encoder(encoder, modality or "image")
    elif modality not in (None, encoder.modality):
        raise ValueError(f"modality is {modality!r}, but the encoder is for {encoder.modality}s.")
    return encoder


def _check_finite(embeddings: Tensor, encoder: Encoder) -> None:
    if len(rows := torch.nonzero(~embeddings.sum(1).isfinite())):
        raise ValueError(
            f"{encoder.name} gave NaN or infinity for item {int(rows[0])} in {encoder.precision}. "
            "Use float32, and check the weights if it persists."
        )


@contextmanager
def _inference(encoder: Encoder) -> Iterator[None]:
    """Shut out the caller's train mode and autocast, which the cache's key knows nothing of."""
    with evaluating(encoder), torch.no_grad(), torch.autocast(encoder.device.type, enabled=False):
        yield


def _bar(text: str, total: int, *, shown: bool) -> AbstractContextManager[Callable[[int], None]]:
    return progress(text, total) if shown else nullcontext(lambda steps: None)

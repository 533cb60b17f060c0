"""The one way from images and texts to embeddings, for commands and DataModules alike."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from torchcp.encoders.embedding import EmbeddingReport, embed_with_report
from torchcp.encoders.images import UnreadableImageError, read_image
from torchcp.encoders.loading import load_encoder
from torchcp.encoders.names import DEFAULT_ENCODER, Modality, Precision
from torchcp.encoders.recall import Note
from torchcp.io.collection.items import Items
from torchcp.runtime.devices import Device, encoder_device
from torchcp.runtime.errors import check_count
from torchcp.runtime.ranks import world_size

_FLAGS = {
    "precision": "--precision",
    "batch_size": "--batch-size",
    "cache": "--no-cache",
    "skip_unreadable": "--skip-unreadable",
}


@dataclass(frozen=True, kw_only=True)
class Encoding:
    """How to encode: the arguments of ``load_encoder`` and ``embed_with_report``."""

    device: Device = None
    precision: Precision = "float32"
    batch_size: int = 32
    cache: bool = True
    skip_unreadable: bool = False

    def __post_init__(self) -> None:
        check_count("batch_size", self.batch_size)

    def encode(self, items: Items, encoder: str | None) -> Items:
        """Give images and texts their embeddings, leaving out blank texts and skipped images."""
        if items.modality is None:
            if encoder:
                raise ValueError(
                    f"{encoder} has nothing to encode: the input holds features already."
                )
            return items
        items = items.without_blanks()
        report = self.embed(items.contents, items.modality or "text", encoder)
        return replace(items.take(report.kept), vectors=report.embeddings)

    def readable(self, items: Items) -> Items:
        """Leave out what :meth:`encode` would, without encoding."""
        if items.modality != "image" or not self.skip_unreadable:
            return items.without_blanks()
        skipped = {}
        for row, path in enumerate(items.contents):
            try:
                read_image(path)
            except UnreadableImageError as error:
                skipped[row] = error.reason
        _warn_of(skipped, items.contents)
        return items.take([row for row in range(len(items)) if row not in skipped])

    def embed(
        self, contents: Sequence[Path | str], modality: Modality, encoder: str | None
    ) -> EmbeddingReport:
        """Embed image paths or texts. The encoder is loaded only if the cache lacks any."""
        name, device = encoder or DEFAULT_ENCODER, encoder_device(self.device)
        note = Note(name, modality, self.precision)
        # Ranks may have caches of their own, and must all take the same way.
        if self.cache and world_size() == 1 and (recalled := note.recall(contents)):
            return recalled
        try:
            report = embed_with_report(
                contents,
                load_encoder(name, modality, device=device, precision=self.precision),
                batch_size=self.batch_size,
                cache=self.cache,
                skip_unreadable=self.skip_unreadable,
            )
        except UnreadableImageError as error:
            remedy = "Remove it, or pass --skip-unreadable (in Python, skip_unreadable=True)."
            raise ValueError(f"{error} {remedy}") from error
        if report.fingerprint:
            note.write(report.fingerprint)
        _warn_of(report.skipped, contents)
        return report

    def check_used(self, *inputs: Items) -> None:
        """Refuse a setting that would be ignored because every input holds features."""
        if any(items.contents for items in inputs):
            return
        for name, flag in _FLAGS.items():
            if getattr(self, name) != getattr(Encoding, name):
                raise ValueError(
                    f"{flag} is for encoding, and the input holds features already. Leave it out."
                )


def _warn_of(skipped: Mapping[int, str], contents: Sequence[Path | str]) -> None:
    for row, reason in skipped.items():
        warnings.warn(f"Skipped {contents[row]}: {reason}.", stacklevel=3)
    if skipped and len(skipped) == len(contents):
        raise ValueError("None of the images can be read.")

"""From a folder of images, or from texts, to a file of embeddings."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from torchcp.encoders.names import DEFAULT_ENCODER, Modality
from torchcp.io import write_table
from torchcp.io.collection.encoding import Encoding
from torchcp.io.collection.listing import list_items
from torchcp.io.files.npz import write_arrays
from torchcp.runtime.files import atomic_write
from torchcp.runtime.ranks import launched_ranks

_SUFFIXES = (".npz", ".npy", ".csv")


@dataclass(frozen=True, kw_only=True)
class Embedded:
    """What was written. ``encoded`` items were not cached; ``skipped`` gives reasons by id."""

    encoder: str
    modality: Modality
    items: int
    dim: int
    encoded: int
    skipped: dict[str, str]
    columns: dict[str, str | list[str]]


def embed_to_file(
    source: Path,
    out: Path,
    *,
    encoder: str | None,
    encoding: Encoding,
    modality: Modality | None = None,
    id_column: str | None = None,
    text_column: str | Sequence[str] | None = None,
    sheet: str | None = None,
) -> Embedded | None:
    """Embed and write. Under ``torchrun`` all ranks encode, and only the first has a result."""
    if out.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"--out must name a file that ends in {', '.join(_SUFFIXES)}, not {out}.")
    kind: Literal["texts"] | None = "texts" if modality == "text" else None
    listed = list_items(
        source, modality, id_column=id_column, text_column=text_column, sheet=sheet, kind=kind
    )
    if (modality := listed.modality) is None:
        raise ValueError(f"{source} holds numbers. If they are texts, pass --modality text.")
    items, encoder = listed.without_blanks(), encoder or DEFAULT_ENCODER
    if out.suffix.lower() == ".npy" and (encoding.skip_unreadable or len(items) < len(listed)):
        raise ValueError("An .npy file has no ids to show which rows were skipped; write .npz.")
    with launched_ranks() as rank:
        report = encoding.embed(items.contents, modality, encoder)
    if rank:
        return None
    _write(out, [items.ids[row] for row in report.kept], report.embeddings.numpy(), encoder)
    blank = dict.fromkeys(listed.missing_from(items), "the text is blank")
    return Embedded(
        encoder=encoder,
        modality=modality,
        items=len(report.kept),
        dim=report.embeddings.shape[1],
        encoded=report.encoded,
        skipped=blank | {items.ids[row]: reason for row, reason in report.skipped.items()},
        columns=listed.columns,
    )


def _write(out: Path, ids: list[str], values: np.ndarray, encoder: str) -> None:
    if out.suffix.lower() == ".npz":
        write_arrays(out, ids, embeddings=values, encoder=encoder)
    elif out.suffix.lower() == ".csv":
        header = ["id", *(f"x{column}" for column in range(values.shape[1]))]
        write_table(out, header, ([name, *row] for name, row in zip(ids, values, strict=True)))
    else:
        with atomic_write(out) as scratch, scratch.open("wb") as file:
            np.save(file, values)

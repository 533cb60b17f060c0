"""From a path to its items, without encoding them, so that tables can be checked first."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from torchcp.encoders.images import is_image, list_images, walk_images
from torchcp.encoders.names import Modality
from torchcp.io import read_sheet
from torchcp.io.collection.items import Items
from torchcp.io.readers.documents import list_texts
from torchcp.linalg.tensors import as_tensor
from torchcp.runtime.files import PathLike


def list_items(
    path: PathLike,
    modality: Modality | None = None,
    *,
    id_column: str | None = None,
    text_column: str | Sequence[str] | None = None,
    label_column: str | None = "",
    sheet: str | None = None,
    beside: Sequence[PathLike] = (),
    kind: Literal["texts", "features"] | None = None,
) -> Items:
    """List images or texts, or read features.

    Args:
        path: A folder or a file.
        modality: What to take from a folder, in which images otherwise come first. A file must
            hold this kind of item, or features.
        id_column: As for ``read_sheet``, like the five that follow. Labels are not guessed at
            unless ``label_column`` is ``None``.
    """
    path = Path(path)
    if holds_images(path, modality):
        # The column of ids may be meant for a table beside the images.
        if name := text_column or label_column or (not beside and id_column) or sheet:
            first = name if isinstance(name, str) else name[0]
            kind_of_name = "sheet" if name is sheet else "column"
            raise ValueError(f"{path} holds images, so it has no {kind_of_name} {first!r}.")
        ids = [path.name] if path.is_file() else list_images(path)
        items = Items(ids, contents=[path] if path.is_file() else [path / name for name in ids])
    else:
        read = read_sheet(
            path,
            id_column=id_column,
            text_column=text_column,
            label_column=label_column,
            sheet=sheet,
            beside=beside,
            kind=kind,
        )
        found: dict[str, Any] = {"labels": read.labels or (), "contents": read.texts or ()}
        if read.values is not None:
            found["vectors"] = as_tensor(read.values, str(path))
        items = Items.of(read.ids, len(read), sheet=read, **found)
    if modality and items.modality not in (None, modality):
        raise ValueError(
            f"{path} holds {items.modality}s, where {modality}s or their features are needed."
        )
    return items


def holds_images(path: Path, modality: Modality | None = None) -> bool:
    """Tell whether :func:`list_items` takes images from a path."""
    if not path.is_dir():
        return is_image(path)
    if modality:
        return modality == "image"
    if any(walk_images(path)):
        return True
    if not list_texts(path):
        raise ValueError(f"{path} holds no images and no .txt files.")
    return False

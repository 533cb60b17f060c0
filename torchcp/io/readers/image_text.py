"""A table that pairs images with texts, and may give each row a class."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from torchcp.io.files.limits import explains_memory
from torchcp.io.infer.contents import mostly
from torchcp.io.infer.guessing import choose_label
from torchcp.io.infer.text_columns import choose_text
from torchcp.io.table.classes import Label, as_labels
from torchcp.io.table.columns import IMAGE, LABEL
from torchcp.io.table.ids import Lookup
from torchcp.io.table.table import Table, read_table
from torchcp.runtime.files import PathLike

_IMAGE_NAME = re.compile(r"\.(jpe?g|jfif|png|webp|gif|bmp|tiff?|avif|hei[cf]|jp2|p[pgb]m)$", re.I)


class ImageTextRows(NamedTuple):
    """Each row's image, text, label and split, and ``None`` where it has none."""

    images: list[Path | None]
    texts: list[str | None]
    labels: list[Label]
    splits: list[str | None]


@explains_memory
def read_image_text(
    path: PathLike,
    *,
    root: PathLike | None = None,
    id_column: str | None = None,
    text_column: str | None = None,
    label_column: str | None = None,
) -> ImageTextRows:
    """Read a table with the columns ``image``, ``text`` and, optionally, ``label`` and ``split``.

    An image with several texts stands on several rows. A row may lack its image or its text.

    Args:
        path: The table. Without a header, its columns are in that order.
        root: The folder that the images' paths start from; by default, the table's own.
        id_column: The name of the column of images. By default, a guess.
        text_column: The name of the column of texts. By default, a guess.
        label_column: The name of the column of labels; ``""`` for none. By default, a guess.
    """
    table = read_table(path, is_data=lambda cells: any(map(_IMAGE_NAME.search, cells)))
    if not table.rows:
        raise ValueError(f"{path} has a header and no rows.")
    image, text, label = _find_columns(table, id_column, text_column, label_column)
    images = _find_images(table, image, table.path.parent if root is None else Path(root))
    labels, splits = (
        [""] * len(images) if column is None else table.column(column)
        for column in (label, table.find(["split"]))
    )
    texts = [str(cell) or None for cell in table.column(text)]
    return ImageTextRows(
        images, texts, as_labels(path, labels), [s.lower() or None for s in splits]
    )


def _find_columns(
    table: Table, images: str | None, texts: str | None, labels: str | None
) -> tuple[int, int, int | None]:
    if table.header is None and table.width in (2, 3) and not (images or texts or labels):
        return 0, 1, 2 if table.width == 3 and labels is None else None
    image = table.pick(images, "--id-column") if images else _image_column(table)
    label = table.find(LABEL) if labels is None else choose_label(table, labels)
    if image is None or table.width < 2:
        raise ValueError(f"{table.path} needs a header with the columns 'image' and 'text'.")
    taken = [image, label, table.find(["split"])]
    return image, choose_text(table, texts, besides=taken), label


def _image_column(table: Table) -> int | None:
    if (named := table.find(IMAGE)) is not None:
        return named
    files = (at for at in range(table.width) if mostly(_IMAGE_NAME.search, table.column(at)))
    return next(files, table.find(("imageid", "id", "name")))


def _find_images(table: Table, column: int, root: Path) -> list[Path | None]:
    paths = [root / cell.replace("\\", "/") if cell else None for cell in table.column(column)]
    lost = [row for row, path in enumerate(paths) if path and not os.path.isfile(path)]  # noqa: PTH113
    if lost:  # Only now is the folder searched, for another letter case or a subfolder.
        from torchcp.encoders.images import list_images

        try:
            lookup = Lookup(list_images(root))
        except ValueError as error:
            name = table.rows[lost[0]].cells[column]
            raise table.error(lost[0], f"{name[:200]!r} is not found. {error}") from error
        part = replace(table, rows=[table.rows[row] for row in lost])
        for row, (item,) in zip(lost, lookup.positions(part, [column]), strict=True):
            paths[row] = root / lookup.ids[item]
    return paths

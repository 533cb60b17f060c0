"""A user's own table of images and their texts."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_args

from torchcp.constraints.labels import encode_labels
from torchcp.data.base import Contents, check_fraction
from torchcp.data.encoded import EncodedDataModule
from torchcp.data.split import Captions, Split, named_splits
from torchcp.io.collection.items import Items
from torchcp.io.readers.image_text import ImageTextRows, read_image_text
from torchcp.io.table.classes import label_text
from torchcp.runtime.errors import check_choice


class ImageTextDataModule(EncodedDataModule):
    """A table with the columns ``image``, ``text`` and, optionally, ``label`` and ``split``.

    The rows of one image become one item, with their texts joined. No image is in two
    splits. Ids are the images' paths, relative to ``root``.

    Args:
        table: The table.
        root: The folder that the images' paths start from; by default, the table's own.
        image_encoder: An encoder's name.
        text_encoder: An encoder's name.
        id_column: The column of the images; guessed unless given, as the next two are.
        text_column: The column of the texts.
        label_column: The column of the classes.
        test_fraction: The share of the items held out for testing, if the table names none.
        captions: ``"separate"`` makes each caption an item, whose ``group`` numbers its image.
        skip_unreadable: Leave out items whose image is damaged, with a warning for each.
        **options: Those of :class:`EncodedDataModule` and :class:`BaseDataModule`.

    Example:
        >>> data = ImageTextDataModule("catalogue.csv", test_fraction=0.2)
        >>> trainer.fit(task, datamodule=data)  # doctest: +SKIP
    """

    def __init__(
        self,
        table: str | Path,
        *,
        root: str | Path | None = None,
        image_encoder: str | None = None,
        text_encoder: str | None = None,
        id_column: str | None = None,
        text_column: str | None = None,
        label_column: str | None = None,
        test_fraction: float = 0.0,
        captions: Captions = "joined",
        skip_unreadable: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self._refuse_if_raw(image_encoder, text_encoder)
        self.table = Path(table).expanduser()
        self.root = Path(root).expanduser() if root else self.table.parent
        self.image_encoder = image_encoder
        self.text_encoder = text_encoder
        self.id_column, self.text_column, self.label_column = id_column, text_column, label_column
        self.test_fraction = check_fraction("test_fraction", test_fraction)
        check_choice("captions", captions, get_args(Captions))
        self.captions, self.skip_unreadable = captions, skip_unreadable

    def _read(self) -> Contents:
        collection = read_image_text(
            self.table,
            root=self.root,
            id_column=self.id_column,
            text_column=self.text_column,
            label_column=self.label_column,
        )
        rows = self._rows_by_image(collection)
        names = self._agreed("label", collection.labels, rows)
        splits = [name or "train" for name in self._agreed("split", collection.splits, rows)]

        paths = list(rows)
        ids = [Path(os.path.relpath(path, self.root)).as_posix() for path in paths]
        listed = Items(ids, contents=paths)
        usable, images = self._usable(listed, self.image_encoder)
        kept = usable.places_in(listed).tolist()
        (labels,), classes = encode_labels([names[at] for at in kept])
        held = {name: mask[kept] for name, mask in named_splits(splits, len(paths)).items()}
        items = Split({"image": images}, labels, usable.ids)
        contents = Contents(items, classes, held.get("test"), held.get("val"))
        captions = [[str(collection.texts[row]) for row in rows[paths[at]]] for at in kept]
        return self._with_texts(contents, captions, self.text_encoder)

    def _rows_by_image(self, collection: ImageTextRows) -> dict[Path, list[int]]:
        rows: dict[Path, list[int]] = {}
        for row, (image, text) in enumerate(zip(collection.images, collection.texts, strict=True)):
            if image and text:
                rows.setdefault(image, []).append(row)
        if not rows:
            raise ValueError(f"No row of {self.table} has both an image and a text.")
        if partial := len(collection.images) - sum(map(len, rows.values())):
            message = f"{self.table}: rows that lack an image or a text are left out ({partial})."
            warnings.warn(message, stacklevel=2)
        return rows

    def _agreed(self, column: str, cells: Sequence[Any], rows: dict[Path, list[int]]) -> list[Any]:
        """Return the one value that each image's rows give, where any does."""
        values = []
        for image, own in rows.items():
            given = sorted({cell for row in own if (cell := cells[row])}, key=str)
            if len(given) > 1:
                first, second = map(label_text, given[:2])
                raise ValueError(
                    f"{self.table} gives {image.name} the {column} {first!r} and also {second!r}. "
                    "Keep one."
                )
            values.append(given[0] if given else None)
        return values

"""A user's own table of texts."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchcp.data.base import Contents, check_fraction, pair_files
from torchcp.data.encoded import EncodedDataModule
from torchcp.io.collection.guided import GuidedItems, read_guided
from torchcp.io.infer.guessing import choose_label
from torchcp.io.table.classes import as_labels


class TextDataModule(EncodedDataModule):
    """The texts that ``torchcp cluster`` reads, as the source ``text``. Blank ones are left out.

    Args:
        table: A table, a .txt file of one text a line, or a folder of .txt files.
        encoder: An encoder's name.
        labels: A table of ids and classes, unless ``table`` holds the classes itself.
        pairs: A table of must-links and cannot-links, or several. Paired texts are never held out.
        id_column: The column that names the texts; guessed unless given, as the next two are.
        text_column: The column of the texts.
        label_column: The column of the classes, in ``labels`` if that is given.
        test_fraction: The share of the texts held out for testing.
        **options: Those of :class:`EncodedDataModule` and :class:`BaseDataModule`.

    Example:
        >>> data = TextDataModule("tickets.xlsx", label_column="Category")
        >>> trainer.fit(task, datamodule=data)  # doctest: +SKIP
    """

    def __init__(
        self,
        table: str | Path,
        *,
        encoder: str | None = None,
        labels: str | Path | None = None,
        pairs: str | Path | Sequence[str | Path] | None = None,
        id_column: str | None = None,
        text_column: str | None = None,
        label_column: str | None = None,
        test_fraction: float = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self._refuse_if_raw(encoder)
        self.table = Path(table).expanduser()
        self.encoder = encoder
        self._label_file = labels
        self._pair_files = pair_files(pairs)
        self.id_column, self.text_column, self.label_column = id_column, text_column, label_column
        self.test_fraction = check_fraction("test_fraction", test_fraction)

    def _read(self) -> Contents:
        collection = read_guided(
            self.table,
            "text",
            pairs=self._pair_files,
            labels=self._label_file,
            id_column=self.id_column,
            text_column=self.text_column,
            label_column=self.label_column,
        )
        if collection.items.modality is None:
            raise ValueError(f"{self.table} holds numbers. Use TensorDataModule, or text_column.")
        if not collection.items.labels and self.label_column is None:
            collection = _with_full_labels(collection)
        return self._contents(collection, self.encoder, paired=bool(self._pair_files))


def _with_full_labels(collection: GuidedItems) -> GuidedItems:
    """A command leaves a full column of labels alone, but training and scoring need it."""
    sheet = collection.items.sheet
    if sheet is None or sheet.table is None:
        return collection
    column = choose_label(sheet.table, None, besides=[sheet.roles.id, sheet.roles.text])
    if column is None:
        return collection
    return collection.with_labels(as_labels(sheet.path, sheet.table.column(column)))

"""A user's own folder of images."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchcp.data.base import Contents, check_fraction, pair_files
from torchcp.data.encoded import EncodedDataModule
from torchcp.io.collection.guided import read_guided


class ImageFolderDataModule(EncodedDataModule):
    """Every image under a folder, as the source ``image``. Ids are paths relative to the folder.

    Args:
        root: The folder.
        encoder: An encoder's name.
        labels: A table of ids and classes. Without one, an image's class is the subfolder of
            ``root`` that it is under, and the images in ``root`` itself are unlabelled.
        pairs: A table of must-links and cannot-links, or several. Paired images are never held out.
        id_column: The column of ``labels`` that names the images; guessed unless given.
        label_column: Its column of classes, likewise.
        test_fraction: The share of the images held out for testing.
        skip_unreadable: Leave out unreadable images and their pairs, with a warning for each.
        **options: Those of :class:`EncodedDataModule` and :class:`BaseDataModule`.

    Example:
        >>> data = ImageFolderDataModule("photos/", test_fraction=0.2)
        >>> trainer.fit(task, datamodule=data)  # doctest: +SKIP
    """

    def __init__(
        self,
        root: str | Path,
        *,
        encoder: str | None = None,
        labels: str | Path | None = None,
        pairs: str | Path | Sequence[str | Path] | None = None,
        id_column: str | None = None,
        label_column: str | None = None,
        test_fraction: float = 0.0,
        skip_unreadable: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self._refuse_if_raw(encoder)
        self.root = Path(root).expanduser()
        self.encoder = encoder
        self._label_file = labels
        self._pair_files = pair_files(pairs)
        self.id_column, self.label_column = id_column, label_column
        self.test_fraction = check_fraction("test_fraction", test_fraction)
        self.skip_unreadable = skip_unreadable

    def _read(self) -> Contents:
        if not self.root.is_dir():
            raise FileNotFoundError(f"{self.root} does not exist or is not a folder.")
        collection = read_guided(
            self.root,
            "image",
            pairs=self._pair_files,
            labels=self._label_file,
            id_column=self.id_column,
            label_column=self.label_column,
        )
        if not self._label_file:
            folders = [name.split("/")[0] if "/" in name else None for name in collection.items.ids]
            collection = collection.with_labels(folders)
        return self._contents(collection, self.encoder, paired=bool(self._pair_files))

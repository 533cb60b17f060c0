"""The eight outdoor scene categories of Oliva and Torralba (2001)."""

from pathlib import Path, PurePosixPath
from typing import Any

from torchcp import encoders
from torchcp.constraints.labels import encode_labels
from torchcp.data.base import Contents, check_fraction
from torchcp.data.benchmarks.download import download
from torchcp.data.benchmarks.stored import is_stored, read_stored
from torchcp.data.encoded import EncodedDataModule
from torchcp.data.split import Split
from torchcp.runtime.files import data_folder

ADDRESSES = (
    "https://people.csail.mit.edu/torralba/code/spatialenvelope/"
    "spatial_envelope_256x256_static_8outdoorcategories.zip",
)


class SceneDataModule(EncodedDataModule):
    """2,688 photographs named ``<class>_<name>.jpg``, with the one source ``image``.

    Args:
        root: The data set's folder; by default ``scene8`` under ``$TORCHCP_DATA``.
        encoder: An encoder's name, or ``stored:KEY`` for a matrix in ``embeddings/scene8.npz``.
        test_fraction: The share of the items held out for testing. The set has no official split.
        download: Fetch the images in ``prepare_data()`` if they are missing.
        **options: Those of :class:`EncodedDataModule` and :class:`BaseDataModule`.

    Example:
        >>> data = SceneDataModule(test_fraction=0.25)
        >>> trainer.fit(task, datamodule=data)  # doctest: +SKIP
    """

    def __init__(
        self,
        root: str | Path | None = None,
        *,
        encoder: str | None = None,
        test_fraction: float = 0.0,
        download: bool = True,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self._refuse_if_raw(encoder)
        self.root = Path(root).expanduser() if root else data_folder() / "scene8"
        self.encoder = encoder
        self.test_fraction = check_fraction("test_fraction", test_fraction)
        self.download = download

    def prepare_data(self) -> None:
        """Download the images if they are needed and missing."""
        if self.download and not is_stored(self.encoder) and not self._present():
            download(ADDRESSES, self.root, {"coast_*.jpg": None}, by_hand=self._by_hand())

    def _present(self) -> bool:
        return any(self.root.rglob("*_*.jpg"))

    def _by_hand(self) -> str:
        return f"Unpack {ADDRESSES[0]} into {self.root}."

    def _read(self) -> Contents:
        if is_stored(self.encoder):
            ids, images = read_stored(self.root, self.encoder)
        elif self._present():
            ids = encoders.list_images(self.root)
            images = self._source([self.root / name for name in ids], "image", self.encoder)
        else:
            raise FileNotFoundError(f"The Scene images are missing. {self._by_hand()}")
        (labels,), classes = encode_labels([PurePosixPath(name).name.split("_")[0] for name in ids])
        return Contents(Split({"image": images}, labels, ids), classes)

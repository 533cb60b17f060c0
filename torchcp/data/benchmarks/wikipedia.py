"""The Wikipedia cross-modal benchmark of Rasiwasia et al. (2010)."""

from pathlib import Path
from typing import Any

import torch

from torchcp.data.base import Contents
from torchcp.data.benchmarks import wikipedia_files as files
from torchcp.data.benchmarks.download import download
from torchcp.data.encoded import EncodedDataModule
from torchcp.data.split import Split
from torchcp.runtime.files import data_folder

_SVCL = "http://www.svcl.ucsd.edu/projects/crossmodal"
FEATURE_ADDRESSES = (
    f"{_SVCL}/wiki_nodata_top10cats.tar.gz",
    "https://raw.githubusercontent.com/emanuetre/crossmodal/"
    "40db7f5338a150ef8feff2787f4bb8b3df809355/wikipedia_info",
)
CORPUS_ADDRESSES = (f"{_SVCL}/wiki_top10cats.tar.gz", f"{_SVCL}/wikipedia_dataset.zip")
CHECKSUMS = {
    files.FEATURES: "ca628f765a69575e168ab29eb97f5ade12fadf47b31de1328c7ff631c7f225ae",
    files.TRAIN_LIST: "30c1ba8afbe90da5986de9b12496b6dd2e4680d3876b79ab7aae2e437d5819a3",
    files.TEST_LIST: "ec3123ee31cc89dd95fbeb23eb73b2ecfd1d8909bba863723471aad99408c1eb",
    files.CATEGORIES: "4929f3ee00e9de9ffe11f9ab18fc8919b0f6182cc801309409df2f2d05e2b0f5",
}


class WikipediaDataModule(EncodedDataModule):
    """2,173 training and 693 test documents in ten classes, with sources ``image`` and ``text``.

    A source without an encoder has the benchmark's original features: 128-bin SIFT histograms
    and 10 LDA topics. A source with an encoder is read from the raw corpus.

    Args:
        root: The data set's folder; by default ``wikipedia`` under ``$TORCHCP_DATA``.
        image_encoder: An encoder's name, for the pictures under ``images/``.
        text_encoder: An encoder's name, for the XML under ``texts/``.
        val_from_test: Validate on the first third of the test set and test on the rest: the
            231/462 split of deep cross-modal papers.
        download: Fetch missing files in ``prepare_data()``.
        **options: Those of :class:`EncodedDataModule` and :class:`BaseDataModule`.

    Example:
        >>> data = WikipediaDataModule(val_from_test=True)
        >>> trainer.fit(task, datamodule=data)  # doctest: +SKIP
    """

    def __init__(
        self,
        root: str | Path | None = None,
        *,
        image_encoder: str | None = None,
        text_encoder: str | None = None,
        val_from_test: bool = False,
        download: bool = True,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self._refuse_if_raw(image_encoder, text_encoder)
        if val_from_test and self.val_fraction:
            raise ValueError("val_from_test and val_fraction exclude each other; give one of them.")
        self.root = files.locate(Path(root).expanduser() if root else data_folder() / "wikipedia")
        self.image_encoder = image_encoder
        self.text_encoder = text_encoder
        self.val_from_test = val_from_test
        self.download = download

    def prepare_data(self) -> None:
        """Download whatever is missing."""
        if not self.download:
            return
        if {"images", "texts"} & set(self._missing()):
            wanted = dict.fromkeys(["texts", "images"])
            download(CORPUS_ADDRESSES, self.root, wanted, by_hand=self._by_hand())
        if self._missing():
            download(FEATURE_ADDRESSES, self.root, CHECKSUMS, by_hand=self._by_hand())

    def _missing(self) -> list[str]:
        needed = {
            "images" if self.image_encoder or self.raw else files.FEATURES,
            "texts" if self.text_encoder or self.raw else files.FEATURES,
            *(files.TRAIN_LIST, files.TEST_LIST, files.CATEGORIES),
        }
        return sorted(name for name in needed if not (self.root / name).exists())

    def _by_hand(self) -> str:
        missing = self._missing()
        archive = CORPUS_ADDRESSES if {"images", "texts"} & set(missing) else FEATURE_ADDRESSES
        return f"Put {', '.join(missing)} (from {archive[0]}) into {self.root}."

    def _read(self) -> Contents:
        if self._missing():
            raise FileNotFoundError(f"The Wikipedia benchmark is incomplete. {self._by_hand()}")
        classes = files.read_categories(self.root / files.CATEGORIES)
        train = files.read_documents(self.root / files.TRAIN_LIST, len(classes))
        test = files.read_documents(self.root / files.TEST_LIST, len(classes))
        documents = train + test

        sources = {}
        if self.image_encoder or self.raw:
            images = [self.root / "images" / classes[c] / f"{id}.jpg" for _, id, c in documents]
            sources["image"] = self._source(images, "image", self.image_encoder)
        else:
            sources["image"] = self._original("I", len(train), len(test))
        if self.text_encoder or self.raw:
            texts = [files.read_article(self.root / f"texts/{d.text_id}.xml") for d in documents]
            sources["text"] = self._source(texts, "text", self.text_encoder)
        else:
            sources["text"] = self._original("T", len(train), len(test))

        labels = torch.tensor([document.label for document in documents])
        items = Split(sources, labels, [document.text_id for document in documents])
        row = torch.arange(len(items)) - len(train)
        if not self.val_from_test:
            return Contents(items, classes, test=row >= 0)
        n_val = len(test) // 3
        return Contents(items, classes, test=row >= n_val, val=(row >= 0) & (row < n_val))

    def _original(self, prefix: str, n_train: int, n_test: int) -> torch.Tensor:
        return files.read_features(self.root / files.FEATURES, prefix, n_train, n_test)

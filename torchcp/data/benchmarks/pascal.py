"""Pascal Sentences, of Rashtchian et al. (2010): photographs with about five captions each."""

import html
import re
from pathlib import Path
from typing import Any, get_args

import torch

from torchcp import encoders
from torchcp.constraints.labels import encode_labels
from torchcp.data.base import Contents
from torchcp.data.benchmarks.download import download, retrieve
from torchcp.data.benchmarks.stored import is_stored, read_stored
from torchcp.data.decoding import read_captions, read_text
from torchcp.data.encoded import EncodedDataModule
from torchcp.data.split import Captions, Split
from torchcp.runtime.errors import check_choice
from torchcp.runtime.files import data_folder
from torchcp.runtime.progress import progress

ADDRESS = "https://vision.cs.uiuc.edu/pascal-sentences/"
_TRAIN_SHARE = 0.8
_ENTRY = re.compile(r'<img src="([\w-]+)/([\w-]+)\.jpg".*?<table>(.*?)</table>', re.DOTALL)


class PascalSentencesDataModule(EncodedDataModule):
    """1,000 items in 20 classes, with sources ``image`` and ``text``.

    Of each class's 50 items, sorted by name, the first 40 train and the last 10 test.

    Args:
        root: The folder of ``dataset/<class>/<id>.jpg`` and ``sentence/<class>/<id>.txt``; by
            default ``pascal_sentences`` under ``$TORCHCP_DATA``.
        image_encoder: An encoder's name, or ``stored:KEY`` for a matrix in
            ``embeddings/pascal_sentences.npz``.
        text_encoder: The same for the captions.
        captions: ``"separate"`` makes each caption an item, whose ``group`` numbers its image.
        download: Fetch the images and captions in ``prepare_data()`` if they are missing.
        **options: Those of :class:`EncodedDataModule` and :class:`BaseDataModule`.

    Example:
        >>> data = PascalSentencesDataModule()
        >>> trainer.fit(task, datamodule=data)  # doctest: +SKIP
    """

    def __init__(
        self,
        root: str | Path | None = None,
        *,
        image_encoder: str | None = None,
        text_encoder: str | None = None,
        captions: Captions = "joined",
        download: bool = True,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self._refuse_if_raw(image_encoder, text_encoder)
        self.root = Path(root).expanduser() if root else data_folder() / "pascal_sentences"
        self.image_encoder = image_encoder
        self.text_encoder = text_encoder
        check_choice("captions", captions, get_args(Captions))
        if captions == "separate" and is_stored(text_encoder):
            raise ValueError(f"{text_encoder} holds joined captions. Name an encoder of texts.")
        self.captions, self.download = captions, download

    def prepare_data(self) -> None:
        """Download the images and captions if they are needed and missing."""
        if self.download and self._missing():
            wanted = dict.fromkeys(["dataset", "sentence"])
            download([ADDRESS], self.root, wanted, by_hand=self._by_hand(), fetch=_fetch)

    def _missing(self) -> bool:
        origins = {"dataset": self.image_encoder, "sentence": self.text_encoder}
        return not all(is_stored(name) or (self.root / f).is_dir() for f, name in origins.items())

    def _by_hand(self) -> str:
        return (
            f"Save the images and captions of {ADDRESS} in {self.root}, as "
            "dataset/<class>/<id>.jpg and sentence/<class>/<id>.txt."
        )

    def _read(self) -> Contents:
        if self._missing():
            raise FileNotFoundError(f"Pascal Sentences is missing. {self._by_hand()}")
        if is_stored(self.image_encoder):
            ids, images = read_stored(self.root, self.image_encoder)
        else:
            ids = encoders.list_images(self.root / "dataset")
            paths = [self.root / "dataset" / name for name in ids]
            images = self._source(paths, "image", self.image_encoder)
        (labels,), classes = encode_labels([name.split("/")[0] for name in ids])
        members = torch.nn.functional.one_hot(labels)
        place = (members.cumsum(0) * members).sum(1)
        test = place > (_TRAIN_SHARE * members.sum(0)).round()[labels]
        if is_stored(self.text_encoder):
            _, texts = read_stored(self.root, self.text_encoder, ids)
            return Contents(Split({"image": images, "text": texts}, labels, ids), classes, test)
        contents = Contents(Split({"image": images}, labels, ids), classes, test)
        return self._with_texts(contents, list(map(self._captions, ids)), self.text_encoder)

    def _captions(self, name: str) -> list[str]:
        stem = self.root / "sentence" / Path(name).with_suffix("")
        for path in (Path(f"{stem}.txt"), Path(f"{stem}txt")):  # A common downloader drops the dot.
            if path.is_file():
                return read_captions(path)
        raise FileNotFoundError(f"The captions of {name} are missing: expected {stem}.txt.")


def _fetch(address: str, scratch: Path) -> Path:
    """There is no archive, only a page on which a table of captions follows each image."""
    entries = _ENTRY.findall(read_text(retrieve(address, scratch)))
    folder = scratch / "fetched"
    with progress("Downloading images", len(entries)) as advance:
        for kind, name, table in entries:
            retrieve(f"{address}{kind}/{name}.jpg", folder / "dataset" / kind)
            cells = re.findall(r"<td>(.*?)</td>", table, re.DOTALL)
            path = folder / "sentence" / kind / f"{name}.txt"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text("".join(f"{html.unescape(c).strip()}\n" for c in cells), "utf-8")
            advance(1)
    return folder

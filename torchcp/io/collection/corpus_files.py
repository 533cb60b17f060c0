"""From a user's paths to images, texts and their pairs, without encoding them."""

from dataclasses import dataclass, replace
from pathlib import Path

import torch

from torchcp.data.decoding import read_captions
from torchcp.data.split import Captions
from torchcp.io import read_labels
from torchcp.io.collection.corpus import Corpus
from torchcp.io.collection.items import Items
from torchcp.io.collection.listing import holds_images, list_items
from torchcp.io.files.arrays import is_array_file
from torchcp.io.readers.documents import list_texts


@dataclass(frozen=True, kw_only=True)
class CorpusFiles:
    """The ways of naming a corpus, as the commands' flags of the same names.

    Attributes:
        collection: A table of images and texts, or a folder of them.
        flag: What those flags start with, for messages.
    """

    collection: Path | None = None
    images: Path | None = None
    texts: Path | None = None
    labels: Path | None = None
    text_labels: Path | None = None
    labels_from_folders: bool = False
    captions: Captions | None = None
    flag: str = "--"

    @property
    def name(self) -> str:
        """What to call the corpus on a page."""
        return (self.collection or self.images or self.texts or Path()).resolve().name

    @property
    def is_given(self) -> bool:
        """Whether any path is named."""
        return any((self.collection, self.images, self.texts, self.labels, self.text_labels))

    def read(self) -> Corpus:
        """List the items and attach their labels. One kind of item may be missing."""
        corpus = self._list()
        origins = corpus.is_labelled, self.labels or self.text_labels, self.labels_from_folders
        if sum(map(bool, origins)) > 1:
            raise ValueError(
                "Take the labels from one place: the table, files of labels, or folders."
            )
        image = self._labelled(corpus.image, self.labels)
        corpus = replace(corpus, image=image, text=self._labelled(corpus.text, self.text_labels))
        if self.labels_from_folders and not corpus.is_labelled:
            raise ValueError("--labels-from-folders needs the items in two or more subfolders.")
        return self._with_captions(corpus) if self.captions else corpus

    def check_tied(self, corpus: Corpus, remedy: str = "") -> None:
        """Raise unless pairs or classes tie the images to the texts."""
        image, text = corpus.image, corpus.text
        if not len(image) or not len(text):
            missing = "images" if len(text) else "texts"
            raise ValueError(f"There are no {missing}. {self._usage}{remedy}")
        if not corpus.is_tied:
            raise ValueError(
                f"Nothing ties the {len(image):,} images (such as {image.ids[0]!r}) to the "
                f"{len(text):,} texts (such as {text.ids[0]!r}). Give partners the same name or "
                f"row, or label both kinds.{remedy}"
            )

    @property
    def _usage(self) -> str:
        return f"Give a table or a folder, or else both {self.flag}images and {self.flag}texts."

    def _list(self) -> Corpus:
        whole, images, texts = self.collection, self.images, self.texts
        if whole and whole.is_dir() and not images and not texts:
            images = whole if holds_images(whole) else None
            texts = whole if list_texts(whole) or not images else None
        elif whole and is_array_file(whole):
            raise ValueError(
                f"{whole} holds arrays. Name two, as in {self.flag}images {whole}:I_tr "
                f"{self.flag}texts {whole}:T_tr."
            )
        elif whole and not whole.is_dir() and not texts:
            return Corpus.from_table(whole, images)
        elif whole or not (images or texts):
            raise ValueError(self._usage)
        image = list_items(images, "image") if images else Items([])
        text = list_items(texts, "text") if texts else Items([])
        return Corpus.from_sources(image, text, by_row=not self.text_labels)

    def _with_captions(self, corpus: Corpus) -> Corpus:
        images, texts, folder = len(corpus.image), corpus.text, self.texts or self.collection
        if self.captions == "joined":
            return corpus.with_captions_joined()
        if folder and folder.is_dir() and texts.contents:
            lines = [
                read_captions(folder / x) if text else []
                for x, text in zip(texts.ids, texts.contents, strict=True)
            ]
            return corpus.with_captions_apart(lines)
        if len(corpus.pairs) or self.text_labels or not images or not len(texts):
            return corpus
        if len(texts) % images:
            raise ValueError(
                f"{len(texts):,} texts cannot be dealt evenly to {images:,} images. Give each "
                "image as many captions, in its order, or pair them by ids."
            )
        rows = torch.arange(len(texts))
        return replace(corpus, pairs=torch.stack([rows // (len(texts) // images), rows], dim=1))

    def _labelled(self, items: Items, table: Path | None) -> Items:
        if table and not len(items):
            raise ValueError(f"{table} labels a kind of item of which none is given.")
        if table:
            return replace(items, labels=read_labels(table, items.keys))
        if self.labels_from_folders:
            folders = [Path(name).parent.name or None for name in items.ids]
            if len(set(folders) - {None}) > 1:
                return replace(items, labels=folders)
        return items

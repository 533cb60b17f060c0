"""A user's images and texts together: which go with which, and how some are held out."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from torchcp.constraints.labels import UNLABELLED, encode_labels
from torchcp.data.pairs import keep_pairs
from torchcp.data.split import Split, first_of_each, hold_out, named_splits
from torchcp.io.collection.encoding import Encoding
from torchcp.io.collection.items import Items
from torchcp.io.readers.image_text import read_image_text
from torchcp.io.table.classes import classes_in, label_text
from torchcp.io.table.ids import pair_by_name
from torchcp.linalg.components import connected_components


@dataclass(frozen=True, eq=False)
class Corpus:
    """Images, texts and the ``[pairs, 2]`` rows of an image and a text that go together.

    Attributes:
        test_images: The ids of the images that a table's ``split`` column holds out.
        test_texts: The same for its texts.
    """

    image: Items
    text: Items
    pairs: Tensor
    test_images: frozenset[str] = frozenset()
    test_texts: frozenset[str] = frozenset()

    @classmethod
    def from_table(cls, path: Path, root: Path | None) -> Self:
        """Take each distinct image of a collection table once, and each row's text."""
        images, texts, labels, splits = read_image_text(path, root=root)
        classes: dict[Path, Any] = {image: None for image in images if image}
        if not classes or not any(texts):
            raise ValueError(f"{path} needs both images and texts, and one column is empty.")
        for image, label in zip(images, labels, strict=True):
            if image and label and (earlier := classes[image]) not in (None, label):
                both = f"{label_text(earlier)!r} and {label_text(label)!r}"
                raise ValueError(f"{path} labels {image.name} {both}. Keep one.")
            if image and label:
                classes[image] = label
        place = {image: at for at, image in enumerate(classes)}
        names = [Path(os.path.relpath(image, root or path.parent)).as_posix() for image in classes]
        rows = [row for row, text in enumerate(texts) if text]
        every_text = Items.of(None, len(texts), contents=texts, labels=labels)
        held = _test_rows(splits)
        pairs = [(place[image], at) for at, row in enumerate(rows) if (image := images[row])]
        return cls(
            Items(names, contents=list(classes), labels=list(classes.values())),
            every_text.take(rows),
            _as_pairs(pairs),
            frozenset(names[place[image]] for row in held if (image := images[row])),
            frozenset(map(str, held)),
        )

    @classmethod
    def from_sources(cls, image: Items, text: Items, *, by_row: bool) -> Self:
        """Pair by name where both kinds have ids, or else ``by_row`` if they are as many."""
        if image.named and text.named:
            pairs = pair_by_name(image.ids, text.ids)
            if pairs and (alone := len(text) - len(pairs)):
                warnings.warn(f"No image is named like {alone:,} of the texts.", stacklevel=2)
        else:
            pairs = [(row, row) for row in range(len(image)) if by_row and len(image) == len(text)]
        return cls(image, text, _as_pairs(pairs))

    @classmethod
    def from_split(cls, split: Split, classes: Sequence[Any], raw: Split | None = None) -> Self:
        """Take a benchmark's features, and for show the images and texts of its ``raw`` split."""
        if split.labels.ndim == 2:
            rows = (row.nonzero().flatten().tolist() for row in split.labels)
            labels: list[Any] = [frozenset(classes[at] for at in row) or None for row in rows]
        else:
            labels = [None if code < 0 else classes[code] for code in split.labels.tolist()]
        image, text = (
            Items(split.ids, labels=labels, vectors=split.sources[name])
            for name in ("image", "text")
        )
        if raw is not None and raw.ids == split.ids:
            image = replace(image, contents=[Path(path) for path in raw.sources["image"]])
            text = replace(text, contents=raw.sources["text"])
        owners = every = torch.arange(len(split))
        if split.groups is not None:
            first, owners = first_of_each(split.groups)
            image = image.take(first.tolist())
            image = replace(image, ids=[name.rpartition("#")[0] for name in image.ids])
        return cls(image, text, torch.stack([owners, every], dim=1))

    @property
    def sources(self) -> dict[str, Items]:
        """Both kinds, under the names that the retriever knows them by."""
        return {"image": self.image, "text": self.text}

    @property
    def features(self) -> dict[str, Tensor]:
        """Both kinds' vectors."""
        return {name: items.vectors for name, items in self.sources.items()}

    @property
    def is_labelled(self) -> bool:
        """Whether any item has a class."""
        return any(label is not None for label in (*self.image.labels, *self.text.labels))

    @property
    def is_tied(self) -> bool:
        """Whether a pair or a class joins any image to a text."""
        image, text = (set().union(*map(classes_in, set(x.labels))) for x in self.sources.values())
        return bool(len(self.pairs) or image & text)

    def with_captions_apart(self, captions: Sequence[Sequence[str]]) -> Self:
        """Replace each text by its captions, which all go with its images."""
        counts = torch.tensor(list(map(len, captions)))
        ids = [
            f"{name}#{n + 1}"
            for name, each in zip(self.text.ids, captions, strict=True)
            for n in range(len(each))
        ]
        text = self.text.take(torch.repeat_interleave(counts).tolist())
        text = replace(text, ids=ids, contents=[line for each in captions for line in each])
        starts = (counts.cumsum(0) - counts).tolist()
        pairs = [
            (a, starts[b] + n) for a, b in self.pairs.tolist() for n in range(len(captions[b]))
        ]
        return replace(self, text=text, pairs=_as_pairs(pairs))

    def with_captions_joined(self) -> Self:
        """Join the texts of each image to its first one."""
        first, contents = dict[int, int](), list(self.text.contents)
        later = set()
        for image, row in self.pairs.tolist():
            if first.setdefault(image, row) == row:
                continue
            if not contents:
                raise ValueError("The captions are features, which cannot be joined.")
            contents[first[image]] = f"{contents[first[image]]} {contents[row]}"
            later.add(row)
        kept = [row for row in range(len(self.text)) if row not in later]
        return self.with_sources(
            {"image": self.image, "text": replace(self.text, contents=contents).take(kept)}
        )

    def encoded(self, encoders: Mapping[str, str | None], encoding: Encoding) -> Self:
        """Embed both kinds of item, each with its encoder or else the default."""
        encoding.check_used(self.image, self.text)
        return self.with_sources(
            {
                kind: encoding.encode(items, encoders[kind]) if len(items) else items
                for kind, items in self.sources.items()
            }
        )

    def with_sources(self, sources: Mapping[str, Items]) -> Self:
        """Replace the items by some of them, told by their ids, and keep the pairs of those."""
        places = [items.places_in(sources[name]) for name, items in self.sources.items()]
        kept = torch.from_numpy(keep_pairs(self.pairs, *places)[0])
        return replace(self, image=sources["image"], text=sources["text"], pairs=kept)

    def relevance(self) -> dict[str, list[Any]]:
        """Return the labels that decide which items should find each other.

        An unlabelled item takes the class of its partner. Without classes, only partners count.
        """
        groups = self._groups().tolist()
        if not self.is_labelled:
            return self._by_source(groups)
        own = [
            label
            for items in self.sources.values()
            for label in items.labels or [None] * len(items)
        ]
        shared = {g: label for g, label in zip(groups, own, strict=True) if label is not None}
        labels = [shared.get(g) if x is None else x for g, x in zip(groups, own, strict=True)]
        return self._by_source(labels)

    def split(self, fraction: float, seed: int) -> tuple[Self, Self]:
        """Hold out what the table names, or ``fraction`` of each class, partners together."""
        groups = self._groups()
        if self.test_images or self.test_texts:
            named = [name in self.test_images for name in self.image.ids]
            named += [name in self.test_texts for name in self.text.ids]
            chosen = groups[torch.tensor(named)]
        else:
            chosen = self._draw(groups, fraction, seed)
        held = self._by_source(torch.isin(groups, chosen).tolist())
        if not all(any(marks) and not all(marks) for marks in held.values()):
            raise ValueError(
                f"{len(self.image)} images and {len(self.text)} texts cannot be split so that both "
                "parts have both kinds. Give more items, or hold out another share."
            )
        return self._where(held, False), self._where(held, True)

    def _draw(self, groups: Tensor, fraction: float, seed: int) -> Tensor:
        nodes = torch.arange(len(groups))
        is_image = nodes < len(self.image)
        if self.is_labelled:
            combinations = (list(map(label_text, each)) for each in self.relevance().values())
            classes = torch.cat(encode_labels(*combinations)[0])
            # Lone texts are drawn apart from images, so that every class holds out both kinds.
            strata, eligible = classes.where(is_image, ~classes), classes != UNLABELLED
        else:
            strata, eligible = torch.zeros_like(nodes), groups.bincount()[groups] > 1
        return nodes[hold_out(strata, eligible & (groups == nodes), fraction, seed)]

    def _groups(self) -> Tensor:
        """Number the images and then the texts, and give partners the smallest of their numbers."""
        count = len(self.image)
        return connected_components(
            self.pairs[:, 0], self.pairs[:, 1] + count, count + len(self.text)
        )

    def _by_source(self, joined: list[Any]) -> dict[str, list[Any]]:
        return {"image": joined[: len(self.image)], "text": joined[len(self.image) :]}

    def _where(self, marks: Mapping[str, list[bool]], wanted: bool) -> Self:
        return self.with_sources(
            {
                name: items.take([row for row, mark in enumerate(marks[name]) if mark == wanted])
                for name, items in self.sources.items()
            }
        )


def _test_rows(splits: list[str | None]) -> list[int]:
    if not any(splits):
        return []
    masks = named_splits([split or "train" for split in splits], len(splits))
    return masks["test"].nonzero().flatten().tolist() if "test" in masks else []


def _as_pairs(pairs: Sequence[tuple[int, int]]) -> Tensor:
    return torch.tensor(pairs, dtype=torch.long).reshape(-1, 2)

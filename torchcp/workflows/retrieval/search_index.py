"""Fitted retrievers with their gallery, in one file."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from torchcp.collection.corpus import Corpus
from torchcp.collection.items import Items
from torchcp.encoders.names import are_aligned
from torchcp.linalg.tensors import as_matrix
from torchcp.retrieval.retriever import CrossModalRetriever
from torchcp.retrieval.shared_space import CLASS_WEIGHT, directions
from torchcp.runtime.devices import Device
from torchcp.runtime.storage import (
    Format,
    from_json_tensor,
    to_json_tensor,
    under_prefix,
    with_prefix,
)

Encoders = dict[str, str | None]
"""The name of each kind's encoder, or ``None`` where it comes as features."""

_FORMAT = Format("torchcp.index", version=2)


@dataclass(frozen=True, eq=False)
class SearchIndex:
    """What ``torchcp index`` writes and ``torchcp search`` reads.

    Attributes:
        retrievers: A score is the mean of theirs, or without any the plain cosine.
        galleries: The images and the texts, embedded. One of the two may be empty.
        encoders: Those of the queries.
    """

    retrievers: list[CrossModalRetriever]
    galleries: dict[str, Items]
    encoders: Encoders

    @classmethod
    def build(cls, corpus: Corpus, encoders: Encoders, *, seed: int, device: Device) -> Self:
        """Fit on an encoded corpus, if there is anything to fit on, and embed its items."""
        few = min(len(corpus.image), len(corpus.text)) < 2
        plain = one_model(encoders) and (few or not corpus.is_tied)
        index = cls([] if plain else _fit(corpus, encoders, seed, device), {}, encoders)
        return replace(index, galleries=index.embed_corpus(corpus))

    @property
    def classes(self) -> list[Any]:
        """The classes that were fitted on."""
        return self.retrievers[0].classes_ if self.retrievers else []

    @property
    def cosine_share(self) -> float:
        """The part of a score that is the encoders' own cosine."""
        shares = [retriever.cosine_share_ for retriever in self.retrievers] or [1.0]
        return sum(shares) / len(shares)

    def embed(self, kind: str, items: Items) -> Items:
        """Give encoded items the vectors whose inner products are the scores."""
        if not len(items):
            return items
        if self.retrievers:
            parts = [retriever.embed({kind: items.vectors}) for retriever in self.retrievers]
            return replace(items, vectors=torch.cat(parts, dim=1) / len(parts) ** 0.5)
        features = as_matrix(items.vectors, f"the {kind} features")
        like = next((each.vectors for each in self.galleries.values() if len(each)), features)
        if features.shape[1] != like.shape[1]:
            raise ValueError(
                f"The index holds {like.shape[1]} features an item, and these have "
                f"{features.shape[1]}. Embed both with the same encoder."
            )
        return replace(items, vectors=directions(features.to(like)))

    def embed_corpus(self, corpus: Corpus) -> dict[str, Items]:
        """Embed both kinds of item."""
        return {kind: self.embed(kind, items) for kind, items in corpus.sources.items()}

    def save(self, path: Path) -> None:
        """Write atomically. Images' paths start from the file, so that both can move together."""
        tensors: dict[str, Tensor] = {}
        retrievers, folder = [], path.resolve().parent
        for number, retriever in enumerate(self.retrievers):
            own, about = retriever._state()
            tensors |= with_prefix(f"retriever{number}.", own)
            retrievers.append(about)
        for name, items in self.galleries.items():
            listing = {"ids": items.ids, "named": items.named, "labels": list(items.labels)}
            listing["contents"] = [_relative(each, folder) for each in items.contents]
            tensors |= {name: items.vectors, f"{name}.listing": to_json_tensor(listing)}
        _FORMAT.save(path, tensors, {"retrievers": retrievers, "encoders": self.encoders})

    @classmethod
    def load(cls, path: Path, *, device: Device = None) -> Self:
        """Read what :meth:`save` wrote."""
        with _FORMAT.reading(path) as (tensors, info):
            retrievers = [
                CrossModalRetriever._from_state(
                    under_prefix(f"retriever{number}.", tensors), about, device
                )
                for number, about in enumerate(info["retrievers"])
            ]
            # Version 1 has the listings in its header.
            listings = info.get("galleries") or {
                name: from_json_tensor(tensors[f"{name}.listing"]) for name in ("image", "text")
            }
            galleries = {
                name: _gallery(name, listings[name], tensors[name].to(device), path)
                for name in ("image", "text")
            }
            encoders = {name: info["encoders"][name] for name in galleries}
        return cls(retrievers, galleries, encoders)


def one_model(encoders: Encoders) -> bool:
    """Tell whether the encoders are the two towers of one model, and so share a space."""
    image, text = encoders["image"], encoders["text"]
    return image is not None and text is not None and are_aligned(image, text)


def fit_retriever(
    corpus: Corpus, encoders: Encoders, *, seed: int, device: Device, by_class: bool = True
) -> CrossModalRetriever:
    """Fit on the classes if there are any and they are wanted, and otherwise on the pairs."""
    labels = corpus.relevance() if by_class and corpus.is_labelled else None
    shared = one_model(encoders) or None
    retriever = CrossModalRetriever(shared_space=shared, random_state=seed, device=device)
    return retriever.fit(corpus.features, labels, must_link=corpus.pairs)


def _fit(
    corpus: Corpus, encoders: Encoders, seed: int, device: Device
) -> list[CrossModalRetriever]:
    first = fit_retriever(corpus, encoders, seed=seed, device=device)
    if not first.classes_ or 2 * len(corpus.pairs) < len(corpus.image):
        return [first]
    # Classes cannot tell a dog on a sofa from any other sofa. Enough pairs can, and so can the
    # cosine of a shared space, as long as the classes do not outweigh it.
    if first._shared:
        first._shared = replace(first._shared, weight=CLASS_WEIGHT)
    return [first, fit_retriever(corpus, encoders, seed=seed, device=device, by_class=False)]


def _relative(content: Path | str, folder: Path) -> str:
    if isinstance(content, str):
        return content
    with suppress(ValueError):  # On Windows no relative path leads to another drive.
        return Path(os.path.relpath(content.resolve(), folder)).as_posix()
    return content.resolve().as_posix()


def _gallery(name: str, stored: dict[str, Any], vectors: Tensor, path: Path) -> Items:
    contents, folder = stored["contents"], path.resolve().parent
    if name == "image":
        contents = [Path(os.path.normpath(folder / each)) for each in contents]
    return Items(stored["ids"], stored["named"], contents, stored["labels"], vectors)

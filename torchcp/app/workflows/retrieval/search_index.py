"""Fitted retrievers with their gallery, in one file."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcp.app.workflows.retrieval.names import Names
from torchcp.encoders.names import Encoders, one_model
from torchcp.io.collection.corpus import Corpus
from torchcp.io.collection.items import Items
from torchcp.linalg.tensors import as_matrix
from torchcp.retrieval.hubs import Bank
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

_FORMAT = Format("torchcp.index", version=4)


@dataclass(frozen=True, eq=False)
class SearchIndex:
    """What ``torchcp index`` writes and ``torchcp search`` reads.

    Attributes:
        retrievers: A score is the mean of theirs, or without any the plain cosine.
        galleries: The images and the texts, embedded. One of the two may be empty.
        encoders: Those of the queries.
        bank: Typical text queries, if any were given. The galleries' vectors then end in minus
            each item's penalty as a hub, and those of text queries in 1.
    """

    retrievers: list[CrossModalRetriever]
    galleries: dict[str, Items]
    encoders: Encoders
    bank: Bank | None = None

    @classmethod
    def build(
        cls,
        corpus: Corpus,
        encoders: Encoders,
        *,
        seed: int,
        device: Device,
        typical: Items | None = None,
        names: Names | None = None,
    ) -> Self:
        """Fit on an encoded corpus, if there is anything to fit on, and embed its items."""
        few = min(len(corpus.image), len(corpus.text)) < 2
        plain = not names and (not corpus.is_tied or (few and one_model(encoders)))
        index = cls([] if plain else _fit(corpus, encoders, seed, device, names), {}, encoders)
        if typical:
            for retriever in index.retrievers:
                retriever._hubs = None  # Real queries make a better bank than captions do.
        galleries = {kind: index.embed(kind, items) for kind, items in corpus.sources.items()}
        index = replace(index, galleries=galleries)
        return index._with_bank(typical) if typical else index

    def _with_bank(self, typical: Items) -> Self:
        queries = self.embed("text", typical).vectors
        bank = Bank.of(queries, self.galleries[self.searched_by("text")].vectors)
        galleries = {kind: _penalised(items, bank) for kind, items in self.galleries.items()}
        return replace(self, galleries=galleries, bank=bank)

    def searched_by(self, kind: str) -> str:
        """Return the kind of item that such queries find by default: the other, if there is any."""
        other = "text" if kind == "image" else "image"
        return other if len(self.galleries[other]) else kind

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
        """Give encoded items the vectors that a gallery holds."""
        items = self._placed(kind, items)
        return _penalised(items, self.bank) if self.bank else items

    def embed_queries(self, kind: str, items: Items) -> Items:
        """Give encoded queries the vectors whose inner products with a gallery's are the scores."""
        items = self._placed(kind, items)
        if not self.bank:
            return items
        return replace(items, vectors=pad(items.vectors, (0, 1), value=float(kind == "text")))

    def _placed(self, kind: str, items: Items) -> Items:
        if not len(items):
            return items
        if self.retrievers:
            parts = [retriever.embed({kind: items.vectors}) for retriever in self.retrievers]
            return replace(items, vectors=torch.cat(parts, dim=1) / len(parts) ** 0.5)
        features = as_matrix(items.vectors, f"the {kind} features")
        like = next((each.vectors for each in self.galleries.values() if len(each)), features)
        like = self.bank.queries if self.bank else like
        if features.shape[1] != like.shape[1]:
            raise ValueError(
                f"The index holds {like.shape[1]} features an item, and these have "
                f"{features.shape[1]}. Embed both with the same encoder."
            )
        return replace(items, vectors=directions(features.to(like)))

    def embed_corpus(self, corpus: Corpus) -> dict[str, Items]:
        """Embed both kinds of item, so that each ranks the other as a search would."""
        images, texts = self.embed("image", corpus.image), self.embed_queries("text", corpus.text)
        return {"image": images, "text": texts}

    def save(self, path: Path) -> None:
        """Write atomically. Images' paths start from the file, so that both can move together."""
        tensors = with_prefix("bank.", self.bank._asdict() if self.bank else {})
        retrievers, folder = [], path.resolve().parent
        for number, retriever in enumerate(self.retrievers):
            own, about = retriever._state()
            tensors |= with_prefix(f"retriever{number}.", own)
            retrievers.append(about)
        for name, items in self.galleries.items():
            labels = [sorted(x) if isinstance(x, frozenset) else x for x in items.labels]
            listing = {"ids": items.ids, "named": items.named, "labels": labels}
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
            bank = {key: x.to(device) for key, x in under_prefix("bank.", tensors).items()}
            return cls(retrievers, galleries, encoders, Bank(**bank) if bank else None)


def fit_retriever(
    corpus: Corpus,
    encoders: Encoders,
    *,
    seed: int,
    device: Device,
    by_class: bool = True,
    names: Names | None = None,
) -> CrossModalRetriever:
    """Fit on the pairs, on the classes if there are any and they are wanted, and on any names."""
    labels = corpus.relevance() if by_class and corpus.is_labelled else None
    features = names and names.features(corpus, encoders)
    shared = one_model(encoders) or isinstance(features, Tensor) or None
    retriever = CrossModalRetriever(shared_space=shared, random_state=seed, device=device)
    if names is None:
        return retriever.fit(corpus.features, labels, must_link=corpus.pairs)
    return retriever.fit(
        corpus.features,
        labels and {kind: names.spelling(each) for kind, each in labels.items()},
        must_link=corpus.pairs if len(corpus.pairs) else None,
        paired=bool(len(corpus.pairs)),
        class_features=features,
        class_names=names.items.ids,
    )


def _fit(
    corpus: Corpus, encoders: Encoders, seed: int, device: Device, names: Names | None
) -> list[CrossModalRetriever]:
    if names and not len(corpus.text):  # The names are then all the texts that there are.
        corpus = replace(corpus, text=replace(names.items, labels=names.items.ids))
    first = fit_retriever(corpus, encoders, seed=seed, device=device, names=names)
    by_pairs = first.classes_ and 2 * len(corpus.pairs) >= len(corpus.image)
    # Classes cannot tell a dog on a sofa from any other sofa. Enough pairs can, and so can the
    # cosine of a shared space, as long as the classes do not outweigh it.
    if first._shared and (by_pairs or names):
        first._shared = replace(first._shared, weight=CLASS_WEIGHT)
    if not by_pairs:
        return [first]
    return [first, fit_retriever(corpus, encoders, seed=seed, device=device, by_class=False)]


def _penalised(items: Items, bank: Bank) -> Items:
    if not len(items):
        return items
    penalty = bank.penalty(items.vectors)[:, None]
    return replace(items, vectors=torch.cat([items.vectors, -penalty], dim=1))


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
    labels = [frozenset(x) if isinstance(x, list) else x for x in stored["labels"]]
    return Items(stored["ids"], stored["named"], contents, labels, vectors)

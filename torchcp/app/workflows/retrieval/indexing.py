"""From a user's images and texts to an index, and from more of them to a larger one."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from torchcp.app.workflows.outputs import written_together
from torchcp.app.workflows.retrieval.evaluating import TEST_FRACTION, encoders_of, write_report
from torchcp.app.workflows.retrieval.names import Names
from torchcp.app.workflows.retrieval.search_index import SearchIndex
from torchcp.encoders.loading import load_encoder
from torchcp.encoders.names import DEFAULT_ENCODER, Encoders, one_model
from torchcp.io.collection.corpus import Corpus
from torchcp.io.collection.corpus_files import CorpusFiles
from torchcp.io.collection.encoding import Encoding
from torchcp.io.collection.items import Items
from torchcp.io.collection.listing import list_items
from torchcp.io.table.naming import FreeNames
from torchcp.runtime.devices import best_device

_OR_ONE_MODEL = " Only encoders that share a space, such as the default, need no captions."


def make_index(
    files: CorpusFiles,
    named: Encoders,
    encoding: Encoding,
    out: Path,
    *,
    queries: Path | None = None,
    names: Path | None = None,
    report: Path | None = None,
    seed: int = 0,
) -> dict[str, Any]:
    """Encode, fit and save, and return a summary. A failure leaves earlier files as they were."""
    device, corpus = best_device(encoding.device), files.read()
    encoders = _query_encoders(encoders_of(corpus, named), corpus)
    typical = _typical_queries(queries, encoders) if queries else None
    classes = Names.read(names) if names else None
    if classes and len(corpus.image) < 2:
        raise ValueError("--names needs two or more images. To name texts, use `torchcp cluster`.")
    if not _is_one_space(corpus, encoders, bool(typical or classes)):
        files.check_tied(corpus, _OR_ONE_MODEL)
    elif report:
        files.check_tied(corpus, " --report has nothing to score without pairs or classes.")
    _check_text_tower(encoders, corpus)
    classes = classes and classes.encoded(encoders, encoding)
    corpus = corpus.encoded(named, encoding)
    if typical:
        typical = encoding.encode(typical, encoders["text"] if typical.contents else None)
    build = partial(
        SearchIndex.build,
        encoders=encoders,
        seed=seed,
        device=device,
        typical=typical,
        names=classes,
    )
    index = build(corpus)
    with written_together(out, report) as (index_file, page):
        assert index_file is not None
        index.save(index_file)
        if page:
            train, test = corpus.split(TEST_FRACTION, seed)
            write_report(page, files.name, test, build(train).embed_corpus(test))
    return _summary(index, out) | {"pairs": len(corpus.pairs)}


def add_to_index(
    files: CorpusFiles, named: Encoders, encoding: Encoding, path: Path
) -> dict[str, Any]:
    """Encode the items that an index lacks, embed them by its fit, and return a summary."""
    index, corpus = SearchIndex.load(path, device=best_device(encoding.device)), files.read()
    encoding.check_used(*corpus.sources.values())
    galleries, added = dict(index.galleries), {}
    for kind, items in corpus.sources.items():
        _check_addable(kind, items, index, named[kind])
        if len(new := _missing(items, galleries[kind])):
            new = encoding.encode(new, index.encoders[kind] if new.contents else None)
            galleries[kind] = _joined(galleries[kind], index.embed(kind, new))
        added[f"{kind}s"] = len(new)
    index = replace(index, galleries=galleries)
    index.save(path)
    return _summary(index, path) | {"added": added}


def _summary(index: SearchIndex, path: Path) -> dict[str, Any]:
    sizes = {f"{kind}s": len(items) for kind, items in index.galleries.items()}
    fit = {"classes": index.classes, "encoders": index.encoders, "cosine_share": index.cosine_share}
    typical = len(index.bank.queries) if index.bank else 0
    return {"out": str(path), **sizes, **fit, "queries": typical}


def _query_encoders(encoders: Encoders, corpus: Corpus) -> Encoders:
    """Queries of a kind that the corpus lacks go to the other tower of the same model."""
    present = next(encoders[kind] for kind, items in corpus.sources.items() if len(items))
    return {
        kind: encoders[kind] if len(items) else encoders[kind] or present
        for kind, items in corpus.sources.items()
    }


def _typical_queries(path: Path, encoders: Encoders) -> Items:
    queries = list_items(path, "text").without_blanks()
    if len(queries) < 2:
        raise ValueError(f"{path} needs two or more typical queries; a few dozen are better.")
    if queries.contents and not encoders["text"]:
        raise ValueError(
            f"The items are features, so no encoder is known for the texts of {path}. Give "
            "--queries as features too; `torchcp embed` makes them."
        )
    return queries


def _is_one_space(corpus: Corpus, encoders: Encoders, has_queries: bool) -> bool:
    """Tell whether queries can be compared with the items without a fit."""
    # Features do not say where they come from, but typical queries or names beside them do.
    alone = not len(corpus.image) or not len(corpus.text)
    return one_model(encoders) or (alone and has_queries)


def _check_text_tower(encoders: Encoders, corpus: Corpus) -> None:
    """A name does not tell whether the model has that tower, and a search would be too late."""
    if not len(corpus.text) and (name := encoders["text"]) and name != DEFAULT_ENCODER:
        try:
            load_encoder(name, "text", device="cpu")
        except ValueError as error:
            raise ValueError(f"There are no texts.{_OR_ONE_MODEL} {error}") from error


def _check_addable(kind: str, items: Items, index: SearchIndex, encoder: str | None) -> None:
    own = index.encoders[kind]
    if encoder not in (None, own):
        raise ValueError(
            f"The index's {kind}s come from {own or 'a file of features'}, and {encoder} would "
            f"not match them. Leave out --{kind}-encoder, or make a new index."
        )
    if len(items) and bool(items.contents) != bool(own):
        form = f"{kind}s themselves" if own else f"features of {kind}s"
        raise ValueError(f"The index was made from {form}, so add more of those.")


def _missing(items: Items, gallery: Items) -> Items:
    """Leave out what the gallery has: images by their path, texts by their words, or else ids."""

    def keys(each: Items) -> list[Any]:
        ids = each.ids if items.named else [None] * len(each)
        if items.modality == "image":
            return [Path(path).resolve() for path in each.contents]
        return list(zip(ids, each.contents, strict=True)) if each.contents else ids

    known = set(keys(gallery)) - {None}
    items = items.without_blanks()
    return items.take([row for row, key in enumerate(keys(items)) if key not in known])


def _joined(old: Items, new: Items) -> Items:
    if not len(old):
        return new
    labels = [label for each in (old, new) for label in each.labels or [None] * len(each)]
    return Items(
        old.ids + _free_ids(old, new),
        old.named or new.named,
        [*old.contents, *new.contents],
        labels if old.labels or new.labels else (),
        torch.cat([old.vectors, new.vectors.to(old.vectors)]),
    )


def _free_ids(old: Items, new: Items) -> list[str]:
    """Row numbers go on from the last one, and a name that is taken gets a number."""
    if not new.named:
        start = 1 + max((int(name) for name in old.ids if name.isdecimal()), default=-1)
        return [str(start + row) for row in range(len(new))]
    return list(map(FreeNames(old.ids), new.ids))

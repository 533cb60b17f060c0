"""From the file of ``--names`` to the retriever's ``class_features``."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import torch

from torchcp.app.inputs.class_names import encode_names, list_names, spelt_as
from torchcp.encoders.names import STORED, Encoders, one_model
from torchcp.io.collection.corpus import Corpus
from torchcp.io.collection.encoding import Encoding
from torchcp.io.collection.items import Items
from torchcp.io.files.arrays import is_array_file, read_arrays, split_key
from torchcp.io.infer.matrices import as_features
from torchcp.retrieval.shared_space import share_a_space
from torchcp.retrieval.supervision import read_links

_FEATURES = ("name_features", "class_features", "features", "embeddings")


@dataclass(frozen=True, eq=False)
class Names:
    """Class names, as words or as features."""

    items: Items

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a list of names, or an array file of their features."""
        if not is_array_file(path):
            return cls(list_names(path))
        file, key = split_key(path)
        arrays = read_arrays(file)
        if (key := key or next((x for x in _FEATURES if x in arrays), None)) not in arrays:
            raise ValueError(f"{file} holds {', '.join(arrays)}. Pick the names as {file}:NAME.")
        vectors = torch.from_numpy(as_features(path, arrays[key]))
        lists = (arrays[x].ravel() for x in ("names", "ids") if x in arrays)
        ids = next((list(map(str, x)) for x in lists if len(x) == len(vectors)), None)
        return cls(Items.of(ids, len(vectors), vectors=vectors))

    def encoded(self, encoders: Encoders, encoding: Encoding) -> Self:
        """Embed words by the texts' encoder."""
        if not self.items.contents:
            return self
        if not (encoder := encoders["text"]) or encoder.startswith(STORED):
            raise ValueError(
                "The texts are features, so no encoder is known for the words of --names. Give "
                "those as features too; `torchcp embed` makes them."
            )
        kind: Any = "image" if one_model(encoders) else "text"
        return replace(self, items=encode_names(self.items, kind, encoder, encoding))

    def features(self, corpus: Corpus, encoders: Encoders) -> Any:
        """Return the names for both kinds of item if those share a space, or else for the texts."""
        sizes = {kind: len(items) for kind, items in corpus.sources.items()}
        said = True if one_model(encoders) or not len(corpus.pairs) else None
        is_alike = len({x.shape[1] for x in corpus.features.values()}) == 1
        if is_alike and share_a_space(
            corpus.features, read_links(corpus.pairs, None, sizes), {}, said
        ):
            return self.items.vectors
        return {"text": self.items.vectors}

    def spelling(self, labels: list[Any]) -> list[Any]:
        """Give a label that is one of the names, but for case, the spelling of that name."""
        return (
            spelt_as(self.items, labels)
            if all(isinstance(x, str | None) for x in labels)
            else labels
        )

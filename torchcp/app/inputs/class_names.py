"""From a user's class names to vectors in the space of the items."""

import re
from collections.abc import Sequence
from dataclasses import replace

from torch.nn.functional import normalize

from torchcp.encoders.names import DEFAULT_ENCODER, Modality, is_clip
from torchcp.io.collection.encoding import Encoding
from torchcp.io.collection.items import Items
from torchcp.io.readers.names import read_names
from torchcp.io.table.classes import class_key
from torchcp.runtime.files import PathLike

# A text tower has learnt from captions, and a bare word is unlike one (Radford et al., 2021).
_CAPTIONS = ("a photo of a {}.", "a photo of the {}.", "a picture of {}.", "{}")


def list_names(path: PathLike) -> Items:
    """Return the names as ids, and as contents the texts that stand for them."""
    names = read_names(path)
    texts = [re.sub("_+", " ", name) + (more and f": {more}") for name, more in names.items()]
    return Items(list(names), contents=texts)


def spelt_as(names: Items, labels: Sequence[str | None]) -> list[str | None]:
    """Give a label that is one of the names, but for case, the spelling of that name."""
    spelling = {class_key(name): name for name in names.ids}
    return [label and spelling.get(class_key(label), label) for label in labels]


def encode_names(
    names: Items, modality: Modality | None, encoder: str | None, encoding: Encoding
) -> Items:
    """Embed the names as texts are, or as captions, for items of this ``modality`` or features."""
    if not modality and not encoder:
        raise ValueError(
            "The input holds features, so no encoder is known for --names. Give the model that "
            "made the features as --encoder."
        )
    encoder = encoder or DEFAULT_ENCODER
    pictures = modality == "image" or (not modality and is_clip(encoder))
    templates = _CAPTIONS if pictures else ("{}",)
    texts = [template.format(text) for text in names.contents for template in templates]
    try:
        vectors = encoding.embed(texts, "text", encoder).embeddings
    except ValueError as error:
        if not pictures or is_clip(encoder):
            raise
        raise ValueError(
            f"--names needs an encoder with a text tower, such as the default. {error}"
        ) from error
    return replace(names, vectors=normalize(vectors).unflatten(0, (len(names), -1)).mean(dim=1))

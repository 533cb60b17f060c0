"""Encoder names, and the other choices that a command must know without loading torch."""

import re
from typing import Literal

Modality = Literal["image", "text"]
Encoders = dict[str, str | None]
"""The name of each kind's encoder, or ``None`` where it comes as features."""
Precision = Literal["float32", "bfloat16", "float16"]

DEFAULT_ENCODER = "open_clip:ViT-B-32-256/datacomp_s34b_b86k"
"""The encoder of both images and texts when none is named."""

SENTENCES = "sentences"
"""The name of a multilingual sentence encoder, for grouping texts."""

# Stored models and indexes hold the short name, so it must always lead to this model.
_SENTENCE_MODEL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"

STORED = "stored:"
"""In place of an encoder, a benchmark's DataModule takes this and the name of a saved array."""

EXAMPLES = {
    "open_clip": "open_clip:ViT-B-32/laion2b_s34b_b79k",
    "torchvision": "torchvision:resnet50",
    "timm": "timm:resnet18.a1_in1k",
    "hf": "hf:facebook/dinov2-small",
}


def parse_name(name: str) -> tuple[str, str]:
    """Split a name into its back end and that library's own name for the model.

    Example:
        >>> parse_name("timm:resnet18.a1_in1k")
        ('timm', 'resnet18.a1_in1k')
        >>> parse_name("local-dir:models/clip")
        ('open_clip', 'local-dir:models/clip')
    """
    if name == SENTENCES:
        return "hf", _SENTENCE_MODEL
    backend, _, model = name.partition(":")
    if backend in ("hf-hub", "local-dir") and model:
        return "open_clip", name
    if backend not in EXAMPLES or not model:
        examples = ", ".join(EXAMPLES.values())
        raise ValueError(
            f"{name!r} is not an encoder name. Write {SENTENCES}, or BACKEND:MODEL, as in "
            f"{examples}."
        )
    return backend, model


def is_clip(name: str) -> bool:
    """Tell by its name a model that learnt its texts from the captions of pictures.

    Example:
        >>> is_clip(DEFAULT_ENCODER), is_clip("hf:openai/clip-vit-base-patch32"), is_clip(SENTENCES)
        (True, True, False)
    """
    backend, model = parse_name(name)
    return backend == "open_clip" or bool(re.search(r"(clip|siglip)[^/]*/?$", model.lower()))


def are_aligned(image_encoder: str, text_encoder: str) -> bool:
    """Tell whether two names are the towers of one model, whose cosines compare image with text.

    Args:
        image_encoder: The name of the images' encoder.
        text_encoder: That of the texts'.

    Example:
        >>> are_aligned(DEFAULT_ENCODER, DEFAULT_ENCODER)
        True
        >>> are_aligned("hf:facebook/dinov2-small", DEFAULT_ENCODER)
        False
    """
    if image_encoder.startswith(STORED) or text_encoder.startswith(STORED):
        return False
    backend, model = parse_name(image_encoder)
    return backend in ("open_clip", "hf") and (backend, model) == parse_name(text_encoder)


def one_model(encoders: Encoders) -> bool:
    """Tell whether both kinds have encoders, and those are aligned."""
    image, text = encoders["image"], encoders["text"]
    return image is not None and text is not None and are_aligned(image, text)

"""From the flags of ``index`` and ``evaluate`` to what their workflows take."""

import argparse
from pathlib import Path

from torchcp.io.collection.corpus_files import CorpusFiles


def corpus_files(arguments: argparse.Namespace, prefix: str = "") -> CorpusFiles:
    """Gather what ``options.add_collection_arguments`` parsed under ``prefix``."""
    names = ("collection", "images", "texts", "labels", "text_labels")
    return CorpusFiles(
        **{name: Path(path) for name in names if (path := getattr(arguments, prefix + name))},
        labels_from_folders=arguments.labels_from_folders,
        captions=arguments.captions,
        flag="--" + prefix.replace("_", "-"),
    )


def named_encoders(arguments: argparse.Namespace) -> dict[str, str | None]:
    """Return the encoder that the flags name for each kind of item."""
    return {"image": arguments.image_encoder, "text": arguments.text_encoder}

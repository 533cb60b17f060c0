"""The flags that name an input and say how to encode it."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, get_args

from torchcp.encoders.names import DEFAULT_ENCODER, SENTENCES, Modality, Precision, is_clip

if TYPE_CHECKING:
    from torchcp.app.inputs.collection import Collection
    from torchcp.io.collection.encoding import Encoding

_COLUMNS = {
    "id": "names the items",
    "text": "holds the texts; may be repeated, to join several",
    "label": "holds some items' classes, in --labels if that is given",
}


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that :func:`open_collection` reads."""
    add = parser.add_argument
    add("input", type=Path, metavar="INPUT", help="a folder of images, or texts, or features")
    add(
        "--constraints",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="a table of two items, 'must' or 'cannot', and perhaps a weight; may be repeated",
    )
    add(
        "--labels",
        type=Path,
        metavar="FILE",
        help="a table of some items and their classes, or an earlier output with corrections",
    )
    add(
        "--names",
        type=Path,
        metavar="FILE",
        help="the classes' names, one a line, perhaps with ': a description'; needs no labels",
    )
    add(
        "--previous",
        type=Path,
        metavar="FILE",
        help="an earlier output: its numbers are kept, and only what --labels changes in it counts",
    )
    add_encoder_argument(parser)
    add("--modality", choices=get_args(Modality), help="what to take from a folder of both")
    add_column_arguments(parser, "id", "text", "label")
    add_encoding_arguments(parser)


def add_column_arguments(parser: argparse.ArgumentParser, *kinds: str) -> None:
    """Add ``--sheet``, and ``--id-column`` and its like."""
    group = parser.add_argument_group("columns of a table (default: a guess, which is reported)")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of INPUT, if it is a workbook")
    for kind in kinds:
        action = "append" if kind == "text" else "store"
        group.add_argument(f"--{kind}-column", action=action, metavar="NAME", help=_COLUMNS[kind])


def add_encoder_argument(parser: argparse.ArgumentParser, flag: str = "--encoder") -> None:
    """Add a flag that names an encoder. Its value is ``None`` when it is not given."""
    parser.add_argument(
        flag,
        metavar="NAME",
        help=f"{SENTENCES}, open_clip:…, hf:…, timm:… or torchvision:… "
        f"(default: {DEFAULT_ENCODER})",
    )


def add_encoding_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that :func:`encoding` reads."""
    group = parser.add_argument_group("encoding")
    group.add_argument("--device", help="cpu, cuda, cuda:1, … (default: a GPU if there is one)")
    group.add_argument(
        "--precision",
        choices=get_args(Precision),
        default="float32",
        help="the encoder's arithmetic (default: float32)",
    )
    group.add_argument(
        "--batch-size", type=int, default=32, metavar="N", help="items at a time (default: 32)"
    )
    group.add_argument("--no-cache", action="store_true", help="leave $TORCHCP_CACHE alone")
    group.add_argument(
        "--skip-unreadable", action="store_true", help="list unreadable images and go on"
    )


def encoding(arguments: argparse.Namespace) -> Encoding:
    """Return what the encoding flags say."""
    from torchcp.io.collection.encoding import Encoding

    return Encoding(
        device=arguments.device,
        precision=arguments.precision,
        batch_size=arguments.batch_size,
        cache=not arguments.no_cache,
        skip_unreadable=arguments.skip_unreadable,
    )


def open_collection(arguments: argparse.Namespace) -> Collection:
    """Read the input and its tables, and encode the items."""
    return read_collection(arguments).encoded(arguments.encoder, encoding(arguments))


def read_collection(arguments: argparse.Namespace) -> Collection:
    """Read the input and its tables, and check them against each other."""
    from torchcp.app.inputs.collection import Collection
    from torchcp.app.workflows.clustering.clusters import check_request

    collection = Collection.read(
        arguments.input,
        constraints=arguments.constraints,
        labels=arguments.labels,
        names=arguments.names,
        previous=arguments.previous,
        modality=arguments.modality,
        id_column=arguments.id_column,
        text_column=arguments.text_column,
        label_column=arguments.label_column,
        sheet=arguments.sheet,
    )
    check_request(collection, getattr(arguments, "clusters", None))
    if collection.items.modality == "text" and is_clip(arguments.encoder or DEFAULT_ENCODER):
        advice = f"CLIP is made for captions. Texts group better with --encoder {SENTENCES}."
        print(f"torchcp: note: {advice}", file=sys.stderr)
    return collection

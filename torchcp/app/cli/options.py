"""Flags that several commands share, and the checks and printing that go with them."""

import argparse
import os
import re
import sys
from pathlib import Path

from torchcp.app.cli import inputs

_OUTPUTS = ("out", "report", "save", "curves")
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def count(text: str) -> int:
    """Parse a whole number of at least 1."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def seed(text: str) -> int:
    """Parse a whole number that every generator takes."""
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number below 2**32")
    return int(text)


def fraction(text: str) -> float:
    """Parse a number strictly between 0 and 1."""
    if not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not between 0 and 1")
    return float(text)


def table_file(text: str) -> Path:
    """Parse the name of a file, before ``Path`` drops the slash that shows a folder."""
    if text.endswith(("/", os.sep)):
        raise argparse.ArgumentTypeError(
            f"{text} is a folder. Name a file, or copy photographs with `torchcp cluster --folders`"
        )
    return Path(text)


def add_table_arguments(
    parser: argparse.ArgumentParser, details: str, *, required: bool = True
) -> None:
    """Add ``--out`` for a table of the items, and ``--details``, which writes what it is told."""
    formats = ".csv, .tsv, .xlsx, .json, .jsonl or .parquet"
    parser.add_argument("--out", type=table_file, required=required, metavar="FILE", help=formats)
    parser.add_argument("--details", action="store_true", help=f"write {details}")


def add_output_arguments(parser: argparse.ArgumentParser, report: str) -> None:
    """Add ``--report``, whose page shows what ``report`` says, and ``--json``."""
    parser.add_argument("--report", type=Path, metavar="FILE", help=f"an HTML page of {report}")
    add_json_argument(parser)


def add_json_argument(parser: argparse.ArgumentParser) -> None:
    """Add ``--json``."""
    parser.add_argument("--json", action="store_true", help="print one JSON object and no prose")


def add_seed_argument(parser: argparse.ArgumentParser) -> None:
    """Add ``--seed``."""
    parser.add_argument(
        "--seed", type=seed, default=0, metavar="N", help="of all draws (default: 0)"
    )


def add_collection_arguments(parser: argparse.ArgumentParser, also: str = "") -> None:
    """Add the ways of naming images, texts and labels; COLLECTION may ``also`` be other things."""
    parser.add_argument(
        "collection",
        nargs="?",
        metavar="COLLECTION",
        help=f"{also}a table with the columns image, text and perhaps label, or a folder of "
        "images and .txt files of the same names",
    )
    for flag, text in (
        ("--images", "a folder of images, or their features; with a table, where its images are"),
        ("--texts", "a file or folder of texts, or their features"),
        ("--labels", "the images' classes; a text takes the class of its image"),
        ("--text-labels", "the texts' classes, for texts that have no image"),
    ):
        parser.add_argument(flag, type=Path, metavar="PATH", help=text)
    parser.add_argument(
        "--labels-from-folders", action="store_true", help="an item's folder is its class"
    )
    parser.add_argument(
        "--names", type=Path, metavar="FILE", help="class names, or their features, to fit on"
    )
    parser.add_argument(
        "--captions",
        choices=("joined", "separate"),
        help="whether an image's captions are one text (default: a text for each file or row)",
    )
    inputs.add_encoder_argument(parser, "--image-encoder")
    inputs.add_encoder_argument(parser, "--text-encoder")
    add_seed_argument(parser)
    inputs.add_encoding_arguments(parser)


def check_outputs(arguments: argparse.Namespace, *, table: bool = False) -> None:
    """Check the output files before the slow part; with ``table``, the format of ``--out`` too."""
    from torchcp.app.workflows.outputs import check_writable
    from torchcp.io import check_table_path

    given = vars(arguments) | {"collection": Path(getattr(arguments, "collection", None) or "")}
    outputs = {f"--{name}": path for name in _OUTPUTS if (path := given.pop(name, None))}
    values = (
        x for value in given.values() for x in (value if isinstance(value, list) else [value])
    )
    check_writable(outputs, [value for value in values if isinstance(value, Path)])
    if table and arguments.out:
        check_table_path(arguments.out)


def say(line: str) -> None:
    """Print a line in which a user's text can neither steer the terminal nor fail to encode."""
    encoding = sys.stdout.encoding or "utf-8"
    print(_CONTROLS.sub(" ", line).encode(encoding, "backslashreplace").decode(encoding))


def say_written(arguments: argparse.Namespace) -> None:
    """Name what ``--out``, ``--report``, ``--save`` and ``--folders`` were given."""
    *others, last = map(str, filter(None, map(vars(arguments).get, (*_OUTPUTS, "folders"))))
    say(f"Wrote {', '.join(others)} and {last}." if others else f"Wrote {last}.")

"""``torchcp embed``: from a folder of images, or from texts, to a file of embeddings."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any, get_args

from torchcp.app.cli import inputs, options, summaries
from torchcp.encoders.names import Modality


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser(
        "embed",
        help="turn images or texts into embeddings",
        description="Embed images or texts with a pretrained model. What is done once is cached.",
    )
    parser.add_argument(
        "input",
        type=Path,
        metavar="INPUT",
        help="a folder of images or of .txt files, a .txt file of one text a line, or a table",
    )
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help=".npz (embeddings and ids), .csv (the same) or .npy (embeddings alone)",
    )
    inputs.add_encoder_argument(parser)
    parser.add_argument(
        "--modality",
        choices=get_args(Modality),
        help="what to take from a folder that holds both (default: image)",
    )
    options.add_json_argument(parser)
    inputs.add_column_arguments(parser, "id", "text")
    inputs.add_encoding_arguments(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Embed, write and sum up."""
    options.check_outputs(arguments)
    from torchcp.app.workflows.embeddings import embed_to_file

    done = embed_to_file(
        arguments.input,
        arguments.out,
        encoder=arguments.encoder,
        encoding=inputs.encoding(arguments),
        modality=arguments.modality,
        id_column=arguments.id_column,
        text_column=arguments.text_column,
        sheet=arguments.sheet,
    )
    if done is None:
        return
    if arguments.json:
        print(json.dumps({"out": str(arguments.out), **asdict(done)}))
        return
    tally = f"{done.encoded:,} encoded, {done.items - done.encoded:,} cached or repeated"
    tally += f", {len(done.skipped):,} skipped" if done.skipped else ""
    shape = f"{done.items:,} × {done.dim}"
    summaries.say_columns(done.columns)
    options.say(f"Wrote {shape} {done.modality} embeddings to {arguments.out} ({tally}).")

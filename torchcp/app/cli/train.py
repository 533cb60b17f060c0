"""``torchcp fit``, ``validate``, ``test`` and ``predict``, whose options are LightningCLI's."""

import argparse
from typing import Any

SUMMARIES = {
    "fit": "train a model as a YAML config describes",
    "validate": "score a checkpoint on the validation split",
    "test": "score a checkpoint on the test split",
    "predict": "write a checkpoint's clusters or embeddings to a file",
}


def register(commands: Any) -> None:
    """Add the four commands."""
    for name, summary in SUMMARIES.items():
        # With no prefix that can be typed, every option is passed on, --help included.
        parser = commands.add_parser(name, help=summary, add_help=False, prefix_chars="\0")
        parser.add_argument("options", nargs=argparse.REMAINDER)
        parser.set_defaults(run=run, command=name)


def run(arguments: argparse.Namespace) -> None:
    """Hand the options to Lightning."""
    if arguments.command == "predict" and any(x[:1] != "-" for x in arguments.options[:1]):
        raise ValueError(
            "predict runs a checkpoint on the data of its --config, and takes no input path. To "
            "place new items in clusters, run `torchcp cluster ... --save MODEL`, then "
            f"`torchcp assign MODEL {arguments.options[0]} --out FILE`."
        )
    from torchcp.app.cli.trainer import run_trainer

    run_trainer(arguments.command, arguments.options)

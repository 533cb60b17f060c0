"""``torchcp assign``: place new items in the clusters that ``torchcp cluster --save`` stored."""

import argparse
import json
from pathlib import Path
from typing import Any

from torchcp.app.cli import inputs, options, summaries


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser(
        "assign",
        help="place new items in saved clusters",
        description="Give each item of INPUT its likeliest cluster, with that cluster's name, a "
        "confidence, and 'no' under 'fits' if the item is unlike the members of every cluster.",
    )
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="a file from `torchcp cluster --save`")
    add("input", type=Path, metavar="INPUT", help="items of the kind that were clustered")
    options.add_table_arguments(parser, "the input's own columns in place of the id")
    options.add_json_argument(parser)
    add("--encoder", metavar="NAME", help="(default: the one that the model names)")
    inputs.add_column_arguments(parser, "id", "text")
    inputs.add_encoding_arguments(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Load, place, write and sum up."""
    options.check_outputs(arguments, table=True)
    from torchcp.app.workflows.clustering.assigning import ClusterModel

    model = ClusterModel.load(arguments.model, device=arguments.device)
    collection = model.read(
        arguments.input,
        id_column=arguments.id_column,
        text_column=arguments.text_column,
        sheet=arguments.sheet,
    )
    placed = model.assign(collection, inputs.encoding(arguments), arguments.encoder)
    placed.write(arguments.out, details=arguments.details)
    if arguments.json:
        print(json.dumps({"out": str(arguments.out), **placed.summary()}))
    else:
        summaries.say_assignment(placed.summary())
        options.say_written(arguments)

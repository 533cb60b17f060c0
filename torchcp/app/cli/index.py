"""``torchcp index``: fit a retriever on a user's images and texts, and save it with them."""

import argparse
import json
from pathlib import Path
from typing import Any

from torchcp.app.cli import inputs, options


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser(
        "index",
        help="make images and texts searchable by each other",
        description="Fit a retriever on paired or labelled images and texts, and save it with "
        "them for `torchcp search`. With encoders that share a space, such as the default, a "
        "folder of images is enough; so are texts alone.",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the index")
    parser.add_argument(
        "--add", action="store_true", help="add the new items to that index, and keep its fit"
    )
    parser.add_argument(
        "--queries",
        type=Path,
        metavar="FILE",
        help="typical text queries, or their features: items that match them all are lowered",
    )
    options.add_collection_arguments(parser)
    options.add_output_arguments(parser, "how a second fit does on a held-out fifth")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Read, fit, save and sum up."""
    options.check_outputs(arguments)
    for flag in ("report", "queries", "names"):
        if arguments.add and getattr(arguments, flag):
            raise ValueError(f"--add fits nothing, so there is no --{flag}. Leave one of them out.")
    from torchcp.app.cli import sources
    from torchcp.app.workflows.retrieval.indexing import add_to_index, make_index

    files, encoders = sources.corpus_files(arguments), sources.named_encoders(arguments)
    given = files, encoders, inputs.encoding(arguments), arguments.out
    if arguments.add:
        summary = add_to_index(*given)
    else:
        summary = make_index(
            *given,
            queries=arguments.queries,
            names=arguments.names,
            report=arguments.report,
            seed=arguments.seed,
        )
    if arguments.json:
        print(json.dumps(summary))
        return
    options.say(_describe(summary))
    if arguments.queries:
        options.say(f"Hubs are lowered by {summary['queries']:,} typical queries.")
    options.say_written(arguments)


def _describe(summary: dict[str, Any]) -> str:
    sizes = "{images:,} images and {texts:,} texts"
    if "added" in summary:
        return f"Added {sizes.format(**summary['added'])}. The index has {sizes.format(**summary)}."
    if summary["cosine_share"] == 1:
        why = f", since a fit on {summary['pairs']:,} pairs adds nothing sure" * bool(
            summary["pairs"]
        )
        return f"{sizes.format(**summary)}, ranked by their own cosines{why}."
    also = f" and {len(summary['classes']):,} classes" if summary["classes"] else ""
    return f"{sizes.format(**summary)}, fitted on {summary['pairs']:,} pairs{also}."

"""``torchcp search``: query an index by text or by image."""

import argparse
import json
import textwrap
from pathlib import Path
from typing import Any, get_args

from torchcp.app.cli import inputs, options
from torchcp.encoders.names import Modality


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser(
        "search",
        help="query an index by text or by image",
        description="Print the items of an index that best match each query.",
    )
    parser.add_argument("index", type=Path, metavar="INDEX", help="a file from `torchcp index`")
    query = parser.add_mutually_exclusive_group(required=True).add_argument
    query("--text", nargs="+", action="extend", metavar="QUERY", help="each in quotes")
    query("--text-file", type=Path, metavar="PATH", help="a file of texts, or of their features")
    query(
        "--image", type=Path, metavar="PATH", help="an image, a folder of them, or their features"
    )
    add = parser.add_argument
    add("-k", "--top", type=options.count, default=10, metavar="K", help="hits (default: 10)")
    add("--among", choices=get_args(Modality), help="what to find (default: the other kind)")
    for flag, text in (
        ("--like", "right: find more like them"),
        ("--unlike", "wrong: put them last"),
    ):
        add(
            flag, nargs="+", action="extend", default=[], metavar="ID", help=f"hits that are {text}"
        )
    add("--out", type=Path, metavar="FILE", help="the hits as a table, such as .csv or .xlsx")
    options.add_output_arguments(parser, "the queries and their hits")
    add("--encoder", metavar="NAME", help="for the queries (default: the one that the index names)")
    inputs.add_encoding_arguments(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Embed the queries, rank the gallery, and print or write the hits."""
    options.check_outputs(arguments, table=True)
    from torchcp.app.workflows.retrieval.searching import SearchResults

    search = SearchResults.run(
        arguments.index,
        arguments.image or arguments.text_file or arguments.text,
        "image" if arguments.image else "text",
        inputs.encoding(arguments),
        k=arguments.top,
        among=arguments.among,
        encoder=arguments.encoder,
        like=arguments.like,
        unlike=arguments.unlike,
    )
    search.write(arguments.out, arguments.report)
    if arguments.json:
        print(json.dumps({"results": search.results}))
    elif arguments.out:
        options.say_written(arguments)
    else:
        _print(search.results)


def _print(results: list[dict[str, Any]]) -> None:
    for result in results:
        options.say(result["query"])
        for rank, hit in enumerate(result["hits"], start=1):
            text = textwrap.shorten(hit.get("text", ""), 80, placeholder="...")
            options.say(f"{rank:4}  {hit['score']:.3f}  {hit['id']}  {text}".rstrip())

"""``torchcp review``: sort a collection in the browser by answering questions."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchcp.app.cli import inputs, options, summaries
from torchcp.app.cli.options import say

if TYPE_CHECKING:
    from socket import socket

    from torchcp.app.review.session import Session


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser(
        "review",
        help="sort images or texts in the browser by answering questions",
        description="Serve a page, to this machine only, that asks which items of INPUT belong "
        "together, shows the groups, and exports them. The same command resumes.",
    )
    parser.add_argument(
        "--answers", type=Path, required=True, metavar="FILE", help="the table that keeps them"
    )
    add_page_arguments(parser)
    inputs.add_input_arguments(parser)
    options.add_seed_argument(parser)
    parser.set_defaults(run=run)


def add_page_arguments(parser: argparse.ArgumentParser) -> None:
    """Add ``--port`` and ``--no-browser``."""
    add = parser.add_argument
    add("--port", type=_port, default=0, metavar="N", help="of the page (default: a free one)")
    add("--no-browser", action="store_true", help="only print the page's address")


def run(arguments: argparse.Namespace) -> None:
    """Check all that can fail, encode, and serve until Ctrl-C."""
    from torchcp import ActiveClustering
    from torchcp.app.review.server import listen
    from torchcp.app.review.session import Session
    from torchcp.app.review.store import Store, check_files, claimed

    read = arguments.input, arguments.labels, arguments.names, arguments.previous
    check_files(arguments.answers, [path for path in (*read, *arguments.constraints) if path])
    with claimed(arguments.answers), listen(arguments.port) as listener:
        collection = inputs.read_collection(arguments)
        store = Store(arguments.answers, collection)
        summaries.say_columns(collection.listed.columns)
        collection = collection.encoded(arguments.encoder, inputs.encoding(arguments))
        learner = ActiveClustering(device=arguments.device, random_state=arguments.seed)
        with Session(collection, store, learner) as session:
            serve(session, listener, browser=not arguments.no_browser)
    answers = summaries.counted(len(session.record.answers), "answer")
    say(f"Kept {answers} in {arguments.answers}. The same command goes on from here.")


def serve(session: Session, listener: socket, *, browser: bool) -> None:
    """Print the page's address, perhaps open it, and serve until Ctrl-C."""
    from torchcp.app.review.server import Server

    server, counted = Server(session, listener), summaries.counted
    items = counted(len(session.collection.items), "item")
    groups = counted(len(session.learning.groups.members), "group")
    say(f"{items} in {groups}, with {counted(len(session.record.answers), 'answer')} so far.")
    say(f"Review them at {server.address}")
    say("Press Ctrl-C to stop.")
    sys.stdout.flush()
    if browser:
        server.open_browser()
    server.run()


def _port(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**16:
        raise argparse.ArgumentTypeError(f"{text!r} is not a port, from 0 to 65535")
    return int(text)

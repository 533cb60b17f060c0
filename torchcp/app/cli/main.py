"""The entry point: choose a command, run it, and turn bad input into one line of advice."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from types import ModuleType
from typing import Any

from torchcp import __version__
from torchcp.app.cli import (
    ask,
    assign,
    cluster,
    demo,
    embed,
    evaluate,
    index,
    review,
    search,
    train,
)
from torchcp.runtime.errors import ConvergenceError, is_out_of_memory

COMMANDS: tuple[ModuleType, ...] = (
    *(demo, review, ask, cluster, assign),
    *(index, search, evaluate, embed, train),
)


def build_parser() -> argparse.ArgumentParser:
    """Return the parser; each command's ``register`` sets ``run`` as a default."""
    parser = argparse.ArgumentParser(
        prog="torchcp", description="Clustering and retrieval from a few pairs or labels."
    )
    parser.add_argument("--version", action="version", version=f"torchcp {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in COMMANDS:
        command.register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    arguments = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = partial(_show_once, set())
            arguments.run(arguments)
    except (ValueError, OSError, ImportError, MemoryError, ConvergenceError) as error:
        print(f"torchcp: error: {error}", file=sys.stderr)
        return 1
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        advice = "Use fewer items, a smaller batch size, or a device with more memory."
        reason = str(error).splitlines()[0]
        print(f"torchcp: error: Out of memory. {advice} torch says: {reason}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torchcp: interrupted", file=sys.stderr)
        return 130
    return 0


def _show_once(shown: set[str], message: Warning | str, *_: Any, **__: Any) -> None:
    """A file that serves twice, as the input and as ``--labels``, warns twice of one thing."""
    if str(message) not in shown:
        shown.add(str(message))
        print(f"torchcp: warning: {message}", file=sys.stderr)

"""``torchcp demo``: clustering and retrieval on scikit-learn's digits, with nothing to download."""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

from torchcp.app.cli import options, review


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser(
        "demo",
        help="cluster and retrieve scikit-learn's digits",
        description="Cluster the digits with and without pairs, and retrieve across two views.",
    )
    options.add_json_argument(parser)
    parser.add_argument("--review", action="store_true", help="sort the digits in the browser")
    review.add_page_arguments(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Serve the page, or else run both halves and print their figures."""
    if arguments.review and arguments.json:
        raise ValueError("--review serves a page, and has no figures for --json. Give one.")
    if not arguments.review and (arguments.port or arguments.no_browser):
        raise ValueError("--port and --no-browser are for the page. Add --review.")
    (_review if arguments.review else _measure)(arguments)


def _review(arguments: argparse.Namespace) -> None:
    from torchcp import ActiveClustering
    from torchcp.app.review.digits import digits
    from torchcp.app.review.server import listen
    from torchcp.app.review.session import Session
    from torchcp.app.review.store import Store

    with listen(arguments.port) as listener, tempfile.TemporaryDirectory() as folder:
        collection = digits(Path(folder))
        store = Store(Path(folder, "answers.csv"), collection, temporary=True)
        with Session(collection, store, ActiveClustering(random_state=0)) as session:
            review.serve(session, listener, browser=not arguments.no_browser)


def _measure(arguments: argparse.Namespace) -> None:
    from sklearn.datasets import load_digits

    from torchcp.app.workflows.demo import PAIRS, cluster_digits, retrieve_digits

    pixels, labels = load_digits(return_X_y=True)
    ari, precision = cluster_digits(pixels, labels), retrieve_digits(pixels, labels)
    if arguments.json:
        print(json.dumps({"ari": ari, "map": precision}))
        return
    print(f"Clustering {len(labels):,} digits")
    print(f"  without pairs       ARI {ari['without_pairs']:.3f}")
    print(f"  with {PAIRS:,} pairs    ARI {ari['with_pairs']:.3f}")
    print("Finding unseen digits by their other half (chance is about 0.1)")
    print(f"  top to bottom       MAP {precision['top_to_bottom']:.3f}")
    print(f"  bottom to top       MAP {precision['bottom_to_top']:.3f}")

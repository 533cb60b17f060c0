"""``torchcp ask``: the pairs most worth answering, as a table to fill in."""

import argparse
import json
from typing import Any

from torchcp.app.cli import inputs, options, summaries


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser(
        "ask",
        help="write the pairs most worth answering, as a table to fill in",
        description="Write questions about the items of INPUT. Filled in, wholly or partly, the "
        "table is a --constraints file for this command, `cluster` and `review`.",
    )
    add = parser.add_argument
    add("-n", type=options.count, default=50, dest="count", metavar="N", help="(default: 50)")
    add(
        "--out",
        type=options.table_file,
        required=True,
        metavar="FILE",
        help="a table, such as .xlsx or .csv",
    )
    options.add_json_argument(parser)
    inputs.add_input_arguments(parser)
    options.add_seed_argument(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Read, choose the questions and write them."""
    options.check_outputs(arguments, table=True)
    from torchcp import ActiveClustering
    from torchcp.app.workflows.clustering import questions

    questions.check_unanswered(arguments.out)
    collection = inputs.open_collection(arguments)
    learner = ActiveClustering(device=arguments.device, random_state=arguments.seed)
    unsure = questions.read_unsure(collection, arguments.constraints)
    questions.fit_learner(collection, learner, unsure=unsure)
    pairs = learner.ask(arguments.count)
    questions.write_questions(arguments.out, collection.items, pairs)
    if arguments.json:
        counts = {"items": len(collection.items), "clusters": learner.n_clusters_}
        print(json.dumps({"out": str(arguments.out), "questions": len(pairs), **counts}))
        return
    summaries.say_columns(collection.listed.columns)
    options.say(f"Wrote {summaries.counted(len(pairs), 'question')} to {arguments.out}.")
    if len(pairs) < arguments.count:
        options.say("No more are worth asking.")
    if len(pairs):
        options.say("Under 'link', write yes, no, or ? if you can't say; give it as --constraints.")

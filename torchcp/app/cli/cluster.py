"""``torchcp cluster``: from images, texts or features, and a few pairs or labels, to clusters."""

import argparse
import json
from pathlib import Path
from typing import Any

from torchcp.app.cli import inputs, options, summaries


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser(
        "cluster",
        help="cluster images, texts or features, guided by pairs or labels",
        description="Cluster the items of INPUT, and write each one's id and cluster in order.",
    )
    add = parser.add_argument
    options.add_table_arguments(
        parser, "the input's own columns, then cluster, name, confidence", required=False
    )
    add("--folders", type=Path, metavar="DIR", help="copy photographs into a folder for each name")
    add("--save", type=Path, metavar="FILE", help="store the model, for `torchcp assign`")
    options.add_output_arguments(parser, "the clusters, and the pairs and labels to check")
    inputs.add_input_arguments(parser)
    add = parser.add_argument_group("clustering").add_argument
    add("--clusters", type=options.count, metavar="K", help="how many (default: an estimate)")
    add("--max-clusters", type=options.count, metavar="N", help="the most that may be estimated")
    add("--enforce", action="store_true", help="make every pair and label hold, or say why not")
    add(
        "--neighbors", type=options.count, metavar="N", help="k of the graph (default: by the data)"
    )
    add(
        "--metric",
        choices=["auto", "cosine", "euclidean", "hellinger"],
        default="auto",
        help="(default: cosine from 50 features up, else euclidean)",
    )
    add("--alpha", type=options.fraction, help="how far pairs spread, between 0 and 1")
    options.add_seed_argument(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Read, cluster, write and sum up."""
    if arguments.clusters and arguments.max_clusters:
        raise ValueError("--max-clusters caps an estimate, and --clusters leaves none. Give one.")
    if not arguments.out and (arguments.details or not arguments.folders):
        raise ValueError("Give --out for a table, or --folders alone for copies of photographs.")
    options.check_outputs(arguments, table=True)
    from torchcp.app.workflows.clustering.clusters import fit_clusters
    from torchcp.app.workflows.clustering.folders import check_folders
    from torchcp.clustering.estimator import ConstrainedSpectralClustering

    model = ConstrainedSpectralClustering(
        arguments.clusters,
        max_clusters=arguments.max_clusters,
        enforce=arguments.enforce,
        n_neighbors=arguments.neighbors,
        metric=arguments.metric,
        device=arguments.device,  # The CPU unless named: a GPU's sums differ from run to run.
        random_state=arguments.seed,
        **({"alpha": arguments.alpha} if arguments.alpha else {}),
    )
    collection = inputs.read_collection(arguments)
    if arguments.folders:
        check_folders(arguments.folders, arguments.input, collection.listed)
    found = fit_clusters(collection.encoded(arguments.encoder, inputs.encoding(arguments)), model)
    if arguments.folders:  # First, since the other outputs may lie in it.
        found.copy_to_folders(arguments.folders)
    found.write(
        arguments.out, details=arguments.details, report=arguments.report, save=arguments.save
    )
    if arguments.json:
        written = {"out": arguments.out, "folders": arguments.folders}
        print(json.dumps(written | found.summary(), default=str))
    else:
        summaries.say_clusters(found, estimated=not (arguments.clusters or arguments.names))
        options.say_written(arguments)

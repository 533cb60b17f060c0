"""``torchcp evaluate``: fit the retriever on a training set, and print MAP on the test set."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchcp.app.cli import compare, inputs, options

if TYPE_CHECKING:
    from torchcp.app.workflows.retrieval.evaluating import Evaluation, Experiment
    from torchcp.io.collection.corpus import Corpus

_BENCHMARKS = ("wikipedia", "pascal")
_FILES = ("images", "texts", "labels", "text_labels")


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser(
        "evaluate",
        help="measure cross-modal retrieval on a benchmark or on your own files",
        description="Choose settings by five-fold cross-validation on the training set, then "
        "print mean average precision (MAP) on the test set, both ways, and without classes "
        "Recall@1, 5 and 10. Unless encoders are named, wikipedia uses its original features.",
    )
    options.add_collection_arguments(
        parser, also="wikipedia or pascal (from $TORCHCP_DATA), a .mat file with I_tr and so on, "
    )
    parser.add_argument(
        "--literal", action="store_true", help="run the paper as printed, on a benchmark"
    )
    options.add_output_arguments(parser, "top hits, precision-recall curves and AP per class")
    compare.add_arguments(parser)
    add = parser.add_argument_group("the test set of your own files").add_argument
    add(
        "--test-fraction",
        type=options.fraction,
        metavar="F",
        help="held out if nothing names a test set (default: a fifth)",
    )
    add("--test", dest="test_collection", type=Path, metavar="PATH", help="as COLLECTION")
    for flag in (name.replace("_", "-") for name in _FILES):
        add(f"--test-{flag}", type=Path, metavar="PATH", help=f"as --{flag}")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Split, fit, score and print."""
    options.check_outputs(arguments)
    if arguments.literal and (arguments.report or arguments.collection not in _BENCHMARKS):
        raise ValueError("--literal is for wikipedia and pascal, and writes no report.")
    table = compare.Request.read(arguments)
    if arguments.literal and (table or arguments.names):
        raise ValueError("--literal prints one row, on the labels. --compare has that row too.")
    from torchcp.app.workflows.retrieval.names import Names
    from torchcp.runtime.devices import best_device

    names = Names.read(arguments.names) if arguments.names else None
    device, experiment = best_device(arguments.device), _open(arguments)
    names = names and names.encoded(experiment.encoders, inputs.encoding(arguments))
    fit: dict[str, Any] = {"seed": arguments.seed, "names": names, "report": arguments.report}
    if table:
        results = table.run(experiment, names, device)
        if arguments.report:
            experiment.score(**fit, device=device)
        if not arguments.json:
            _print_heading(experiment)
        table.show(results, experiment)
        return
    if arguments.literal:
        result, zero_shot = experiment.score_literally(device=device)
    else:
        partners = arguments.captions == "separate"
        result, zero_shot = experiment.score(**fit, device=device, partners=partners)
    if arguments.json:
        extra = {"zero_shot": zero_shot.scores | zero_shot.recalls} if zero_shot else {}
        print(json.dumps(result.scores | result.recalls | {"params": result.params} | extra))
        return
    rows = {"torchcp, literal" if arguments.literal else "torchcp": result}
    _print(rows | ({"Zero-shot cosine": zero_shot} if zero_shot else {}), experiment, arguments)


def _open(arguments: argparse.Namespace) -> Experiment:
    from torchcp.app.cli.sources import corpus_files, named_encoders
    from torchcp.app.workflows.retrieval.evaluating import Experiment
    from torchcp.io.files.arrays import is_array_file

    encoders, encoding = named_encoders(arguments), inputs.encoding(arguments)
    name = arguments.collection or ""
    if name not in _BENCHMARKS and not is_array_file(name):
        files = corpus_files(arguments), corpus_files(arguments, "test_")
        return Experiment.of_files(
            *files, encoders, encoding, test_fraction=arguments.test_fraction, seed=arguments.seed
        )
    own = [*_FILES, "labels_from_folders", "no_cache", "skip_unreadable"]
    own += [] if name in _BENCHMARKS else ["image_encoder", "text_encoder", "captions"]
    for key, value in vars(arguments).items():
        if value and (key in own or key.startswith("test_")):
            flag = key.removesuffix("_collection").replace("_", "-")
            raise ValueError(f"--{flag} is for your own files, not for {name}.")
    if name not in _BENCHMARKS:
        encoding.check_used()
        return Experiment.of_parts(Path(name))
    show, captions = bool(arguments.report), arguments.captions
    return Experiment.of_benchmark(name, encoders, encoding, show=show, captions=captions)


def _print_heading(experiment: Experiment) -> None:
    among = f" among {_size(experiment.gallery)}" if experiment.gallery else ""
    test = experiment.test
    print(f"MAP on {_size(test, 'test ')}{among}, after fitting on {_size(experiment.train)}")
    print("" if test.is_labelled else "Without labels, only an item's partners are relevant.\n")


def _print(
    results: dict[str, Evaluation], experiment: Experiment, arguments: argparse.Namespace
) -> None:
    from torchcp.benchmarking.paper import TABLE_III
    from torchcp.retrieval.recall import USUAL_K

    first, test = next(iter(results.values())), experiment.test
    rows = {name: tuple(result.scores.values()) for name, result in results.items()}
    if arguments.collection == "wikipedia":
        source = "Table III" + ", original features" * any(experiment.encoders.values())
        rows |= {f"{name} ({source})": row for name, row in TABLE_III.items()}
    _print_heading(experiment)
    _print_table(rows, list(first.scores))
    if first.recalls:
        recalls = {
            f"Recall@{k}, {name}": tuple(x.recalls[f"recall_at_{k}_{way}"] for way in x.scores)
            for k in USUAL_K
            for name, x in results.items()
        }
        if test.is_labelled:
            print("Recall of an item's own partners, after a fit on the pairs alone")
        _print_table(recalls, list(first.scores))
    for name, settings in first.params.items():
        print(f"{name}:", ", ".join(f"{key}={value}" for key, value in settings.items()))


def _size(corpus: Corpus, kind: str = "") -> str:
    images, texts = len(corpus.image), len(corpus.text)
    return f"{images:,} {kind}images and {texts:,} texts"


def _print_table(rows: dict[str, tuple[float, ...]], ways: list[str]) -> None:
    headings = [way.replace("_", " ") for way in ways]
    width = max(map(len, rows))
    print(" " * width, *headings, sep="  ")
    for name, row in rows.items():
        cells = (f"{value:{len(each)}.3f}" for value, each in zip(row, headings, strict=True))
        print(name.ljust(width), *cells, sep="  ")
    print()

"""The flags of ``torchcp evaluate`` that ask for a table of methods, and printing that table."""

from __future__ import annotations

import argparse
import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from torchcp.app.cli import options

if TYPE_CHECKING:
    from torchcp.app.workflows.retrieval.evaluating import Experiment
    from torchcp.app.workflows.retrieval.names import Names
    from torchcp.benchmarking.results import Results
    from torchcp.runtime.devices import Device

_RULES = ("labelled", "ties", "denominator")
_FLAGS = ("baselines", "scores", "at", "seeds", "out", "curves", *_RULES)
_SEEDS = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument_group("a table of methods").add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add("--compare", action="store_true", help="add the paper's Table III and other baselines")
    add("--baselines", **several, metavar="NAME", help="only these rows of --compare")
    add(
        "--scores",
        **several,
        type=Path,
        metavar="FILE",
        help="your own method's [image queries, texts] scores",
    )
    add("--at", **several, type=options.count, metavar="K", help="add MAP over the first K hits")
    add(
        "--seeds",
        type=options.count,
        metavar="N",
        help=f"runs, from --seed up (default: {_SEEDS} with --compare, else 1)",
    )
    add("--labelled", type=_share, metavar="F", help="the share of the training labels to use")
    add("--ties", choices=("last", "mean", "order"), help="how tied scores rank (default: last)")
    add(
        "--denominator",
        choices=("retrieved", "relevant"),
        help="what MAP@K divides by (default: retrieved)",
    )
    add("--out", type=Path, metavar="FILE", help="the table, as .md, .tex, .csv or the like")
    add("--curves", type=Path, metavar="FILE", help="precision at each recall, such as .csv")


def _share(text: str) -> float:
    if not 0 <= float(text) <= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not from 0 to 1")
    return float(text)


@dataclass(frozen=True, eq=False)
class Request:
    """The parsed flags, and the user's scores by name."""

    arguments: argparse.Namespace
    methods: dict[str, Any]

    @classmethod
    def read(cls, arguments: argparse.Namespace) -> Self | None:
        """Check the files before the slow part. Without any of the flags there is no request."""
        if not arguments.compare and all(getattr(arguments, flag) is None for flag in _FLAGS):
            return None
        from torchcp.app.workflows.retrieval.comparing import read_methods
        from torchcp.io import check_table_path

        if arguments.denominator and not arguments.at:
            raise ValueError("--denominator is for MAP@K. Give --at too.")
        if arguments.out and arguments.out.suffix.lower() not in (".md", ".tex"):
            check_table_path(arguments.out)
        if arguments.curves:
            check_table_path(arguments.curves)
        return cls(arguments, read_methods(arguments.scores or ()))

    def run(self, experiment: Experiment, names: Names | None, device: Device) -> Results:
        """Run the benchmark, and write its files."""
        from torchcp.app.workflows.retrieval.comparing import write_results
        from torchcp.benchmarking.run import benchmark

        given = self.arguments
        seeds = given.seeds or (_SEEDS if given.compare else 1)
        results = benchmark(
            experiment.parts(),
            self.methods,
            k=[None, *(given.at or ())],
            seeds=range(given.seed, given.seed + seeds),
            baselines=given.baselines or (None if given.compare else [self._own_row]),
            class_features=names and names.features(experiment.train, experiment.encoders),
            device=device,
            **{flag: value for flag in _RULES if (value := getattr(given, flag)) is not None},
        )
        write_results(results, given.out, given.curves)
        return results

    def show(self, results: Results, experiment: Experiment) -> None:
        """Print the table, or everything as JSON."""
        from torchcp.benchmarking.paper import TABLE_III

        if self.arguments.json:
            print(json.dumps(self._as_json(results)))
            return
        for line in [*str(results).splitlines(), ""]:
            options.say(line)
        if method := next((x for x in results.runs if x.startswith("MSCP, balanced")), None):
            options.say(f"The paper's method is the row {method!r}.")
        if method and self.arguments.collection == "wikipedia":
            source = ", on the original features" * any(experiment.encoders.values())
            printed = (f"{name} {a:.3f} / {b:.3f}" for name, (a, b) in TABLE_III.items())
            options.say(f"Its Table III{source}: {', '.join(printed)}.")
        for name in results.left_out:
            options.say(f"{name!r} would be slow on so many items. Name it in --baselines.")
        if self.arguments.out or self.arguments.curves or self.arguments.report:
            options.say_written(self.arguments)

    @property
    def _own_row(self) -> str:
        from torchcp.benchmarking.baselines import BY_NAMES, RETRIEVER

        return BY_NAMES if self.arguments.names else RETRIEVER

    def _as_json(self, results: Results) -> dict[str, Any]:
        """Keep the keys of a run without a table, which tell of the retriever."""
        found: dict[str, Any] = {}
        if self._own_row in results.runs:
            found = _plain_keys(results[self._own_row]) | {
                "params": results.settings[self._own_row]
            }
        if "Cosine" in results.runs:
            found["zero_shot"] = _plain_keys(results["Cosine"])
        return found | {
            "rows": results.rows,
            "curves": results.curves,
            "left_out": results.left_out,
        }


def _plain_keys(row: dict[str, Any]) -> dict[str, float]:
    recalls = {key: x for key, x in row.items() if key.startswith("recall") and key[-4:] != "_std"}
    return {way: row[f"map_{way}"] for way in ("image_to_text", "text_to_image")} | recalls

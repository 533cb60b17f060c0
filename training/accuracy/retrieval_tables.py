"""The tables of docs/results-retrieval.md that `torchcp evaluate --compare` does not print.

python -m training.accuracy.retrieval_tables [--seeds 1] [labels mirflickr names ...]
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcp import CrossModalRetriever, benchmark, mean_average_precision
from torchcp.benchmarking.baselines import Method, logistic_regression, retriever
from torchcp.benchmarking.parts import Parts, Problem
from torchcp.benchmarking.results import Results
from torchcp.retrieval.average_precision import average_precisions
from torchcp.runtime.files import data_folder
from torchcp.runtime.randomness import make_generator
from training.accuracy import retrieval_data as sets
from training.common.tables import print_table

Rows = Iterator[list[str]]
LOGISTIC = "Logistic regression"
DATA: dict[str, Callable[[], Any]] = {
    "Wikipedia": lambda: "wikipedia",
    "Pascal Sentences": sets.pascal,
    "mfeat": sets.mfeat,
}


def both_ways(results: Results, measure: str = "map") -> list[str]:
    keys = [f"{measure}_{way}" for way in ("image_to_text", "text_to_image")]
    return [" / ".join(f"{row[key]:.3f}" for key in keys) for row in results.rows]


def means(results: Results) -> list[str]:
    return [f"{row['map_mean']:.3f}" for row in results.rows]


def labels(seeds: int) -> Rows:
    yield ["Data", LOGISTIC, "Retriever", "Graph alone"]
    for name, data in (DATA | {"Pascal by SigLIP": sets.pascal_siglip}).items():
        own = {"graph": partial(retriever, regression=False)}
        results = benchmark(data(), own, seeds=seeds, baselines=[LOGISTIC, "Retriever"])
        yield [name, *both_ways(results)]


def mirflickr(seeds: int) -> Rows:
    yield ["Labels", "Plain", "Retriever"]
    for share, plain in ((1.0, LOGISTIC), (0.05, LOGISTIC), (0.0, "Ridge CCA")):
        rows = [plain, "Retriever"]
        results = benchmark(sets.mirflickr(), seeds=seeds, baselines=rows, labelled=share)
        yield [f"{share:.0%}", *both_ways(results)]


def names(seeds: int) -> Rows:
    features = sets.arrays("clip/pascal_siglip")["name_features"]
    rows = ["Cosine", "Zero-shot classifier", "Retriever", "Retriever, class names"]
    options: dict[str, Any] = {"baselines": rows, "labelled": 0, "class_features": features}
    yield rows
    yield both_ways(benchmark(sets.pascal_siglip(), seeds=seeds, **options))


def with_labels(method: Method, *, per_class: int, share_of_classes: float = 1.0) -> Method:
    """Return a method that sees only so many labels, of only some classes."""

    def run(problem: Problem) -> Any:
        assert problem.labels is not None
        generator, (given, _) = make_generator(problem.seed), problem.labels.values()
        order = torch.randperm(len(given), generator=generator)
        classes = shown_classes(given, share_of_classes, problem.seed)
        rows = torch.cat([order[given[order] == each][:per_class] for each in classes])
        shown = torch.full_like(given, -1).index_copy(0, rows, given[rows])
        return method(replace(problem, labels=dict.fromkeys(problem.train, shown)))

    return run


def shown_classes(labels: Tensor, share: float, seed: int) -> Tensor:
    count = int(labels.max()) + 1
    return torch.randperm(count, generator=make_generator(seed))[: round(share * count)]


def unpaired(problem: Problem) -> Any:
    return retriever(replace(problem, pairs=problem.pairs[:0]))


def labelled_only(problem: Problem) -> Any:
    labels = problem.labels or {}
    train = {name: problem.train[name][each >= 0] for name, each in labels.items()}
    return unpaired(replace(problem, train=train, labels={n: x[x >= 0] for n, x in labels.items()}))


def few(seeds: int) -> Rows:
    methods = {"Rows paired": retriever, "Unpaired": unpaired, "Labelled items only": labelled_only}
    own = {
        x: with_labels(y, per_class=5)
        for x, y in (methods | {LOGISTIC: logistic_regression}).items()
    }
    yield ["Data", *own]
    for name, data in DATA.items():
        yield [name, *means(benchmark(data(), own, seeds=seeds, baselines=[]))]


def half(seeds: int) -> Rows:
    """Each cell is the MAP of all queries / of those whose class has no labels."""
    own = {
        "No labels": partial(retriever, labels=False),
        "Five a class": with_labels(retriever, per_class=5, share_of_classes=0.5),
        "All": with_labels(retriever, per_class=10**9, share_of_classes=0.5),
    }
    yield ["Data", *own]
    for name, data in (DATA | {"Pascal by SigLIP": sets.pascal_siglip}).items():
        parts = Parts.read(data())
        runs = [[_by_class(x, parts, seed) for seed in range(seeds)] for x in own.values()]
        yield [name, *(" / ".join(f"{x:.3f}" for x in each) for each in torch.tensor(runs).mean(1))]


def _by_class(method: Method, parts: Parts, seed: int) -> list[float]:
    embed, (truth, _) = method(parts.problem(seed)), parts.test.labels.values()
    first, second = (embed({name: x}) for name, x in parts.test.features.items())
    each = (
        sum(average_precisions(x, truth, truth) for x in (first @ second.T, second @ first.T)) / 2
    )
    others = ~torch.isin(truth, shown_classes(truth, 0.5, seed))
    return [each.mean().item(), each[others].mean().item()]


def pairs(seeds: int) -> Rows:
    yield ["Data", "Ridge CCA's MAP", "Retriever's", "Ridge CCA's Recall@1", "Retriever's"]
    separate = {"The same, captions separate": partial(sets.pascal, separate=True)}
    for name, data in (DATA | separate).items():
        parts, rows = Parts.read(data()), ["Ridge CCA", "Retriever"]
        run = partial(benchmark, seeds=seeds, baselines=rows, labelled=0)
        results = run(parts)
        if not parts.test.has_captions:  # With classes, the benchmark then reports MAP alone.
            blank = {n: torch.full_like(x, -1) for n, x in parts.test.labels.items()}
            parts = replace(parts, test=replace(parts.test, labels=blank))
        recalls = results if parts.test.has_captions else run(parts)
        yield [name, *means(results), *both_ways(recalls, "recall_at_1")]


def combined_query(
    views: dict[str, Tensor], labels: Tensor, first: str, second: str, *, gallery: str
) -> dict[str, float]:
    """Return the MAP of a query from each of two sources, and from both, on the odd rows."""
    train, test = ({n: views[n][start::2] for n in (first, second, gallery)} for start in (0, 1))
    fitted, scores = CrossModalRetriever().fit(train, labels[::2]), {}
    for key, sources in {first: [first], second: [second], "both": [first, second]}.items():
        found = fitted.similarity({n: test[n] for n in sources}, {gallery: test[gallery]})
        scores[key] = mean_average_precision(found, labels[1::2], labels[1::2]).item()
    return scores


def combined(_: int) -> Rows:
    data = sets.read_mfeat(data_folder() / "mfeat")
    yield ["Query", "Gallery", "First alone", "Second alone", "Both"]
    for first, second, gallery in (("fou", "zer", "kar"), ("kar", "pix", "fou")):
        scores = combined_query(*data, first, second, gallery=gallery).values()
        yield [f"{first}, {second}", gallery, *(f"{value:.3f}" for value in scores)]


def main(argv: Sequence[str] | None = None) -> None:
    tables = {x.__name__: x for x in (labels, mirflickr, names, half, few, pairs, combined)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)} (default: all)")
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.tables) - set(tables):
        parser.error(f"there is no table {min(unknown)!r}")
    for name in arguments.tables or tables:
        print(f"\n{name}")
        rows = tables[name](arguments.seeds)
        print_table(next(rows), rows)


if __name__ == "__main__":
    main()

"""The pages of ``torchcp search`` and ``torchcp evaluate``."""

from collections.abc import Mapping
from functools import partial
from itertools import permutations
from typing import Any

from matplotlib.axes import Axes
from torch import Tensor

from torchcp.app.pages.page import Card, draw, write_page
from torchcp.io.collection.items import Items
from torchcp.io.table.classes import classes_in, label_text
from torchcp.linalg.lazy import TopK
from torchcp.report.curves import class_plot_height, plot_class_precision, plot_precision_recall
from torchcp.retrieval.average_precision import average_precisions
from torchcp.runtime.files import PathLike

_MOST_CARDS = 600
_EXAMPLES, _EXAMPLE_HITS = 6, 10


def write_search_page(
    path: PathLike, queries: Items, gallery: Items, found: TopK, name: str
) -> None:
    """Show the first queries, each with the rows of the gallery that it has ``found``."""
    k = min(found.indices.shape[1], _MOST_CARDS)
    shown = queries.take(list(range(len(queries))[: _MOST_CARDS // k]))
    searches = _searches(shown, gallery, TopK(*(part[: len(shown), :k] for part in found)))
    write_page(
        path, "search.html", name=name, searches=searches, queries=len(queries), size=len(gallery)
    )


def write_evaluation_page(
    path: PathLike,
    sources: Mapping[str, Items],
    gallery: Mapping[str, Items],
    name: str,
    *,
    by_class: bool,
) -> None:
    """Show curves, AP per class and example queries, from each kind of test item to the other.

    Args:
        path: The page.
        sources: Embedded items, whose labels decide what is relevant.
        gallery: What they search: the same, or a database.
        name: What the collection is called.
        by_class: Whether the labels are classes, and do not just tie partners together.
    """
    ways = {f"{a.capitalize()} to {b}": (sources[a], gallery[b]) for a, b in permutations(sources)}

    def curves(ax: Axes) -> None:
        for title, way in ways.items():
            plot_precision_recall(*_ranking(*way), label=title, ax=ax)

    write_page(
        path,
        "evaluation.html",
        name=name,
        sizes={kind: len(items) for kind, items in sources.items()},
        by_class=by_class,
        curves=draw(curves, 10.5, 3.8),
        directions=[_direction(title, *way, by_class) for title, way in ways.items()],
    )


def _ranking(queries: Items, gallery: Items) -> tuple[Any, Any, Any]:
    return queries.similarity(gallery), queries.labels, gallery.labels


def _direction(title: str, queries: Items, gallery: Items, by_class: bool) -> dict[str, Any]:
    ranking = _ranking(queries, gallery)
    each = average_precisions(*ranking)
    rows = _best_to_worst(each)
    examples = queries.take(rows)
    classes = partial(plot_class_precision, *ranking)
    height = class_plot_height(len(set().union(*map(classes_in, queries.labels))))
    return {
        "title": title,
        "map": each.nanmean().item(),
        "classes": draw(lambda ax: classes(ax=ax), 5.2, height) if by_class else None,
        "searches": _searches(examples, gallery, examples.similarity(gallery).topk(_EXAMPLE_HITS)),
        "precisions": each[rows].tolist(),
    }


def _best_to_worst(precisions: Tensor) -> list[int]:
    """Pick queries at even steps of rank, so that the examples do not flatter."""
    order = precisions.nan_to_num(-1).argsort(descending=True, stable=True).tolist()
    last = int(precisions.isfinite().sum()) - 1
    return list(dict.fromkeys(order[step * last // (_EXAMPLES - 1)] for step in range(_EXAMPLES)))


def _searches(queries: Items, gallery: Items, hits: TopK) -> list[dict[str, Any]]:
    scores, found = (part.tolist() for part in hits)

    def label(items: Items, row: int) -> Any:
        return items.labels[row] if items.labels else None

    def hit(at: int, row: int, score: float) -> tuple[Any, ...]:
        is_relevant = bool(classes_in(label(queries, at)) & classes_in(label(gallery, row)))
        return Card.of(gallery, row), score, label_text(label(gallery, row)), is_relevant

    return [
        {
            "query": Card.of(queries, at),
            "label": label_text(label(queries, at)),
            "hits": [hit(at, *each) for each in zip(found[at], scores[at], strict=True)],
        }
        for at in range(len(queries))
    ]

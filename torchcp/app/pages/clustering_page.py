"""The page of ``torchcp cluster``."""

import warnings
from collections import Counter
from collections.abc import Collection as Rows
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchcp.app.inputs.collection import Collection
from torchcp.app.pages.doubts import doubts, is_doubtful, label_doubts
from torchcp.app.pages.page import Card, draw, write_page
from torchcp.clustering.estimator import ConstrainedSpectralClustering
from torchcp.io.collection.items import Items
from torchcp.report.affinity import plot_affinity
from torchcp.runtime.errors import ApproximationWarning
from torchcp.runtime.files import PathLike

_MOST_CLUSTERS = 60
_MOST_TO_CHECK = 48
_SUREST, _LEAST_SURE, _MARKED = 14, 6, 6


def write_clustering_page(
    path: PathLike,
    model: ConstrainedSpectralClustering,
    collection: Collection,
    *,
    names: Mapping[int, str],
    misplaced: Sequence[int],
) -> None:
    """Show each cluster's members, the affinity before and after, and what goes against them.

    Args:
        path: The page.
        model: What was fitted on ``collection.items``.
        collection: The items, with the user's labels and pairs.
        names: Each cluster's name by its number.
        misplaced: The rows of the items that lie outside their label's cluster.
    """
    items, sizes = collection.items, np.bincount(model.labels_)
    by_size = sorted(names, key=lambda number: -sizes[number])
    own = _given(model, collection)
    flagged = doubts(model, among=own)
    settings = {name: getattr(model, name) for name in ("metric", "search", "device")}
    suspects = []
    if items.is_labelled:
        suspects = label_doubts(items.vectors, list(items.labels), misplaced, **settings)
    violated = {*misplaced, *model.pairs_[own & model.violated_].flatten().tolist()}

    def side(row: int) -> tuple[Card, str]:
        return Card.of(items, row), _title(int(model.labels_[row]), names)

    # Only the picture rests on approximate scores, so the page says it and no warning does.
    with warnings.catch_warnings(action="ignore", category=ApproximationWarning):
        affinity = draw(lambda axes: plot_affinity(model, axes=axes), 10.5, 4.8, columns=2)

    write_page(
        path,
        "clustering.html",
        name=collection.name,
        count=len(items),
        skipped=collection.skipped,
        largest=int(sizes.max()),
        must_links=int((model.links_[own] > 0).sum()),
        cannot_links=int((model.links_[own] < 0).sum()),
        labels=sum(label is not None for label in items.labels),
        violated=int(model.violated_[own].sum()) + len(misplaced),
        doubtful=int(is_doubtful(model)[own].sum())
        + sum("doubtful" in x.reasons for x in suspects),
        clusters=[_cluster(model, items, x, names, violated) for x in by_size[:_MOST_CLUSTERS]],
        others=[(_title(x, names), int(sizes[x])) for x in by_size[_MOST_CLUSTERS:]],
        affinity=affinity,
        approximate=model.route_ == "truncated",
        suspected=len(suspects),
        suspects=[(x, items.labels[x.row], *side(x.row)) for x in suspects[:_MOST_TO_CHECK]],
        flagged=len(flagged),
        doubts=[(doubt, [side(row) for row in doubt[:2]]) for doubt in flagged[:_MOST_TO_CHECK]],
    )


def _given(model: ConstrainedSpectralClustering, collection: Collection) -> np.ndarray:
    """Mark the model's pairs that the user gave, as against those that labels imply."""
    if not collection.items.is_labelled:
        return np.ones(len(model.pairs_), dtype=bool)
    keys = np.array([len(model.labels_), 1])
    written = np.concatenate([collection.pairs.must_link, collection.pairs.cannot_link])
    return np.isin(model.pairs_ @ keys, np.sort(written, axis=1) @ keys)


def _title(number: int, names: Mapping[int, str]) -> str:
    return names[number] if names[number] == f"cluster {number}" else f"{number}: {names[number]}"


def _cluster(
    model: ConstrainedSpectralClustering,
    items: Items,
    number: int,
    names: Mapping[int, str],
    violated: Rows[int],
) -> dict[str, Any]:
    members = np.flatnonzero(model.labels_ == number)
    members = members[np.argsort(-model.confidence_[members], kind="stable")].tolist()
    labels = {row: items.labels[row] for row in members if items.labels and items.labels[row]}
    marked = [row for row in members if row in violated] + list(labels)
    shown = {*members[:_SUREST], *members[-_LEAST_SURE:], *marked[:_MARKED]}
    return {
        "number": number,
        "name": names[number],
        "size": len(members),
        "labels": Counter(labels.values()).most_common(3),
        "cards": [
            (Card.of(items, row), labels.get(row), row in violated)
            for row in members
            if row in shown
        ],
    }

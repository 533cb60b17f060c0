"""What ``cluster`` and ``assign`` found, in words."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torchcp.app.cli.options import say

if TYPE_CHECKING:
    from torchcp.app.workflows.clustering.clusters import Clusters

_MOST_CLUSTERS, _MOST_NAMED = 8, 5


def say_clusters(found: Clusters, *, estimated: bool) -> None:
    """Print the largest clusters, the columns used, and the pairs and labels that do not hold."""
    summary = found.summary()
    clusters = "an estimated " * estimated + counted(summary["clusters"], "cluster")
    say(f"{counted(summary['items'], 'item')} in {clusters}:")
    _say_sizes(summary)
    say_columns(summary["columns"])
    say_columns(summary["label_columns"], "Columns of the labels")
    if unused := summary["unused_label_columns"]:
        remedy = "Name a column with --label-column to use it."
        if summary["label_columns"]:
            remedy = "--labels takes the place of the input's own."
        say(f"Not used as labels: {_some(unused)}. {remedy}")
    _say_skipped(summary)
    _say_names(summary)
    _say_changes(summary)
    _say_labels(found, summary["labels"])
    _say_pairs(found, summary)
    if found.violated_labels or found.violated_links:
        say("Correct any that are wrong, and pass --enforce to make the rest hold.")


def say_assignment(summary: Mapping[str, Any]) -> None:
    """Print where the new items went, and which of them fit nowhere."""
    unfit, used = summary["unfit"], sum(map(bool, summary["sizes"]))
    placed = f"{summary['items'] - len(unfit):,} of {counted(summary['items'], 'item')}"
    say(f"Placed {placed} in {counted(used, 'cluster')}" + (":" if used else "."))
    _say_sizes(summary)
    if unfit:
        say(f"No cluster fits {len(unfit):,}, marked 'no' under 'fits': {_some(unfit)}.")
    say_columns(summary["columns"])
    _say_skipped(summary)


def say_columns(columns: Mapping[str, Any], title: str = "Columns") -> None:
    """Print which column served as what."""
    used = [
        f"{role} {names!r}" if isinstance(names, str) else f"{role} {_some(names)}"
        for role, names in columns.items()
    ]
    if used:
        say(f"{title}: {'; '.join(used)}.")


def counted(count: int, noun: str) -> str:
    """Return "1 item" or "2,000 items"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _say_sizes(summary: Mapping[str, Any]) -> None:
    sizes, names = summary["sizes"], summary["names"]
    largest = sorted((at for at, size in enumerate(sizes) if size), key=lambda at: -sizes[at])
    for number in largest[:_MOST_CLUSTERS]:
        say(f"{sizes[number]:9,}  {_cluster(number, names[number])}")
    if rest := largest[_MOST_CLUSTERS:]:
        say(f"{sum(sizes[at] for at in rest):9,}  in {len(rest):,} more")


def _say_names(summary: Mapping[str, Any]) -> None:
    if unused := summary.get("unused_names"):
        say(f"No item took {counted(len(unused), 'name')}: {_some(unused)}.")
    if unfit := summary.get("unfit"):
        say(f"Unlike all names, and given the nearest: {_some(unfit)}.")


def _say_skipped(summary: Mapping[str, Any]) -> None:
    if skipped := summary["skipped"]:
        say(f"Left without a cluster, as blank or unreadable: {_some(skipped)}.")


def _say_changes(summary: Mapping[str, Any]) -> None:
    if "changes" in summary:
        renamed = len(summary["renamed"])
        renames = f", which rename {counted(renamed, 'group')}" if renamed else ""
        followed = counted(summary["followed"], "other row")
        say(f"Corrections: {counted(summary['changes'], 'change')}{renames}; {followed} followed.")


def _say_labels(found: Clusters, count: int) -> None:
    if not count:
        return
    labels, rows = found.collection.items.labels, found.violated_labels
    say(f"Labels: {count - len(rows):,} of {count:,} hold.")
    _say_first(
        [f"{_id(found, x)} is labelled {labels[x]!r}, but lies in {_home(found, x)}" for x in rows]
    )


def _say_pairs(found: Clusters, summary: Mapping[str, Any]) -> None:
    if not found.links:
        return
    ids, count, broken = found.collection.items.ids, len(found.links), found.violated_links
    own = {(ids[first], ids[second]) for first, second, _ in found.links}
    doubtful = sum(tuple(pair) in own for pair in summary["doubtful"])
    say(f"Pairs: {count - len(broken):,} of {count:,} hold, {doubtful:,} doubtful.")
    lines = []
    for first, second, must in broken:
        both, home = f"{_id(found, first)} and {_id(found, second)}", _home(found, first)
        apart = f"must link, but lie in {home} and {_home(found, second)}"
        lines.append(f"{both} {apart if must else f'cannot link, but both lie in {home}'}")
    _say_first(lines)
    if pairs := summary["contradictions"]:
        say(
            f"Contradictions: {len(pairs):,}. A chain of must-links joins {pairs[0][0]!r} and "
            f"{pairs[0][1]!r}, which a cannot-link parts."
        )


def _say_first(lines: Sequence[str]) -> None:
    for line in lines[:_MOST_NAMED]:
        say(f"  {line}.")
    if len(lines) > _MOST_NAMED:
        say(f"  {len(lines) - _MOST_NAMED:,} more do not hold; --json lists them all.")


def _some(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(map(repr, names[:_MOST_NAMED])) + (f" and {more:,} more" if more > 0 else "")


def _id(found: Clusters, row: int) -> str:
    items = found.collection.items
    return repr(items.ids[row]) if items.named else f"row {items.ids[row]}"


def _home(found: Clusters, row: int) -> str:
    number = int(found.model.labels_[row])
    return _cluster(number, found.names[number])


def _cluster(number: int, name: str) -> str:
    plain = f"cluster {number}"
    return plain if name == plain else f"{plain} ({name})"

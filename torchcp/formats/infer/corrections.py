"""The labels that a user means by an edited output: names, clusters or labels may be corrected."""

import warnings
from collections import Counter
from itertools import chain
from pathlib import Path

from torchcp.formats.infer.contents import filled_share, mostly
from torchcp.formats.infer.guessing import begun_labels, label_columns
from torchcp.formats.infer.joining import Keys
from torchcp.formats.io.decoding import folded
from torchcp.formats.readers.previous import read_previous
from torchcp.formats.table.numbers import whole_number
from torchcp.formats.table.results import own_columns, result_columns
from torchcp.formats.table.table import Table
from torchcp.runtime.files import PathLike


def corrected_names(
    table: Table, keys: Keys, positions: list[int], chosen: str | None, original: PathLike | None
) -> list[str]:
    """Return each row's group by name, following whichever of its cells was corrected.

    Args:
        table: An output with details.
        keys: The items.
        positions: Each row's item.
        chosen: ``name`` or ``cluster`` to follow that column alone.
        original: The output before it was edited. Without it, a changed cluster looks just like a
            changed name, and the name is followed.
    """
    columns = result_columns(table)
    names = table.column(columns["name"])
    clusters = [_cluster(cell) for cell in table.column(columns["cluster"])]
    if chosen == "name":
        return names
    if chosen == "cluster":
        return _follow_clusters(clusters, names, moved=[True] * len(names))

    if original is not None and not Path(original).samefile(table.path):
        before = read_previous(original, keys.items)[positions].tolist()
        moved = [old >= 0 and str(old) != new for old, new in zip(before, clusters, strict=True)]
        # Where the name was changed along with the cluster, it says more: it may be a new one.
        usual = _usual_names([str(old) for old in before], names)
        moved = [
            m and name == usual.get(str(old))
            for m, name, old in zip(moved, names, before, strict=True)
        ]
        names = _follow_clusters(clusters, names, moved)
    else:
        _mention_doubt(table, clusters, names)
    return _with_own_labels(own_columns(table), keys, positions, names)


def _cluster(cell: str) -> str:
    number = whole_number(cell)
    return cell if number is None else "" if number < 0 else str(number)


def _usual_names(clusters: list[str], names: list[str]) -> dict[str, str]:
    """Return the name that most rows of each cluster have."""
    counts = Counter(pair for pair in zip(clusters, names, strict=True) if all(pair))
    return dict(pair for pair, _ in reversed(counts.most_common()))


def _follow_clusters(clusters: list[str], names: list[str], moved: list[bool]) -> list[str]:
    """Give the rows that were ``moved`` the name of their new cluster."""
    settled = (
        clusters if all(moved) else ["" if m else c for m, c in zip(moved, clusters, strict=True)]
    )
    usual = _usual_names(settled, names)
    # A new cluster's rows still carry their old one's name, which stays with the larger part.
    owner = _usual_names(names, settled)

    def name_of(cluster: str) -> str:
        if cluster in usual and (not all(moved) or owner[usual[cluster]] == cluster):
            return usual[cluster]
        return f"cluster {cluster}" if cluster.isdecimal() else cluster

    titles = {cluster: name_of(cluster) for cluster in set(clusters)}
    return [titles[c] if m else name for m, c, name in zip(moved, clusters, names, strict=True)]


def _mention_doubt(table: Table, clusters: list[str], names: list[str]) -> None:
    usual, owner = _usual_names(clusters, names), _usual_names(names, clusters)
    rows = enumerate(zip(clusters, names, strict=True))
    odd = [row for row, (c, n) in rows if c and n and (usual[c] != n or owner[n] != c)]
    if odd:
        warnings.warn(
            f"{table.path}: the name and the cluster disagree on {len(odd):,} of the rows, first "
            f"on {table.place(odd[0])}, and the name was followed. If you corrected the numbers, "
            "pass --label-column cluster.",
            stacklevel=2,
        )


def _with_own_labels(own: Table, keys: Keys, positions: list[int], names: list[str]) -> list[str]:
    """Let the user's own label count where it was typed since the input, or the name is empty."""
    # Under an unknown name, the labels show by having given the clusters their names.
    is_name = set(names).__contains__
    naming = (at for at in begun_labels(own) if mostly(is_name, own.column(at)))
    column = next(chain(label_columns(own), naming), None)
    if column is None:
        return names
    cells = before = own.column(column)
    if filled_share(cells) > 0.9:  # Then it is the truth to compare with, or another grouping.
        return names
    if keys.own and (given := keys.own.called(own.title(column))) is not None:
        in_input = keys.own.column(given)
        before = [in_input[item] for item in positions]
    rows = zip(cells, before, names, strict=True)
    labels = [cell if cell and (cell != old or not name) else name for cell, old, name in rows]
    if odd := [
        row for row, cell in enumerate(cells) if cell and folded(cell) != folded(labels[row])
    ]:
        warnings.warn(
            f"{own.path}: the name and {own.name(column)} disagree on {len(odd):,} of the rows, "
            f"first on {own.place(odd[0])}, and the name was followed. Choose with --label-column.",
            stacklevel=2,
        )
    return labels

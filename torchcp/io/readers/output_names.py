"""An output read as labels: its columns of names, of clusters and of the user's own labels."""

import warnings
from itertools import chain

from torchcp.data.decoding import folded
from torchcp.io.infer.contents import filled_share, mostly
from torchcp.io.infer.guessing import begun_labels, label_columns
from torchcp.io.infer.joining import Keys
from torchcp.io.table.numbers import whole_number
from torchcp.io.table.results import own_columns, result_columns, usual_names
from torchcp.io.table.table import Table


def names_in_output(
    table: Table, keys: Keys, positions: list[int], chosen: str | None
) -> list[str]:
    """Return each row's group by name. Where its cluster and its name disagree, the name counts.

    Args:
        table: An output with details.
        keys: The items.
        positions: Each row's item.
        chosen: ``name`` or ``cluster`` to follow that column alone.
    """
    clusters, names = clusters_and_names(table)
    if chosen == "name":
        return names
    if chosen == "cluster":
        return follow_clusters(clusters, names, moved=[True] * len(names))
    _mention_doubt(table, clusters, names)
    return with_own_labels(own_columns(table), keys, positions, names, [""] * len(names))


def clusters_and_names(table: Table) -> tuple[list[str], list[str]]:
    """Return an output's two columns, with ``""`` for a row that has no cluster."""
    columns = result_columns(table.header)
    return list(map(_cluster, table.column(columns["cluster"]))), table.column(columns["name"])


def own_label_column(own: Table, names: list[str]) -> int | None:
    """Return the column of an output in which the user had labelled some of the rows."""
    # Under an unknown name, the labels show by having given the clusters their names.
    is_name = set(names).__contains__
    naming = (at for at in begun_labels(own) if mostly(is_name, own.column(at)))
    column = next(chain(label_columns(own), naming), None)
    # A full one is the truth to compare with, or another grouping.
    return None if column is None or filled_share(own.column(column)) > 0.9 else column


def _cluster(cell: str) -> str:
    number = whole_number(cell)
    return cell if number is None else "" if number < 0 else str(number)


def follow_clusters(clusters: list[str], names: list[str], moved: list[bool]) -> list[str]:
    """Give the rows that were ``moved`` the name of their new cluster."""
    settled = (
        clusters if all(moved) else ["" if m else c for m, c in zip(moved, clusters, strict=True)]
    )
    usual = usual_names(settled, names)
    # A new cluster's rows still carry their old one's name, which stays with the larger part.
    owner = usual_names(names, settled)

    def name_of(cluster: str) -> str:
        if cluster in usual and (not all(moved) or owner[usual[cluster]] == cluster):
            return usual[cluster]
        return f"cluster {cluster}" if cluster.isdecimal() else cluster

    titles = {cluster: name_of(cluster) for cluster in set(clusters)}
    return [titles[c] if m else name for m, c, name in zip(moved, clusters, names, strict=True)]


def _mention_doubt(table: Table, clusters: list[str], names: list[str]) -> None:
    usual, owner = usual_names(clusters, names), usual_names(names, clusters)
    rows = enumerate(zip(clusters, names, strict=True))
    odd = [row for row, (c, n) in rows if c and n and (usual[c] != n or owner[n] != c)]
    if odd:
        warnings.warn(
            f"{table.path}: the name and the cluster disagree on {len(odd):,} of the rows, first "
            f"on {table.place(odd[0])}, and the name was followed. If you corrected the numbers, "
            "pass --label-column cluster.",
            stacklevel=2,
        )


def with_own_labels(
    own: Table, keys: Keys, positions: list[int], names: list[str], written: list[str]
) -> list[str]:
    """Let the user's own label count where it was typed since the input, or the name is empty."""
    if (column := own_label_column(own, names)) is None:
        return names
    cells = before = own.column(column)
    if keys.own and (given := keys.own.called(own.title(column))) is not None:
        in_input = keys.own.column(given)
        before = [in_input[item] for item in positions]
    rows = zip(cells, before, names, strict=True)
    labels = [cell if cell and (cell != old or not name) else name for cell, old, name in rows]
    typed = (row for row, label in enumerate(labels) if cells[row] and label != written[row])
    if odd := [row for row in typed if folded(cells[row]) != folded(labels[row])]:
        warnings.warn(
            f"{own.path}: the name and {own.name(column)} disagree on {len(odd):,} of the rows, "
            f"first on {own.place(odd[0])}, and the name was followed. Choose with --label-column.",
            stacklevel=2,
        )
    return labels

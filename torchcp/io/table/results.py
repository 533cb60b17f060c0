"""The columns that a run adds to a user's table, and telling them from the user's own."""

from collections import Counter
from dataclasses import replace

from torchcp.io.infer.contents import mostly
from torchcp.io.table.columns import RESULTS
from torchcp.io.table.numbers import is_number, whole_number
from torchcp.io.table.table import Table

OWN = " (input)"
"""What follows the name of a user's column when an added one has the same."""


def result_columns(header: list[str] | None) -> dict[str, int]:
    """Return the places of the added columns by name, or nothing if the header is no output's."""
    header = header or []
    found = {name: at for at, name in enumerate(header) if name in RESULTS}
    lower = [name.lower() for name in header]
    for at in range(1, len(header) - 2):  # Side by side, the three are known in any letter case.
        if tuple(lower[at : at + 3]) == RESULTS:
            found = dict(zip(RESULTS, range(at, at + 3), strict=True))
    if not {"cluster", "name"} <= set(found) or len(header) == len(found):
        return {}
    if found["name"] != found["cluster"] + 1 and len(found) < len(RESULTS):
        return {}
    after = max(found.values()) + 1  # Where `torchcp assign` adds one more.
    return found | ({"fits": after} if header[after : after + 1] == ["fits"] else {})


def is_output(table: Table) -> bool:
    """Tell whether a table has all the added columns, and they hold what a run writes there.

    A new output replaces them, so their names are not proof enough: a user may have such columns.
    """
    found = result_columns(table.header)
    if "confidence" not in found:
        return False
    clusters, names, confidence = (table.column(found[name]) for name in RESULTS)
    usual = usual_names(clusters, names)
    named = [usual.get(c) == name for c, name in zip(clusters, names, strict=True) if name]
    return (
        mostly(lambda cell: whole_number(cell) is not None, clusters)
        and mostly(lambda c: is_number(c) and (c[0] == "0" or whole_number(c) == 1), confidence)
        and 2 * sum(named) >= len(named)
    )


def usual_names(clusters: list[str], names: list[str]) -> dict[str, str]:
    """Return the name that most rows of each cluster have."""
    counts = Counter(pair for pair in zip(clusters, names, strict=True) if all(pair))
    return dict(pair for pair, _ in reversed(counts.most_common()))


def own_columns(table: Table) -> Table:
    """Return the table as it was before a run added its columns."""
    if not (added := result_columns(table.header).values()):
        return table
    own = table.only([at for at in range(table.width) if at not in added])
    return replace(own, header=[name.removesuffix(OWN) for name in own.header or ()])

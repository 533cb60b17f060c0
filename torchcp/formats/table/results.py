"""The columns that a run adds to a user's table, and telling them from the user's own."""

from dataclasses import replace

from torchcp.formats.table.table import Table

RESULTS = ("cluster", "name", "confidence")
OWN = " (input)"
"""What follows the name of a user's column when an added one has the same."""


def result_columns(table: Table) -> dict[str, int]:
    """Return the places of the added columns by name, or nothing if the table is no output."""
    header = table.header or []
    found = {name: at for at, name in enumerate(header) if name in RESULTS}
    lower = [name.lower() for name in header]
    for at in range(1, len(header) - 2):  # Side by side, the three are known in any letter case.
        if tuple(lower[at : at + 3]) == RESULTS:
            found = dict(zip(RESULTS, range(at, at + 3), strict=True))
    if not {"cluster", "name"} <= set(found) or table.width == len(found):
        return {}
    in_order = found["name"] == found["cluster"] + 1
    return found if in_order or len(found) == len(RESULTS) else {}


def own_columns(table: Table) -> Table:
    """Return the table as it was before a run added its columns."""
    if not (added := list(result_columns(table).values())):
        return table
    if table.header and table.header[max(added) + 1 :][:1] == ["fits"]:  # From `torchcp assign`.
        added.append(max(added) + 1)
    own = table.only([at for at in range(table.width) if at not in added])
    return replace(own, header=[name.removesuffix(OWN) for name in own.header or ()])

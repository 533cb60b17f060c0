"""Which sheet of a workbook is meant."""

import warnings
from collections.abc import Sequence

from torchcp.data.decoding import folded
from torchcp.io.files.cells import Typed
from torchcp.io.files.grid import Grid
from torchcp.io.files.workbooks.reading import sheet_name
from torchcp.io.table.columns import RESULTS

_NUMBER_WEIGHT = 4  # In characters. Spelt out, a log of readings would outweigh any messages.


def sheet_of_items(sheets: list[Grid], chosen: str | None) -> Grid:
    """Return the ``chosen`` sheet, or else the first that holds half as much as the fullest."""
    if chosen is not None:
        if named := [sheet for sheet in sheets if folded(sheet_name(sheet)) == folded(chosen)]:
            return named[0]
        raise ValueError(
            f"{sheets[0].path} has no sheet {chosen!r} for --sheet that is visible and holds "
            f"anything. It has {_listing(sheets)}."
        )
    weights = list(map(_weight, sheets))
    found = next(at for at, weight in enumerate(weights) if 2 * weight >= max(weights))
    rivals = [sheet for at, sheet in enumerate(sheets) if at != found and weights[at]]
    return _mentioned(sheets[found], rivals, "Choose with --sheet.")


def sheet_beside_items(sheets: list[Grid], own: str = "") -> Grid:
    """Return the sheet of labels or pairs: one that a run has added to, or else the first table.

    Of several that have a run's columns, it is the one named as the items' ``own`` sheet is.
    """
    if outputs := list(filter(_has_results, sheets)):
        return next((sheet for sheet in outputs if sheet_name(sheet) == own), outputs[0])
    first, *others = sorted(sheets, key=_is_cover)
    return _mentioned(first, others, "For another, move it to the front.")


def _weight(sheet: Grid) -> int:
    cells = {cell for row in sheet.rows[1:] for cell in row.cells}
    return sum(_NUMBER_WEIGHT if isinstance(cell, Typed) else len(cell) for cell in cells)


def _has_results(sheet: Grid) -> bool:
    return any(set(RESULTS[:2]) <= set(row.cells) for row in sheet.rows[:20])


def _is_cover(sheet: Grid) -> bool:
    return sum(sum(map(bool, row.cells)) > 1 for row in sheet.rows[:20]) < 2


def _mentioned(sheet: Grid, rivals: Sequence[Grid], remedy: str) -> Grid:
    if rivals:
        message = f"the sheet {sheet_name(sheet)!r} was read, not {_listing(rivals)}"
        warnings.warn(f"{sheet.path}: {message}. {remedy}", stacklevel=2)
    return sheet


def _listing(sheets: Sequence[Grid]) -> str:
    return ", ".join(repr(sheet_name(sheet)) for sheet in sheets)

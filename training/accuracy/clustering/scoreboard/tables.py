"""What the scoreboard prints."""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from training.accuracy.clustering.scoreboard.cells import Cell
from training.accuracy.clustering.scoreboard.runs import Score
from training.common.tables import print_table

Board = dict[Cell, Score]
MOVED, HARM = 0.03, 0.05


def print_board(new: Board, old: Board | None) -> None:
    """Print the means of ``new``, and how it differs from ``old``."""

    def mean(cells: list[Cell]) -> str:
        now = _mean(new, cells)
        return f"{now:.3f}" if old is None else f"{now:.3f} ({now - _mean(old, cells):+.3f})"

    def unharmed(cells: list[Cell]) -> str:
        return " from ".join(f"{_unharmed(x, cells):.0%}" for x in (new, old) if x is not None)

    _print_by_group("Mean ARI", list(new), mean)
    guided = [cell for cell in new if cell.kind != "nothing" and _unguided(cell) in new]
    _print_by_group(f"Fits at most {HARM} below the same without supervision", guided, unharmed)
    if old is None:
        return
    _print_by_group(
        "CPU time, as a multiple",
        list(new),
        lambda cells: f"{_seconds(new, cells) / _seconds(old, cells):.2f}",
    )
    print(f"\nCells that moved by {MOVED}")
    print_table(["Set", "Supervision", "Count", "Before", "Now", "Change"], moved(new, old))


def print_sets(board: Board) -> None:
    """Print a row for each set and count, with a column for each kind of supervision."""
    rows: dict[tuple[str, str], list[float]] = defaultdict(list)
    for cell, score in board.items():
        rows[cell.data, cell.count].append(score.ari.mean())
    kinds = dict.fromkeys(cell.kind for cell in board)
    print_table(["Set", "Count", *kinds], ([*names, *row] for names, row in rows.items()))


def moved(new: Board, old: Board) -> Iterator[list[str | float]]:
    """Yield the cells that moved, from the largest fall to the largest rise."""
    changes = {cell: new[cell].ari.mean() - old[cell].ari.mean() for cell in new}
    for cell in sorted(changes, key=changes.__getitem__):
        if abs(changes[cell]) >= MOVED:
            yield [*cell[1:], old[cell].ari.mean(), new[cell].ari.mean(), f"{changes[cell]:+.3f}"]


def _print_by_group(title: str, cells: list[Cell], figure: Callable[[list[Cell]], str]) -> None:
    if not cells:
        return
    rows: dict[tuple[str, str], dict[str, list[Cell]]] = defaultdict(lambda: defaultdict(list))
    for cell in sorted(cells, key=lambda cell: cell.count):
        rows[cell.count, cell.kind][cell.group].append(cell)
    print(f"\n{title}")
    print_table(
        ["Count", "Supervision", *dict.fromkeys(cell.group for cell in cells)],
        ([*names, *map(figure, groups.values())] for names, groups in rows.items()),
    )


def _mean(board: Board, cells: list[Cell]) -> float:
    return float(np.mean([board[cell].ari.mean() for cell in cells]))


def _seconds(board: Board, cells: list[Cell]) -> float:
    return sum(board[cell].seconds.mean() for cell in cells)


def _unguided(cell: Cell) -> Cell:
    return cell._replace(kind="nothing")


def _unharmed(board: Board, cells: list[Cell]) -> float:
    pairs = ((board[cell].ari, board[_unguided(cell)].ari) for cell in cells)
    return float(np.mean([np.mean(own >= plain[: len(own)] - HARM) for own, plain in pairs]))

"""What two sets of constraints on the same items say together."""

from typing import Any

import torch
from torch import Tensor

from torchcp.constraints.groups import Linked
from torchcp.constraints.labels import UNLABELLED, encode_labels, is_labelled
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.tensors import first_true
from torchcp.runtime.memory import require_memory


def merge_labels(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return each source's labels from both. Either may have none."""
    return tuple(map(_merged, first, second)) if first and second else first or second


def _merged(first: Any, second: Any) -> Any:
    (a, b), classes = encode_labels(first, second)
    b = b.to(a.device)
    if a.ndim == 2:
        return a | b
    if (row := first_true(is_labelled(a) & is_labelled(b) & (a != b))) is not None:
        raise ValueError(
            f"Item {row} has the label {classes[a[row]]!r} in one of the constraints, and "
            f"{classes[b[row]]!r} in the other. To correct a label, use from_labels again."
        )
    values: list[Any] = [*classes, UNLABELLED]
    return [values[code] for code in a.maximum(b).tolist()]


def merge_pairs(
    first: SparseMatrix | None, second: SparseMatrix | None, device: torch.device
) -> SparseMatrix | None:
    """Return the pairs of both. One that both have keeps its larger weight."""
    given = [each.to(device, torch.float64) for each in (first, second) if each is not None]
    if len(given) < 2:
        return given[0] if given else None
    either = given[0] + given[1]
    a, b = (each.at(either.row, either.col) for each in given)
    _refuse_opposites(either, a * b < 0, "in one of the constraints, and the other says otherwise")
    return either.with_values(a.where(a.abs() >= b.abs(), b))


def overlay(labelled: Linked, pairs: SparseMatrix) -> Linked:
    """Add pairs to labels. A paired item leaves its class's group, and takes its links along."""
    rows, cols, core = labelled
    implied = core.at(rows[pairs.row].clamp(min=0), cols[pairs.col].clamp(min=0))
    implied = implied * ((rows[pairs.row] >= 0) & (cols[pairs.col] >= 0))
    _refuse_opposites(pairs, implied * pairs.values < 0, "against the labels of its items")
    pairs = pairs.where(implied == 0)
    (rows, from_rows), (cols, from_cols) = map(
        _single_out, (rows, cols), (pairs.row, pairs.col), core.shape
    )
    require_memory(
        64 * int((from_rows >= 0).sum()) * int((from_cols >= 0).sum()),
        core.device,
        what="Linking the items that have both a label and a pair",
        remedy="Give those items either labels or pairs.",
    )
    core = core.take_rows(from_rows).T.take_rows(from_cols).T
    entries = rows[pairs.row], cols[pairs.col], pairs.values.to(core.values)
    return rows, cols, core + SparseMatrix.from_entries(*entries, core.shape)


def _single_out(groups: Tensor, items: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Give each of the ``items`` a new group. Return the groups, and where each came from."""
    items = items.unique()
    numbers = torch.arange(count + len(items), device=groups.device)
    return groups.index_put((items,), numbers[count:]), torch.cat([numbers[:count], groups[items]])


def _refuse_opposites(pairs: SparseMatrix, wrong: Tensor, how: str) -> None:
    if (at := first_true(wrong)) is not None:
        pair = int(pairs.row[at]), int(pairs.col[at])
        raise ValueError(f"The pair {pair} is linked {how}. Correct it, or leave it out.")

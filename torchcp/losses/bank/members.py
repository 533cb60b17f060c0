"""Which items of the bank are in the graph. A bound on their number bounds the cost of a step."""

import torch
from torch import Tensor

from torchcp.constraints import Constraints
from torchcp.runtime.randomness import make_generator, shuffled

# Not a seed that users choose: if it had shuffled their sorted data, it would sort them again.
_SEED = 7919


def choose_members(
    constraints: Constraints, last_seen: Tensor, partners_last_seen: Tensor, size: int
) -> tuple[Tensor, float]:
    """Return at most ``size`` rows, and how full their places for constrained items are.

    The items seen last are taken. Up to half of the places go first to the constraints seen last,
    so that labels stay in the graph however rare they are, and a pair's items enter together.

    Args:
        constraints: Z, with the items to choose from as its rows.
        last_seen: When each row's item came last, or 0 if it never has.
        partners_last_seen: The same for each column's item.
        size: The most items that the graph may have.
    """
    core, groups = constraints.core, constraints.row_groups
    of_columns = _latest(constraints.col_groups, partners_last_seen, core.shape[1])
    of_partners = _latest(core.row, of_columns[core.col], core.shape[0])
    linked_at = last_seen.minimum(of_partners[groups])
    times, first = linked_at.topk(min(size // 2, len(groups)))
    priority = last_seen.index_add(0, first, times.sign() * last_seen.max())
    members = priority.topk(min(size, int(last_seen.count_nonzero()))).indices
    return members, float(times.count_nonzero() / (groups >= 0).sum().clamp(1, size // 2))


def any_order(size: int, device: torch.device) -> Tensor:
    """Return a random order of all items, the same on every rank, in place of their arrival."""
    return shuffled(size, make_generator(_SEED), device)


def _latest(groups: Tensor, times: Tensor, count: int) -> Tensor:
    """Return each group's latest time, and after those a 0 for group −1."""
    latest = times.new_zeros(count + 1)
    return latest.scatter_reduce_(0, groups % (count + 1), times * (groups >= 0), "amax")

"""Giving every rank the batches of all ranks, in one collective."""

import torch
import torch.distributed as dist
from torch import Tensor

from torchcp.runtime.division import has_other_ranks
from torchcp.runtime.ranks import naming_lost_ranks, wire_device


class Exchange:
    """Gathers rows of vectors with their row numbers. The ranks' batches may differ in size.

    A message has room for the largest batch so far. Only a still larger one is sent twice.
    """

    def __init__(self) -> None:
        self._room = 0

    def __call__(self, vectors: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        if not has_other_ranks():
            return vectors, rows
        # float64 holds both the vectors and the row numbers exactly.
        own = torch.cat([vectors.double(), rows[:, None].double()], dim=1)
        messages, sizes = self._gather(own)
        if max(sizes) > self._room:
            self._room = max(sizes)
            messages, sizes = self._gather(own)
        every = torch.cat([each[:size] for each, size in zip(messages, sizes, strict=True)])
        return every[:, :-1].to(vectors), every[:, -1].to(rows)

    def _gather(self, own: Tensor) -> tuple[list[Tensor], list[int]]:
        """Send as much as there is room for, and in a last row how much there was."""
        message = own.new_zeros(self._room + 1, own.shape[1], device=wire_device(own.device))
        message[: min(len(own), self._room)] = own[: self._room]
        message[-1] = len(own)
        messages = [torch.empty_like(message) for _ in range(dist.get_world_size())]
        with naming_lost_ranks():
            dist.all_gather(messages, message)
        return messages, torch.stack([each[-1, 0] for each in messages]).long().tolist()


def from_first_rank(tensor: Tensor) -> Tensor:
    """Return the first rank's tensor, where the ranks' own could differ by a GPU's rounding."""
    if not has_other_ranks():
        return tensor
    message = tensor.to(wire_device(tensor.device), copy=True)
    with naming_lost_ranks():
        dist.broadcast(message, 0)
    return message.to(tensor.device)

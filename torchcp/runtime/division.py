"""Rows divided among the ranks of ``torch.distributed``, and passing them between ranks.

Everything here is collective: all ranks call it, in the same order. It is all one differentiable
all-to-all, in which every rank hears from every other, and so notices at once if one has died.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Self
from zlib import crc32

import torch
import torch.distributed as dist
from torch import Tensor

from torchcp.runtime.errors import MemoryBudgetError
from torchcp.runtime.gradients import with_gradient
from torchcp.runtime.memory import release_freed
from torchcp.runtime.randomness import make_generator
from torchcp.runtime.ranks import naming_lost_ranks, wire_device

# Transfers of ever different sizes leave holes in the heap, which would double a rank's memory.
_LARGE = 1 << 20
# Numbers of other ranks that one holds at once. Fewer would only mean more exchanges.
AT_ONCE = 1 << 20


def has_other_ranks() -> bool:
    """Tell whether there is a process group of more than one."""
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def from_every_rank(own: Any) -> list[Any]:
    """Return each rank's small object."""
    parts = [own] * dist.get_world_size()
    with naming_lost_ranks():
        dist.all_gather_object(parts, own)
    return parts


def numbers_of_ranks(own: int) -> list[int]:
    """Return each rank's whole number, for one exchange where an object takes two and a pickle."""
    return Transfer.of([own] * dist.get_world_size()).received


def require_alike(description: str) -> None:
    """Refuse ranks that differ, which would exchange other arrays than they expect."""
    if len(set(numbers_of_ranks(crc32(description.encode())))) == 1:
        return
    first, *others = from_every_rank(description)
    rank, other = next((rank, x) for rank, x in enumerate(others, 1) if x != first)
    raise ValueError(f"The ranks must agree, but rank 0 has {first}; rank {rank}, {other}.")


def common_generator(generator: torch.Generator | None) -> torch.Generator:
    """Return a generator that is the same on every rank, seeded from the first rank's."""
    device = generator.device if generator else "cpu"
    seed = int(torch.randint(2**62, (), generator=generator, device=device))
    return make_generator(numbers_of_ranks(seed)[0])


@contextmanager
def together() -> Iterator[None]:
    """Raise on every rank what the block's checks raise on any, so that none is left waiting."""
    try:
        yield
    except (ValueError, MemoryError) as error:
        numbers_of_ranks(1)
        from_every_rank((isinstance(error, MemoryError), str(error)))
        raise
    if any(failed := numbers_of_ranks(0)):
        rank = failed.index(1)
        of_memory, message = from_every_rank(None)[rank]
        raise (MemoryBudgetError if of_memory else ValueError)(f"On rank {rank}: {message}")


@dataclass(frozen=True)
class Transfer:
    """How many rows this rank sends to each rank, and how many it receives from each."""

    sent: list[int]
    received: list[int]

    @classmethod
    def of(cls, sent: list[int]) -> Self:
        """Tell the other ranks what to expect."""
        ones = [1] * len(sent)
        return cls(sent, cls(ones, ones)(torch.tensor(sent, device="cpu")).tolist())

    def reversed(self) -> Self:
        return type(self)(self.received, self.sent)

    def __call__(self, rows: Tensor) -> Tensor:
        """Send ``rows``, which are in order of rank. Their gradients come back the same way."""
        return _AllToAll.apply(rows, self)


@dataclass(frozen=True)
class Division:
    """How many rows each rank holds. Rows are numbered through all ranks, in order."""

    counts: list[int]

    @classmethod
    def of(cls, own_count: int) -> Self:
        return cls(numbers_of_ranks(own_count))

    def __len__(self) -> int:
        return sum(self.counts)

    @property
    def own(self) -> range:
        return self.share(dist.get_rank())

    def share(self, rank: int) -> range:
        start = sum(self.counts[:rank])
        return range(start, start + self.counts[rank])

    def join(self, own: Tensor) -> Tensor:
        """Return the rows of all ranks."""
        ranks = len(self.counts)
        return Transfer([len(own)] * ranks, self.counts)(torch.cat([own] * ranks))

    def to_owners(self, ascending: Tensor) -> Transfer:
        """Return the transfer that takes something about each of these rows to its owner."""
        bounds = ascending.new_tensor([0, *accumulate(self.counts)])
        return Transfer.of(torch.searchsorted(ascending, bounds).diff().tolist())

    def fetcher(self, rows: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        """Plan to read ``rows`` of any array divided like this, each distinct row once.

        Returns:
            A function from this rank's share to a table, and where each of ``rows`` is in that.
        """
        distinct, slots = rows.unique(return_inverse=True)
        request = self.to_owners(distinct)
        wanted, reply = request(distinct) - self.own.start, request.reversed()
        return lambda own: reply(own.index_select(0, wanted)), slots

    def take(self, own: Tensor, rows: Tensor) -> Tensor:
        """Return ``whole[rows]``, where ``own`` is this rank's share of the whole."""
        fetch, slots = self.fetcher(rows)
        return fetch(own).index_select(0, slots)

    def visit(self, own: Tensor) -> Iterator[tuple[range, Tensor]]:
        """Pass the shares round the ring, and yield each with its row numbers, one at a time."""
        rank, ranks = dist.get_rank(), len(self.counts)
        yield self.own, own
        for step in range(1, ranks):
            target, origin = (rank + step) % ranks, (rank - step) % ranks
            sent = [len(own) * (each == target) for each in range(ranks)]
            received = [count * (each == origin) for each, count in enumerate(self.counts)]
            yield self.share(origin), Transfer(sent, received)(own)


def recomputed(function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Return ``function(*inputs)``, and in backward fetch other ranks' rows again, not keep them.

    ``torch.utils.checkpoint`` does the same, but imports the whole compiler.
    """
    kept = [each.detach().requires_grad_(each.requires_grad) for each in inputs]

    def backward(grad: Tensor) -> list[Tensor | None]:
        with torch.enable_grad():
            result = function(*kept)
        found = iter(torch.autograd.grad(result, [x for x in kept if x.requires_grad], grad))
        return [next(found) if each.requires_grad else None for each in kept]

    with torch.no_grad():
        result = function(*inputs)
    return with_gradient(result, inputs, backward)


class _AllToAll(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, transfer: Transfer) -> Tensor:
        ctx.transfer = transfer
        outgoing = rows.to(wire_device(rows.device)).contiguous()
        incoming = outgoing.new_empty(sum(transfer.received), *rows.shape[1:])
        if incoming.is_cpu and incoming.nbytes > _LARGE:
            release_freed()
        with naming_lost_ranks():
            dist.all_to_all_single(incoming, outgoing, transfer.received, transfer.sent)
        return incoming.to(rows.device)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return ctx.transfer.reversed()(grad), None

"""Sharing one computation among the processes of ``torch.distributed``."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from contextvars import ContextVar
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchcp.runtime.errors import LostRankError

_sharing: ContextVar[bool] = ContextVar("sharing", default=False)
# A rank whose share was cached waits for one that encodes all of its own.
_PATIENCE = timedelta(days=7)


@contextmanager
def across_ranks(*, enabled: bool = True) -> Iterator[None]:
    """Share out encoding, neighbour queries, solver columns and evaluation queries.

    Every rank must make the same calls on the same inputs inside the block, and every rank gets
    the whole result. Sharing is opt-in because under DDP the ranks usually hold different batches.
    Without a process group the block changes nothing.

    Args:
        enabled: ``False`` stops the sharing inside an outer block.

    Example:
        >>> from torchcp import knn_graph
        >>> with across_ranks():
        ...     knn_graph(torch.eye(2000, 8)).shape
        (2000, 2000)
    """
    token = _sharing.set(enabled)
    try:
        yield
    finally:
        _sharing.reset(token)


@contextmanager
def launched_ranks() -> Iterator[int]:
    """Share the block among the processes that ``torchrun`` started, if any, and yield the rank.

    Each process takes its own GPU, and only the first shows progress and warnings.
    """
    if not (dist.is_available() and dist.is_torchelastic_launched()):
        yield 0
        return
    if torch.cuda.is_available():
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
    dist.init_process_group("gloo", timeout=_PATIENCE)
    try:
        rank = dist.get_rank()
        with across_ranks(), redirect_stderr(io.StringIO() if rank else sys.stderr):
            yield rank
        # A rank that exits while gloo's threads still hold the last gather's tensors aborts.
        with naming_lost_ranks():
            dist.barrier()
    finally:
        dist.destroy_process_group()


def world_size() -> int:
    """Return the number of ranks that share the current computation."""
    active = _sharing.get() and dist.is_available() and dist.is_initialized()
    return dist.get_world_size() if active else 1


def my_share(count: int) -> range:
    """Return this rank's part of ``range(count)``; the parts differ in length by at most one."""
    return _share(count, dist.get_rank() if world_size() > 1 else 0)


def gather_shares(part: Tensor, count: int, *, dim: int = 0) -> Tensor:
    """Join the results of every rank's :func:`my_share` of ``count`` along ``dim``."""
    if world_size() == 1:
        return part
    device, part = part.device, part.detach().movedim(dim, 0)
    wire = wire_device(device)
    lengths = [len(_share(count, rank)) for rank in range(world_size())]
    padded = part.new_zeros(max(lengths), *part.shape[1:], device=wire)
    padded[: len(part)] = part
    parts = [torch.empty_like(padded) for _ in lengths]
    with naming_lost_ranks():
        dist.all_gather(parts, padded)
    whole = torch.cat([each[:length] for each, length in zip(parts, lengths, strict=True)])
    return whole.movedim(0, dim).contiguous().to(device)


def least_of_ranks(number: int) -> int:
    """Return the smallest of the ranks' numbers, so that all of them decide alike."""
    if world_size() == 1:
        return number
    return int(gather_shares(torch.tensor([number], device="cpu"), world_size()).min())


def wire_device(device: torch.device) -> torch.device:
    """Return where the process group wants a tensor of ``device`` to be for sending."""
    backends = dict(pair.split(":") for pair in dist.get_backend_config().split(","))
    # gloo lists CUDA, but has only some of its collectives there.
    if backends.get(device.type, "gloo") != "gloo":
        return device
    return torch.device("cpu" if "cpu" in backends else next(iter(backends)))


@contextmanager
def naming_lost_ranks() -> Iterator[None]:
    """Say what a failed exchange means; the back ends speak only of sockets."""
    try:
        yield
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        raise LostRankError(
            f"Rank {dist.get_rank()} lost contact with another rank, which has probably failed or "
            f"been killed; look for its error. {str(error).splitlines()[0]}"
        ) from error


def merge_dicts(own: dict[Any, Any]) -> dict[Any, Any]:
    """Return the union of every rank's small dict."""
    parts = [own] * world_size()
    if len(parts) > 1:
        with naming_lost_ranks():
            dist.all_gather_object(parts, own)
    return {key: value for part in parts for key, value in part.items()}


def _share(count: int, rank: int) -> range:
    return range(count * rank // world_size(), count * (rank + 1) // world_size())

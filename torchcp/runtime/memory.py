"""How much memory is left, and refusing work that needs more."""

import ctypes
import mmap
import sys
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from torchcp.runtime.errors import MemoryBudgetError
from torchcp.runtime.ranks import least_of_ranks

# Asking the system costs more than a request this small.
_NEGLIGIBLE = 32 << 20
_HUGE_PAGES_FROM = 4 << 20
_CGROUP = Path("/sys/fs/cgroup")


def free_bytes(device: torch.device) -> int:
    """Return what can still be allocated, within any container or ``ulimit -v`` limit."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached

    import psutil

    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        room += [cap - used.vms for cap in process.rlimit(psutil.RLIMIT_AS)[:1] if cap > 0]
        for file in (_CGROUP / "memory.max", _CGROUP / "memory/memory.limit_in_bytes"):
            if file.exists() and (cap := file.read_text().strip()).isdigit():
                room.append(int(cap) - used.rss)
    return max(min(room), 0)


def fits(
    needed: int, device: torch.device, budget: int | None = None, *, shared: bool = False
) -> bool:
    """Tell whether ``needed`` bytes are within both ``budget`` and the free memory.

    Every rank of :func:`across_ranks` must ask a ``shared`` question, and all get one answer.
    """
    return _obstacle(needed, device, budget, shared) is None


def require_memory(
    needed: int,
    device: torch.device,
    *,
    what: str,
    remedy: str,
    budget: int | None = None,
    shared: bool = False,
) -> None:
    """Raise :class:`MemoryBudgetError` with ``what`` and ``remedy`` unless the request fits."""
    if limit := _obstacle(needed, device, budget, shared):
        raise MemoryBudgetError(f"{what} needs about {_size(needed)}, and {limit}. {remedy}")


def _obstacle(needed: int, device: torch.device, budget: int | None, shared: bool) -> str | None:
    if budget is not None and needed > budget:
        return f"memory_budget is {_size(budget)}"
    if needed < _NEGLIGIBLE:
        return None
    free = least_of_ranks(free_bytes(device)) if shared else free_bytes(device)
    return f"{_size(free)} is free" if needed > free else None


def allocate(like: Tensor, *shape: int) -> Tensor:
    """Return ``like.new_empty(shape)``, on huge pages where Linux offers them.

    NumPy asks for them and torch does not. On small pages, touching a fresh N×N array for the first
    time takes several times longer than filling it.
    """
    matrix = like.new_empty(shape)
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return matrix  # Their tensors have no address.
    if sys.platform == "linux" and matrix.is_cpu and matrix.nbytes >= _HUGE_PAGES_FROM:
        start = ctypes.c_void_p(matrix.data_ptr() - matrix.data_ptr() % mmap.PAGESIZE)
        ctypes.CDLL(None).madvise(start, ctypes.c_size_t(matrix.nbytes), mmap.MADV_HUGEPAGE)
    return matrix


def release_freed() -> None:
    """Give freed memory back to the system, which glibc does unasked only for very large arrays."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


class Scratch:
    """One array's memory, lent again and again, as fresh memory is slow to touch."""

    def __init__(self, like: Tensor) -> None:
        self._memory = like.new_empty(0)

    def take(self, height: int, width: int) -> Tensor:
        """Return an uninitialised matrix, which is good until the next call."""
        if len(self._memory) < height * width:
            self._memory = allocate(self._memory, height, width).flatten()
        return self._memory[: height * width].view(height, width)


def blocks(rows: int | range, width: int, device: torch.device) -> Iterator[slice]:
    """Cut ``rows`` into slices whose ``[rows, width]`` temporaries suit the device.

    That is the last-level cache on a CPU, and enough work to hide the launches on a GPU.
    """
    rows = range(rows) if isinstance(rows, int) else rows
    elements = 1 << (22 if device.type == "cpu" else 26)
    step = max(elements // max(width, 1), 16)
    # No rows give one empty slice, so that callers have something to concatenate.
    for start in range(rows.start, max(rows.stop, rows.start + 1), step):
        yield slice(start, min(start + step, rows.stop))


def _size(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"

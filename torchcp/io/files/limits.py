"""How large a table or an array may be, and what a reader says when memory runs out."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from torchcp.runtime.errors import MemoryBudgetError
from torchcp.runtime.file_sizes import MEMORY_REMEDY, check_file

MAX_WORKBOOK_BYTES = 200_000_000
MAX_ARRAY_BYTES = 16_000_000_000
MAX_CELLS = 50_000_000  # About what the largest table of numbers in CSV holds.
MAX_HTML_CHARACTERS = 10_000_000  # Of one cell, which may hold its pictures too.
MAX_HTML_DEPTH = 1000

CELL_BYTES = 60  # The least that Python takes for a string and its place in a list.

_Reader = TypeVar("_Reader", bound=Callable[..., Any])


def unfolded_limit(size: int) -> int:
    """Return the memory that an .ods or .xls file of ``size`` unpacked bytes may unfold to."""
    return 150_000_000 + 30 * size


def check_cells(path: Path, rows: int, columns: int) -> None:
    """Raise if a table of that shape is past the limit."""
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"{path} holds {rows * columns:,} cells, and the limit for such a file is "
            f"{MAX_CELLS:,} cells. Use a part of it, or keep features in one column of lists."
        )


def is_out_of_memory(error: BaseException) -> bool:
    """Tell a failed allocation, which NumPy, mmap and torch each report in their own way."""
    return isinstance(error, MemoryError) or "allocate memory" in str(error)


def explains_memory(reader: _Reader) -> _Reader:
    """Make a reader that runs out of memory say so, with the file and the amounts."""

    @functools.wraps(reader)
    def guarded(path: Any, *arguments: Any, **options: Any) -> Any:
        try:
            return reader(path, *arguments, **options)
        except MemoryBudgetError:
            raise
        except MemoryError:
            pass  # Leaving the handler frees what was read, so that the message can be built.
        raise MemoryBudgetError(_ran_out(path))

    return cast(_Reader, guarded)


def _ran_out(path: Any) -> str:
    import torch

    from torchcp.runtime.memory import free_bytes

    file = Path(str(path))
    size = f" ({check_file(file, MAX_ARRAY_BYTES) / 1e6:,.0f} MB)" if file.is_file() else ""
    return (
        f"There is too little memory for {path}{size}: reading it needs more than the "
        f"{free_bytes(torch.device('cpu')) / 1e6:,.0f} MB that is free. An array takes up to 3 "
        f"times its size, and a table up to 30 times. {MEMORY_REMEDY}"
    )

"""How large a file may be, and whether memory allows it, checked before it is read."""

import functools
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from torchcp.runtime.errors import MemoryBudgetError

MAX_TEXT_BYTES = 500_000_000
MAX_WORKBOOK_BYTES = 200_000_000
MAX_ARRAY_BYTES = 16_000_000_000
MAX_CELLS = 50_000_000  # About what the largest table of numbers in CSV holds.
MAX_HTML_CHARACTERS = 10_000_000  # Of one cell, which may hold its pictures too.
MAX_HTML_DEPTH = 1000

CELL_BYTES = 60  # The least that Python takes for a string and its place in a list.

_SMALL = 32 << 20  # Asking for the free memory imports torch, which costs more than this.
_REMEDY = "Free some, or use a part of the file; features take the least room as .npy."
_Reader = TypeVar("_Reader", bound=Callable[..., Any])


def check_file(path: Path, limit: int) -> int:
    """Return the unpacked size of the file ``path``, or raise if it is past ``limit`` bytes."""
    if not path.is_file():
        problem = "is a folder or a pipe, not a file" if path.exists() else "does not exist"
        raise FileNotFoundError(f"{path} {problem}.")
    check_size(path, size := path.stat().st_size, limit)
    if starts_with(path, b"PK\x03\x04"):
        try:
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
        except zipfile.BadZipFile as error:
            raise ValueError(f"{path} is damaged or cut short. Save it again.") from error
        check_size(path, size, limit)
    return size


def check_size(path: Path, size: int, limit: int) -> None:
    """Raise if the ``size`` in bytes of what ``path`` holds is past ``limit``."""
    if size > limit:
        raise ValueError(
            f"{path} holds {size / 1e6:,.0f} MB, and the limit for such a file is "
            f"{limit / 1e6:,.0f} MB. Use a part of it; features take the least room as .npy."
        )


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


def check_memory(path: Path, needed: int) -> None:
    """Raise :class:`MemoryBudgetError` unless ``needed`` bytes are free for reading ``path``."""
    if needed < _SMALL:
        return
    import torch

    from torchcp.runtime.memory import require_memory

    what = f"There is too little memory for {path}: reading it"
    require_memory(needed, torch.device("cpu"), what=what, remedy=_REMEDY)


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


def starts_with(path: Path, mark: bytes) -> bool:
    """Tell whether a file's first bytes are ``mark``."""
    with path.open("rb") as file:
        return file.read(len(mark)) == mark


def _ran_out(path: Any) -> str:
    import torch

    from torchcp.runtime.memory import free_bytes

    file = Path(str(path))
    size = f" ({check_file(file, MAX_ARRAY_BYTES) / 1e6:,.0f} MB)" if file.is_file() else ""
    return (
        f"There is too little memory for {path}{size}: reading it needs more than the "
        f"{free_bytes(torch.device('cpu')) / 1e6:,.0f} MB that is free. An array takes up to 3 "
        f"times its size, and a table up to 30 times. {_REMEDY}"
    )

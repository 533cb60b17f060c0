"""Whether a file is within its limit, and whether memory allows it, checked before it is read."""

import zipfile
from pathlib import Path

MAX_TEXT_BYTES = 500_000_000
MEMORY_REMEDY = "Free some, or use a part of the file; features take the least room as .npy."

_SMALL = 32 << 20  # Asking for the free memory imports torch, which costs more than this.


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


def check_memory(path: Path, needed: int) -> None:
    """Raise :class:`MemoryBudgetError` unless ``needed`` bytes are free for reading ``path``."""
    if needed < _SMALL:
        return
    import torch

    from torchcp.runtime.memory import require_memory

    what = f"There is too little memory for {path}: reading it"
    require_memory(needed, torch.device("cpu"), what=what, remedy=MEMORY_REMEDY)


def starts_with(path: Path, mark: bytes) -> bool:
    """Tell whether a file's first bytes are ``mark``."""
    with path.open("rb") as file:
        return file.read(len(mark)) == mark

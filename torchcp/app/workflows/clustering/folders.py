"""Copies of the photographs, in a folder for each name."""

import io
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from zipfile import ZipFile

from torchcp.data.decoding import folded
from torchcp.io.collection.items import Items
from torchcp.io.table.naming import FreeNames

# Windows has the strictest rules, and the copies may well end up there.
_FORBIDDEN = re.compile(r'[<>:"/\\|?*\x00-\x1f\x7f]|^[. ]+|[. ]+$')
_DEVICE = re.compile(r"(?i)(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)")
_LONGEST_STEM = 200  # Bytes, of the 255 that file systems allow. The rest is for " (2).jpeg".


def check_folders(target: Path, source: Path, items: Items) -> None:
    """Refuse, before the slow part, a ``target`` that cannot take the items of ``source``."""
    if items.modality != "image":
        raise ValueError(f"--folders copies photographs, and {source} holds none. Use --out.")
    if target.resolve().is_relative_to(source.resolve()):
        raise ValueError(
            f"--folders {target} lies in {source}, so the next run would take the copies for more "
            "photographs. Name a folder beside it."
        )
    _check_empty(target)


def copy_to_folders(target: Path, items: Items, names: Sequence[str]) -> None:
    """Copy each photograph to ``target/name/``. If one fails, ``target`` is left empty."""
    _check_empty(target)
    target.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial", dir=target) as scratch:
        for original, place in _layout(items, names):
            Path(scratch, place).parent.mkdir(exist_ok=True)
            shutil.copy2(original, Path(scratch, place))
        for folder in list(Path(scratch).iterdir()):
            folder.rename(target / folder.name)


def zipped_folders(items: Items, names: Sequence[str]) -> Iterator[bytes]:
    """Return the same folders as the pieces of a ZIP file, one photograph in memory at a time."""
    layout = _layout(items, names)

    def pieces() -> Iterator[bytes]:
        with ZipFile(pipe := _Pipe(), "w", strict_timestamps=False) as archive:
            for original, place in layout:
                archive.write(original, place)
                yield pipe.drain()
        yield pipe.drain()

    return pieces()


def _check_empty(target: Path) -> None:
    """Beside an earlier run's copies, a photograph could lie in two folders."""
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise ValueError(
            f"--folders {target} is not an empty folder, and nothing is overwritten. "
            "Name a new one."
        )


def _layout(items: Items, names: Sequence[str]) -> list[tuple[Path, str]]:
    """Return each photograph with its place, as ``folder/file``."""
    free = FreeNames(key=folded)
    folders = {name: free(_portable(name)) for name in dict.fromkeys(names)}
    layout = []
    for original, name in zip(map(Path, items.contents), names, strict=True):
        if not original.is_file():
            raise ValueError(f"{original} is gone, so it cannot be copied. Put it back.")
        suffix = original.suffix if re.fullmatch(r"\.\w{1,8}", original.suffix) else ""
        stem = _portable(original.name.removesuffix(suffix))
        layout.append((original, free(f"{folders[name]}/{stem}", suffix)))
    return layout


def _portable(name: str) -> str:
    """Return one part of a path that every system takes for a plain, visible name.

    Example:
        >>> _portable("../x"), _portable("CON"), _portable("a/b")
        ('__x', '_CON', 'a_b')
    """
    short = name.encode(errors="replace")[:_LONGEST_STEM].decode(errors="ignore")
    plain = _FORBIDDEN.sub("_", short)
    return f"_{plain}" if not plain or _DEVICE.match(plain) else plain


class _Pipe(io.RawIOBase):
    """Holds what was written until it is drained. It cannot seek, so ``ZipFile`` never tries."""

    def __init__(self) -> None:
        self._held = bytearray()

    def write(self, piece: bytes) -> int:  # type: ignore[override]
        self._held += piece
        return len(piece)

    def drain(self) -> bytes:
        held, self._held = self._held, bytearray()
        return bytes(held)

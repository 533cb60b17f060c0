"""Fetching a data set: several addresses, checksums, and archives kept inside their folder."""

import hashlib
import shutil
import sys
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import IO

ARCHIVES = (".tar.gz", ".zip")
_FAILURES = (OSError, ValueError, EOFError, tarfile.TarError, zipfile.BadZipFile, zlib.error)


def download(
    addresses: Sequence[str],
    folder: Path,
    wanted: Mapping[str, str | None],
    *,
    by_hand: str,
    fetch: Callable[[str, Path], Path] | None = None,
) -> None:
    """Add to ``folder`` what the first working address holds. Files already there are kept.

    Args:
        addresses: Archives, or web folders that hold the wanted files one by one.
        folder: Where the files go. Nothing arrives there until all of it has been checked.
        wanted: Glob patterns that must match, each with its file's SHA-256 if that is known.
        by_hand: Tells the user what to do when no address works.
        fetch: For another kind of address: fills a scratch folder from it, and returns that.
    """
    failures = []
    for address in addresses:
        print(f"Downloading {address}", file=sys.stderr)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".download-", dir=folder) as scratch:
                fetched = (fetch or partial(_fetch, wanted=list(wanted)))(address, Path(scratch))
                _verify(fetched, wanted)
                _move_in(fetched, folder)
            return
        except _FAILURES as error:
            failures.append(f"  {address}: {error}")
    raise OSError("\n".join([f"The download failed. {by_hand}", "Tried:", *failures]))


def unpack(archive: Path, folder: Path) -> None:
    """Unpack the plain files of a zip or tar archive, refusing any that would leave ``folder``."""
    for name, source in _members(archive):
        path = PureWindowsPath(name)  # It knows both separators and drive letters.
        if path.anchor or ".." in path.parts:
            raise ValueError(f"{archive.name} holds {name!r}, which points outside its folder.")
        target = folder.joinpath(*path.parts)
        target.parent.mkdir(parents=True, exist_ok=True)
        with source, target.open("wb") as file:
            shutil.copyfileobj(source, file)


def _members(archive: Path) -> Iterator[tuple[str, IO[bytes]]]:
    """Yield the regular files. Links and devices are never made, so none can lead outside."""
    if archive.suffix == ".zip":
        with zipfile.ZipFile(archive) as zipped:
            for entry in zipped.infolist():
                if not entry.is_dir():
                    yield entry.filename, zipped.open(entry)
    else:
        with tarfile.open(archive) as tar:
            for member in tar:
                if member.isfile() and (file := tar.extractfile(member)):
                    yield member.name, file


def _fetch(address: str, scratch: Path, wanted: Sequence[str]) -> Path:
    """Return the folder, somewhere in ``scratch``, that holds the first wanted file."""
    if not address.endswith(ARCHIVES):
        for name in wanted:
            retrieve(f"{address}/{name}", scratch)
        return scratch
    unpack(retrieve(address, scratch), scratch / "unpacked")
    found = min((scratch / "unpacked").rglob(wanted[0]), key=lambda p: len(p.parts), default=None)
    if found is None:
        raise ValueError(f"the archive holds no {wanted[0]}")
    return found.parent


def retrieve(address: str, folder: Path) -> Path:
    """Save one file in ``folder`` and return its path."""
    import pooch

    folder.mkdir(parents=True, exist_ok=True)
    target = folder / (address.rpartition("/")[2] or "index.html")
    get = pooch.HTTPDownloader(address.endswith(ARCHIVES), chunk_size=1 << 16, timeout=30)
    get(address, str(target), None)
    return target


def _verify(folder: Path, wanted: Mapping[str, str | None]) -> None:
    for pattern, checksum in wanted.items():
        if not any(folder.glob(pattern)):
            raise ValueError(f"it holds no {pattern}")
        if checksum and _sha256(folder / pattern) != checksum:
            raise ValueError(f"{pattern} does not have the expected SHA-256")


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _move_in(source: Path, folder: Path) -> None:
    for path in list(source.iterdir()):
        target = folder / path.name
        if not target.exists():
            path.replace(target)
        elif path.is_dir():
            _move_in(path, target)

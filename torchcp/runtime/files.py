"""Where files live, and how they are written without ever being half there."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]


def is_path(given: object) -> bool:
    """Tell a file's name from values that were given in its place."""
    return isinstance(given, str | os.PathLike)


def data_folder() -> Path:
    """Return the folder that holds data sets: ``$TORCHCP_DATA``, or the user's cache."""
    return _folder("TORCHCP_DATA", "data")


def cache_folder() -> Path:
    """Return the folder that holds embeddings: ``$TORCHCP_CACHE``, or the user's cache."""
    return _folder("TORCHCP_CACHE", "embeddings")


def _folder(variable: str, name: str) -> Path:
    if chosen := os.environ.get(variable):
        return Path(chosen).expanduser()
    import platformdirs

    return platformdirs.user_cache_path("torchcp") / name


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces ``path`` once the block ends without an error.

    The scratch file keeps the suffix, since some writers choose their format by it.
    """
    target = Path(path).resolve()  # Write through a link, not over it.
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file to write.")
    if Path(path).exists() and not Path(path).is_file():
        raise OSError(f"{path} is a device or a pipe; give the name of a file to write.")
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial{target.suffix}")
    try:
        # Some writers make private files. The old file's permissions, or the umask's, should hold.
        scratch.touch()
        mode = (target if target.exists() else scratch).stat().st_mode
        scratch.unlink()
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        with suppress(PermissionError):  # Not every file system has permissions.
            scratch.chmod(mode)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)

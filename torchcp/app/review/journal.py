"""Replacing several tables at once, so that even a kill leaves all of them old or all new."""

import os
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchcp.io import write_table

Contents = tuple[list[str], Sequence[Sequence[Any]]]


class Journal:
    """Writes the new tables beside the old, marks them as complete, and only then renames them."""

    def __init__(self, paths: Sequence[Path]) -> None:
        """Finish what a killed process had marked, and drop what it had not."""
        self._staged = {x: x.resolve().with_name(f".{x.name}.next{x.suffix}") for x in paths}
        self._mark = self._staged[paths[0]].with_suffix(".complete")
        self._finish()
        self._stamps = {path: _stamp(path) for path in paths}

    def write(self, tables: Mapping[Path, Contents]) -> None:
        """Write a header and rows to each path, unless another program has changed one."""
        for path in tables:
            if _stamp(path) not in (self._stamps[path], None):
                raise OSError(f"another program has changed {path.name}; start the review again")
        if len(tables) > 1:
            self._write_together(tables)
        else:  # A table alone is written atomically as it is.
            for path, table in tables.items():
                write_table(path, *table)
        self._stamps |= {path: _stamp(path) for path in tables}
        self._sync()

    def _write_together(self, tables: Mapping[Path, Contents]) -> None:
        try:
            for path, table in tables.items():
                write_table(self._staged[path], *table)
            self._mark.touch()
            self._sync()
        finally:
            self._finish()

    def _finish(self) -> None:
        is_complete = self._mark.exists()
        for path, staged in self._staged.items():
            if is_complete and staged.exists():
                with suppress(OSError):  # There may be no old file, or no permissions.
                    shutil.copymode(path, staged)
                staged.replace(path.resolve())
            staged.unlink(missing_ok=True)
        self._mark.unlink(missing_ok=True)

    def _sync(self) -> None:
        """Make a rename outlast a power cut, where the system can open a folder."""
        with suppress(OSError):
            handle = os.open(self._mark.parent, os.O_RDONLY)
            try:
                os.fsync(handle)
            finally:
                os.close(handle)


def _stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_mtime_ns, path.stat().st_size) if path.exists() else None

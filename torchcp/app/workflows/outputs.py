"""A run's output files: checked before the slow part, and replaced together after it."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from torchcp.app.corrections.details import write_details
from torchcp.app.inputs.collection import Collection
from torchcp.io import write_table
from torchcp.runtime.files import PathLike, atomic_write


def check_writable(outputs: Mapping[str, Path], inputs: Iterable[PathLike]) -> None:
    """Refuse an output, given under its flag, that cannot be written or would replace an input."""
    # An array inside a file is named as FILE:NAME.
    taken = {Path(name).resolve() for x in inputs for name in (x, str(x).rpartition(":")[0])}
    for flag, path in outputs.items():
        if path.exists() and not path.is_file():
            other = ", or copy photographs with `torchcp cluster --folders`" * (flag == "--out")
            raise ValueError(f"{flag} {path} is a folder, a pipe or a device. Name a file{other}.")
        if path.resolve() in taken:
            raise ValueError(f"{flag} would overwrite {path}, which this run uses. Rename it.")
        folder = next(parent for parent in path.resolve().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(f"{flag} {path} cannot be written: {folder} is no writable folder.")
        taken.add(path.resolve())


@contextmanager
def written_together(*paths: Path | None) -> Iterator[list[Path | None]]:
    """Yield a scratch path for each one given. If the block fails, no earlier file is replaced."""
    with ExitStack() as stack:
        yield [path and stack.enter_context(atomic_write(path)) for path in paths]


def write_clusters(
    path: Path, collection: Collection, added: Mapping[str, Sequence[Any]], *, details: bool
) -> None:
    """Write a row for each listed item: its id, or with ``details`` its own cells, then ``added``.

    The added columns have a value for each of the model's rows, and stay empty for the others.
    """
    listed = collection.listed
    columns = {name: collection.spread(values) for name, values in added.items()}
    if details:
        write_details(path, listed.sheet or listed.ids, columns)
    else:
        write_table(path, ["id", *columns], zip(listed.ids, *columns.values(), strict=True))

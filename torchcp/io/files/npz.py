"""Writing arrays beside their items' ids, as an ``.npz`` file that needs no pickle."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchcp.runtime.files import PathLike, atomic_write

_VERSION = 1


def write_arrays(path: PathLike, ids: Sequence[str], **arrays: Any) -> None:
    """Write ``arrays`` with ``ids`` and the format's ``version``, atomically."""
    with atomic_write(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays, ids=np.array(ids), version=_VERSION)

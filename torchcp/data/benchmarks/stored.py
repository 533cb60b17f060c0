"""A benchmark's embeddings, computed beforehand and kept in ``embeddings/`` beside its folder."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from torchcp.encoders.names import STORED


def is_stored(encoder: str | None) -> bool:
    """Tell whether an encoder's name stands for a saved array."""
    return encoder is not None and encoder.startswith(STORED)


def read_stored(
    root: Path, encoder: str | None, ids: Sequence[str] | None = None
) -> tuple[list[str], Tensor]:
    """Return ``ids``, by default all in sorted order, and their rows of ``stored:KEY``."""
    from torchcp.io import read_features

    path = root.absolute().parent / "embeddings" / f"{root.name}.npz"
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist; name an encoder in place of {encoder}.")
    names, values = read_features(f"{path}:{str(encoder).removeprefix(STORED)}")
    if names is None:
        raise ValueError(f"{path} needs an array 'ids' with each row's image.")
    row = {name: row for row, name in enumerate(names)}
    ids = sorted(names) if ids is None else list(ids)
    if missing := [name for name in ids if name not in row]:
        raise ValueError(f"{path} has no row for {missing[0]}; name an encoder instead.")
    return ids, torch.from_numpy(values[[row[name] for name in ids]]).float()

"""What a task adds to Lightning's checkpoints, and checking a file before Lightning opens it."""

import pickle
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchcp.runtime.files import PathLike
from torchcp.runtime.storage import check_version

KEY = "torchcp"
VERSION = 4


def read_header(checkpoint: Any, task: str) -> dict[str, Any]:
    """Return the entry that a task of this name wrote, or say why there is none."""
    header = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    if not isinstance(header, dict):
        raise ValueError("This checkpoint was not written by a torchcp task.")
    check_version("The checkpoint", header.get("version"), VERSION)
    if header.get("task") != task:
        raise ValueError(f"The checkpoint is for {header.get('task')}, and the model for {task}.")
    return header


def take_refresh_state(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Return the embeddings that the graph was built from. Until version 2 a callback had them."""
    if "refresh" in checkpoint[KEY]:
        return checkpoint[KEY]["refresh"]
    return checkpoint.get("callbacks", {}).pop("RefreshGraph", {})


def read_settings(path: PathLike, task: str) -> dict[str, Any]:
    """Return the model's arguments, if this is a local checkpoint of ``task`` with plain data."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"The checkpoint {path} does not exist or is not a file.")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError) as error:
        raise ValueError(
            f"{path} is damaged, or holds more than tensors and plain values, and is not loaded. "
            "Give a .ckpt file that `torchcp fit` wrote."
        ) from error
    read_header(checkpoint, task)
    return checkpoint.get("hyper_parameters", {})


def random_state(device: torch.device) -> dict[str, Tensor]:
    """Return the generators' states. Lightning stores none, and they decide shuffling and noise."""
    states = {"cpu": torch.get_rng_state()}
    return states | ({"cuda": torch.cuda.get_rng_state(device)} if device.type == "cuda" else {})


def restore_random_state(states: dict[str, Tensor], device: torch.device) -> None:
    """Undo whatever was drawn since :func:`random_state`."""
    torch.set_rng_state(states["cpu"].cpu())
    if device.type == "cuda" and "cuda" in states:
        torch.cuda.set_rng_state(states["cuda"].cpu(), device)

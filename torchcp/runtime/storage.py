"""The one container for stored things: safetensors with a format name, a version and JSON."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from torchcp.runtime.files import PathLike, atomic_write


@dataclass(frozen=True)
class Format:
    """A kind of stored file, such as ``Format("torchcp.clustering", version=1)``."""

    name: str
    version: int

    def save(self, path: PathLike, tensors: Mapping[str, Tensor], info: Mapping[str, Any]) -> None:
        """Write ``tensors`` and ``info``, which becomes JSON, atomically."""
        text = json.dumps(info, default=_plain)
        header = {"format": self.name, "version": str(self.version), "info": text}
        # safetensors refuses tensors that share memory, hence the copies.
        plain = {key: value.detach().cpu().contiguous().clone() for key, value in tensors.items()}
        with atomic_write(path) as scratch:
            save_file(plain, scratch, metadata=header)

    def load(self, path: PathLike) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Read what :meth:`save` wrote, onto the CPU."""
        if not Path(path).is_file():
            raise FileNotFoundError(f"{path} does not exist or is not a file.")
        try:
            with safe_open(path, framework="pt") as file:
                header = file.metadata() or {}
                self._check(path, header)
                # Views of the mapped file would change with it, and on Windows keep it locked.
                tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
            return tensors, json.loads(header["info"])
        except (SafetensorError, KeyError, json.JSONDecodeError) as error:
            raise ValueError(f"{path} is damaged or not a {self.name} file: {error}") from error

    @contextmanager
    def reading(self, path: PathLike) -> Iterator[tuple[dict[str, Tensor], dict[str, Any]]]:
        """Yield what :meth:`load` gives, and blame the file if the block misses a part of it."""
        contents = self.load(path)
        try:
            yield contents
        except (KeyError, TypeError, json.JSONDecodeError, UnicodeDecodeError) as error:
            raise ValueError(f"{path} is damaged: {error!r}. Make it again.") from error

    def pack(self, tensors: Mapping[str, Tensor], info: Mapping[str, Any]) -> dict[str, Any]:
        """Return what a file would hold, for a pickle, which then names no private class."""
        return {"format": self.name, "version": self.version, "tensors": tensors, "info": info}

    def unpack(self, packed: Mapping[str, Any]) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Undo :meth:`pack`, unless a later release did it."""
        check_version(f"This pickle of {self.name}", packed["version"], self.version)
        return packed["tensors"], packed["info"]

    def _check(self, path: PathLike, header: Mapping[str, str]) -> None:
        found = header.get("format", "plain safetensors")
        if found != self.name:
            raise ValueError(f"{path} is a {found} file, not a {self.name} file.")
        check_version(str(path), header["version"], self.version)


def check_version(what: str, found: object, newest: int) -> None:
    """Refuse a stored thing unless its format's version is one from 1 to ``newest``."""
    if str(found) not in map(str, range(1, newest + 1)):
        raise ValueError(
            f"{what} has format version {found}, and this torchcp reads up to version {newest}. "
            "Upgrade torchcp to open it."
        )


def format_of(path: PathLike) -> str | None:
    """Return the name of a stored file's format, or ``None`` if none can be read."""
    with suppress(SafetensorError, OSError), safe_open(path, framework="pt") as file:
        return (file.metadata() or {}).get("format")
    return None


def to_json_tensor(value: Any) -> Tensor:
    """Pack what grows with the items, such as ids or texts: a file's header holds only 100 MB."""
    text = json.dumps(value, default=_plain, ensure_ascii=False)
    return torch.frombuffer(bytearray(text, "utf-8", "surrogatepass"), dtype=torch.uint8)


def from_json_tensor(packed: Tensor) -> Any:
    """Undo :func:`to_json_tensor`."""
    return json.loads(packed.numpy().tobytes())


def with_prefix(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Name a part's tensors so that they can share a file with others."""
    return {prefix + key: value for key, value in tensors.items()}


def under_prefix(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Undo :func:`with_prefix`, leaving out the other parts."""
    return {key.removeprefix(prefix): x for key, x in tensors.items() if key.startswith(prefix)}


def _plain(value: Any) -> Any:
    """Turn what JSON refuses, such as a grid's NumPy numbers or dates as classes, into its own."""
    return value.item() if hasattr(value, "item") else str(value)

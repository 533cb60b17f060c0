"""Named arrays from NumPy, safetensors, torch and MATLAB files. No code in a file is ever run."""

import json
import math
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchcp.io.files.limits import MAX_ARRAY_BYTES, is_out_of_memory
from torchcp.runtime.file_sizes import check_file, check_memory, check_size, starts_with
from torchcp.runtime.files import PathLike


def split_key(path: PathLike) -> tuple[Path, str | None]:
    """Split ``FILE:NAME``, which picks one of a file's arrays.

    Example:
        >>> split_key("scene.npz:resnet18")[1]
        'resnet18'
    """
    keyed = re.fullmatch(r"(.+\.(?:npz|safetensors|mat|pth?)):(.+)", str(path), re.IGNORECASE)
    return (Path(keyed[1]), keyed[2]) if keyed and not Path(path).exists() else (Path(path), None)


def is_array_file(path: PathLike) -> bool:
    """Tell by its name whether a file is for :func:`read_arrays`."""
    return split_key(path)[0].suffix.lower() in _LOADERS


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Return a file's arrays by name; the one array of an .npy file is called ``features``."""
    check_memory(path, check_file(path, MAX_ARRAY_BYTES))
    if path.suffix.lower() == ".mat":  # Its arrays may be compressed.
        from torchcp.io.files.matlab import unpacked_size

        with _naming_damage(path):
            size = unpacked_size(path)
        check_size(path, size, MAX_ARRAY_BYTES)
        check_memory(path, size)
    with _naming_damage(path):
        arrays = _LOADERS[path.suffix.lower()](path)
    return {name: _dense(path, array) for name, array in arrays.items()}


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise
    except Exception as error:  # Four libraries, and no one exception for a damaged file.
        if is_out_of_memory(error):
            raise MemoryError from error
        if re.search("Object arrays|Python objects|Unsupported global|TorchScript", str(error)):
            problem = "holds Python objects, which are unsafe to load. Save plain arrays or tensors"
        else:
            problem = f"is damaged or not a {path.suffix} file: {str(error).rstrip('.')}"
        raise ValueError(f"{path} {problem}.") from error


def _dense(path: Path, array: Any) -> np.ndarray:
    """Return a NumPy array for a sparse matrix or any tensor, which may be larger than its file."""
    size = math.prod(array.shape) * array.dtype.itemsize
    check_size(path, size, MAX_ARRAY_BYTES)
    if isinstance(array, np.ndarray):
        return array
    if hasattr(array, "toarray"):
        check_memory(path, size)
        return array.toarray()
    if array.is_sparse or not array.is_contiguous():
        check_memory(path, size)
    tensor = array.detach().dequantize() if array.is_quantized else array.detach().to_dense()
    is_narrow = tensor.is_floating_point() and tensor.itemsize < 4  # NumPy has no bfloat16.
    return (tensor.float() if is_narrow else tensor).numpy(force=True)


def _numpy(path: Path) -> dict[str, Any]:
    if not starts_with(path, b"\x93NUMPY") and not starts_with(path, b"PK"):
        raise ValueError("NumPy did not write it")
    # Mapping checks the stated shape against the file's length before anything is allocated.
    loaded = np.load(path, mmap_mode="r", allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        return {"features": np.array(loaded)}
    with loaded:
        if {"format", "shape", "data"} <= set(loaded):
            from scipy.sparse import load_npz

            return {"features": load_npz(path).tocoo()}
        return {name: np.asarray(array) for name, array in loaded.items()}


def _safetensors(path: Path) -> dict[str, Any]:
    from safetensors import safe_open

    with safe_open(path, framework="pt") as file:
        arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        header = file.metadata() or {}
    ids = json.loads(header.get("ids", "null")) or json.loads(header.get("info", "{}")).get("ids")
    return arrays | ({"ids": np.array(ids)} if ids else {})


def _torch(path: Path) -> dict[str, Any]:
    import torch

    if not starts_with(path, b"PK") and not starts_with(path, b"\x80"):
        raise ValueError("torch.save did not write it")
    with torch.sparse.check_sparse_tensor_invariants(), warnings.catch_warnings(action="ignore"):
        saved = torch.load(path, map_location="cpu", weights_only=True)

    def are_vectors(values: Any) -> bool:
        shapes = {value.shape if torch.is_tensor(value) else () for value in values}
        return len(values) > 1 and len(shapes) == 1 and math.prod(shapes.pop()[:-1] or [1]) == 1

    def as_array(value: Any) -> Any:
        if not isinstance(value, list | tuple):
            return value if torch.is_tensor(value) and not value.is_meta else None
        if all(isinstance(each, str | int | float) for each in value):
            return np.array(value)
        if all(map(torch.is_tensor, value)) and are_vectors(value):
            return torch.stack(list(value)).flatten(1)
        return None

    if isinstance(saved, dict) and all(map(torch.is_tensor, saved.values())):
        is_by_id = are_vectors(saved.values()) and "labels" not in saved
        saved = {"ids": list(saved), "features": list(saved.values())} if is_by_id else saved
    if (whole := as_array(saved)) is not None:
        return {"features": whole}
    if not isinstance(saved, dict):
        saved = dict(enumerate(saved if isinstance(saved, list | tuple) else ()))
    arrays = {str(name): as_array(value) for name, value in saved.items()}
    return {name: array for name, array in arrays.items() if array is not None}


def _matlab(path: Path) -> dict[str, Any]:
    from torchcp.io.files.matlab import read_matlab  # Loads SciPy.

    return read_matlab(path)


_LOADERS: dict[str, Callable[[Path], dict[str, Any]]] = {
    ".npy": _numpy,
    ".npz": _numpy,
    ".safetensors": _safetensors,
    ".pt": _torch,
    ".pth": _torch,
    ".mat": _matlab,
}

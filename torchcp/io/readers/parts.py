"""One file with a benchmark's training, query and database parts, as the field hands them out."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchcp.io.files.arrays import is_array_file, read_arrays
from torchcp.io.files.limits import explains_memory
from torchcp.io.infer.matrices import as_features
from torchcp.io.readers.labels import array_labels
from torchcp.runtime.files import PathLike

_KINDS = {"i": "image", "t": "text", "l": "labels"}
_PARTS = {
    **dict.fromkeys(["tr", "train"], "train"),
    **dict.fromkeys(["te", "test", "q", "query"], "test"),
    **dict.fromkeys(["db", "database", "re", "retrieval"], "gallery"),
}
_SHORT = {"train": "tr", "test": "te", "gallery": "db"}


class FilePart(NamedTuple):
    """Paired rows of ``image`` and ``text`` features, and their labels if the file has any."""

    features: dict[str, np.ndarray]
    labels: list[Any] | None


@explains_memory
def read_parts(path: PathLike | Mapping[str, Any]) -> dict[str, FilePart]:
    """Return the parts ``train``, ``test`` and, if the queries search another, ``gallery``.

    The arrays are ``I_``, ``T_`` and ``L_`` (images, texts and labels) with ``tr``, ``te`` and
    ``db``. Labels may be missing altogether, or from the training part alone.
    """
    if isinstance(path, Mapping):
        return _from_arrays("data", {name: _as_array(value) for name, value in path.items()})
    if not is_array_file(path):
        raise ValueError(f"{path} is no .mat, .npz, .safetensors or .pt file.")
    return _from_arrays(path, read_arrays(Path(path)))


def _as_array(value: Any) -> np.ndarray:
    if hasattr(value, "detach"):
        return (value.float() if value.is_floating_point() else value).numpy(force=True)
    return value.toarray() if hasattr(value, "toarray") else np.asarray(value)


def _from_arrays(path: PathLike, arrays: dict[str, np.ndarray]) -> dict[str, FilePart]:
    names = _find(path, arrays)
    _check_shapes(path, arrays, names)
    parts = {}
    for part in dict.fromkeys(part for part, _ in names):
        own = {kind: name for (each, kind), name in names.items() if each == part}
        labels = own.pop("labels", None)
        features = {kind: as_features(f"{path}:{name}", arrays[name]) for kind, name in own.items()}
        count = len(features["image"])
        found = array_labels(f"{path}:{labels}", arrays[labels], count) if labels else None
        parts[part] = FilePart(features, found)
    return parts


def _find(path: PathLike, arrays: dict[str, np.ndarray]) -> dict[tuple[str, str], str]:
    """Return the name of the array for each part and kind, in the order of both."""
    names: dict[tuple[str, str], str] = {}
    for name in arrays:
        kind, _, part = name.lower().partition("_")
        if kind not in _KINDS or part not in _PARTS:
            continue
        if (other := names.setdefault((_PARTS[part], _KINDS[kind]), name)) != name:
            raise ValueError(f"{path} has both {other} and {name}. Keep one.")
    parts = [part for part in _SHORT if part != "gallery" or any(part in key for key in names)]
    needed = [(part, kind) for part in parts for kind in ("image", "text")]
    if "gallery" in parts or any("labels" in key for key in names):
        needed += [(part, "labels") for part in parts[1:]]
    if missing := [
        f"{kind[0].upper()}_{_SHORT[p]}" for p, kind in needed if (p, kind) not in names
    ]:
        raise ValueError(
            f"{path} lacks {', '.join(missing)}. It holds {_listing(arrays, *arrays)}."
        )
    order = [(part, kind) for part in parts for kind in _KINDS.values()]
    return {key: names[key] for key in order if key in names}


def _check_shapes(
    path: PathLike, arrays: dict[str, np.ndarray], names: dict[tuple[str, str], str]
) -> None:
    def shape(key: tuple[str, str]) -> tuple[int, ...]:
        array = arrays[names[key]]
        is_vector = key[1] == "labels" and array.size == max(array.shape, default=0)
        return (array.size, 1) if is_vector else array.shape

    for (part, kind), name in names.items():
        if len(shape((part, kind))) != 2:
            raise ValueError(f"{path}: {_listing(arrays, name)} must be a matrix, a row an item.")
    for part, kind in names:
        for axis, what, other in ((0, "rows", (part, "image")), (1, "columns", ("test", kind))):
            if shape((part, kind))[axis] != shape(other)[axis]:
                both = _listing(arrays, names[other], names[part, kind])
                raise ValueError(
                    f"{path}: {both} do not match. They need as many {what}, with a row an item."
                )


def _listing(arrays: dict[str, np.ndarray], *names: str) -> str:
    return ", ".join(f"{name} {list(arrays[name].shape)}" for name in names[:24]) or "nothing"

"""The matrix of features, and its ids, among the arrays of a file."""

from collections import Counter
from pathlib import Path

import numpy as np

from torchcp.io.files.arrays import read_arrays

_FEATURE_KEYS = ("features", "embeddings", "x", "fea", "data")
_ID_KEYS = ("ids", "id", "names", "files", "filenames", "paths")


def array_features(path: Path, key: str | None) -> tuple[list[str] | None, np.ndarray]:
    """Return the ids, if there are any, and the matrix called ``key`` or else the likeliest."""
    arrays = read_arrays(path)
    values = as_features(path, arrays[_choose_matrix(path, arrays, key)])
    name = next((name for name in _ID_KEYS if name in arrays), None)
    return (name and _array_ids(path, arrays[name], len(values))) or None, values


def as_features(path: Path | str, values: np.ndarray) -> np.ndarray:
    """Return an array of that file as a finite matrix of float32, or of float64 if it is wide."""
    if values.ndim != 2 or not values.size or values.dtype.kind not in "biuf":
        raise ValueError(
            f"{path} must hold one row of real numbers per item, not {values.dtype} values of "
            f"shape {list(values.shape)}. Reshape it to [items, features]."
        )
    values = values.astype(np.float64 if values.itemsize >= 8 else np.float32, copy=False)
    if len(wrong := np.flatnonzero(~np.isfinite(values).all(axis=1))):
        raise ValueError(f"Row {wrong[0]} of {path} holds NaN or infinity. Remove or impute it.")
    return values


def _choose_matrix(path: Path, arrays: dict[str, np.ndarray], key: str | None) -> str:
    if key is not None:
        found = [key] if key in arrays else []
    else:
        found = [name for name in arrays if name.lower() in _FEATURE_KEYS] or [
            name for name, array in arrays.items() if array.ndim == 2 and min(array.shape) > 1
        ]
    if len(found) == 1:
        return found[0]
    listing = ", ".join(f"{name} {list(array.shape)}" for name, array in arrays.items())
    raise ValueError(f"{path} holds {listing or 'nothing'}. Pick the features as {path}:NAME.")


def _array_ids(path: Path, array: np.ndarray, count: int) -> list[str]:
    if array.dtype.kind == "f" and (array % 1 == 0).all():  # MATLAB's numbers are all doubles.
        array = array.astype(np.int64)
    ids = [
        name.decode(errors="replace") if isinstance(name, bytes) else str(name)
        for name in array.ravel().tolist()
    ]
    if len(ids) != count:
        raise ValueError(f"{path} has {len(ids)} ids for {count} rows. Give each row one id.")
    name, times = Counter(ids).most_common(1)[0]
    if times > 1:
        rows = [row for row, each in enumerate(ids) if each == name]
        raise ValueError(f"Rows {rows[0]} and {rows[1]} of {path} share the id {name!r}.")
    return ids

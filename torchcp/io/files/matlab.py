"""MATLAB's files: through SciPy up to version 7, and through h5py for 7.3, which is HDF5."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.sparse import csc_array

_HDF5 = b"\x89HDF\r\n\x1a\n"
_ITEM_BYTES = {"logical": 1, "int8": 1, "uint8": 1, "int16": 2, "uint16": 2, "single": 4}


def unpacked_size(path: Path) -> int:
    """Return the bytes that the file's arrays take in memory, from their headers alone."""
    if not _is_hdf5(path):
        # A sparse matrix is made dense.
        return sum(math.prod(shape) * _ITEM_BYTES.get(kind, 8) for _, shape, kind in whosmat(path))
    import h5py

    sizes: list[int] = []
    with h5py.File(path, "r") as file:
        file.visititems(lambda _, node: sizes.append(getattr(node, "nbytes", 0)))
    return sum(sizes)


def read_matlab(path: Path) -> dict[str, Any]:
    """Return the arrays, sparse matrices and lists of strings, shaped as MATLAB shows them."""
    if not _is_hdf5(path):
        return {name: _strings(x) for name, x in loadmat(path).items() if not name.startswith("__")}
    import h5py

    with h5py.File(path, "r") as file:
        found = {name: _from_hdf5(node) for name, node in _members(file) if name[0] != "#"}
    return {name: array for name, array in found.items() if array is not None}


def _is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(512 + len(_HDF5))
    return start.startswith(_HDF5) or start[512:] == _HDF5  # MATLAB puts its own header first.


def _strings(array: Any) -> Any:
    """Turn cell arrays of strings, and padded character matrices, into plain strings."""
    if array.dtype == object and all(np.asarray(cell).dtype.kind == "U" for cell in array.flat):
        return np.array(["".join(np.ravel(cell)) for cell in array.flat])
    return np.char.rstrip(array) if array.dtype.kind == "U" else array


def _members(group: Any) -> Iterator[tuple[str, Any]]:
    """Yield what a group holds itself. A link may lead to another file, and is not followed."""
    import h5py

    for name in group:
        if isinstance(group.get(name, getlink=True), h5py.HardLink):
            yield name, group[name]


def _from_hdf5(node: Any) -> Any:
    """Return a variable, or ``None`` for a struct or a cell array that holds more than strings."""
    import h5py

    if "MATLAB_sparse" in node.attrs:
        parts = {name: _values(part) for name, part in _members(node)}
        shape = int(node.attrs["MATLAB_sparse"]), len(parts["jc"]) - 1
        rows, starts = (np.asarray(parts.get(key, ()), dtype=np.int64) for key in ("ir", "jc"))
        matrix = csc_array((parts.get("data", np.empty(0)), rows, starts), shape)
        matrix.check_format()
        return matrix
    if not isinstance(node, h5py.Dataset):
        return None
    if _is_text(node):
        return np.array(_lines(node))
    if h5py.check_ref_dtype(node.dtype):
        references = _values(node).T.ravel()
        cells = [node.file[each] for each in references]
        lines = {cell.id: "".join(_lines(cell)) for cell in set(cells) if _is_text(cell)}
        return np.array([lines[x.id] for x in cells]) if all(map(_is_text, cells)) else None
    if node.attrs.get("MATLAB_empty"):  # Its values are then its shape.
        return np.empty((0, 0))
    return _values(node).T if node.dtype.kind in "biuf" else None  # MATLAB stores by columns.


def _is_text(node: Any) -> bool:
    return node.attrs.get("MATLAB_class") in (b"char", "char")


def _lines(node: Any) -> list[str]:
    if node.attrs.get("MATLAB_empty"):
        return [""]
    rows = np.atleast_2d(_values(node).T).astype("<u2")
    return [row.tobytes().decode("utf-16-le", "replace").rstrip() for row in rows]


def _values(dataset: Any) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise ValueError(f"{dataset.name} keeps its values in another file")
    return np.asarray(dataset[()])

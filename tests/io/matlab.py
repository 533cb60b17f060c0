"""Files as MATLAB saves them with -v7.3: HDF5 behind a header, with every array transposed."""

import h5py
import numpy as np
import scipy.sparse


def save_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            _add(file, name, array)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def _add(file, name, array):
    if scipy.sparse.issparse(array):
        node, array, kind = file.create_group(name), array.tocsc(), "double"
        node["data"], node["ir"], node["jc"] = array.data, array.indices, array.indptr
        node.attrs["MATLAB_sparse"] = np.uint64(array.shape[0])
    elif isinstance(array, str):
        codes = np.frombuffer(array.encode("utf-16-le"), np.uint16)
        node, kind = file.create_dataset(name, data=codes[:, None]), "char"
    elif isinstance(array, list):
        cells = [_add(file, f"#refs#/{name}{at}", text).ref for at, text in enumerate(array)]
        node, kind = file.create_dataset(name, data=[cells], dtype=h5py.ref_dtype), "cell"
    else:
        columns = np.asarray(array, float).reshape(len(array), -1).T
        node, kind = file.create_dataset(name, data=columns, compression="gzip"), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node

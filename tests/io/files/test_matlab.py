"""MATLAB's files, and the benchmark that one of them holds."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests.io.matlab import save_v73
from torchcp.io import read_features, read_labels
from torchcp.io.files import arrays, matlab
from torchcp.io.readers.parts import read_parts

X = np.arange(12.0).reshape(4, 3)
L = np.array([[1, 0], [1, 1], [0, 1], [0, 0]])
PARTS = {
    f"{kind}_{part}": x
    for part in ("tr", "te")
    for kind, x in {"I": X, "T": X[:, :2], "L": L}.items()
}


def test_version_7_3_reads_as_version_7_does(tmp_path):
    given = {"X": X, "S": scipy.sparse.csc_array(X * (X > 6)), "L": L, "y": np.array([3, 1, 3, 2])}
    ids = ["a", "café", "c c", "d"]
    scipy.io.savemat(
        tmp_path / "7.mat", given | {"ids": np.array(ids, object)}, do_compression=True
    )
    for path in (tmp_path / "7.mat", save_v73(tmp_path / "73.mat", given | {"ids": ids})):
        assert read_features(path).ids == ids
        np.testing.assert_array_equal(read_features(path).values, X)
        np.testing.assert_array_equal(read_features(f"{path}:S").values, X * (X > 6))
        assert read_labels(f"{path}:L", 4) == [{"0"}, {"0", "1"}, {"1"}, None]
        assert read_labels(path, 4) == ["3", "1", "3", "2"]


def test_a_small_file_that_would_unpack_past_the_limit_is_not_loaded(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "MAX_ARRAY_BYTES", 1_000_000)
    monkeypatch.setattr(matlab, "read_matlab", pytest.fail)
    zeros = {"X": np.zeros((1000, 500))}
    scipy.io.savemat(tmp_path / "7.mat", zeros, do_compression=True)
    for path in (tmp_path / "7.mat", save_v73(tmp_path / "73.mat", zeros)):
        with pytest.raises(ValueError, match="holds 4 MB, and the limit for such a file is 1 MB"):
            read_features(path)


def test_no_other_file_is_read(tmp_path):
    (tmp_path / "raw").write_bytes(X.tobytes())
    with h5py.File(tmp_path / "link.mat", "w") as file:
        file["X"] = h5py.ExternalLink(save_v73(tmp_path / "other.mat", {"X": X}), "X")
    with h5py.File(tmp_path / "stored.mat", "w") as file:
        file.create_dataset("X", X.shape, X.dtype, external=[(tmp_path / "raw", 0, X.nbytes)])
    for name, message in (("link.mat", "holds nothing"), ("stored.mat", "in another file")):
        with pytest.raises(ValueError, match=message):
            read_features(tmp_path / name)


def test_a_file_that_is_cut_short_is_named(tmp_path):
    path = save_v73(tmp_path / "d.mat", {"X": X})
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ValueError, match=r"d\.mat is damaged"):
        read_features(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"T_te": None}, r"lacks T_te\. It holds I_tr \[4, 3\]"),
        ({"L_te": None}, "lacks L_te"),
        ({"I_db": X}, "lacks T_db, L_db"),
        ({"T_tr": X[:3, :2]}, r"I_tr \[4, 3\], T_tr \[3, 2\] do not match.*rows"),
        ({"I_tr": X[:, :2]}, r"I_te \[4, 3\], I_tr \[4, 2\] do not match.*columns"),
        ({"L_tr": np.ones((4, 3))}, r"L_te \[4, 2\], L_tr \[4, 3\] do not match"),
        ({"L_tr": np.arange(4)}, r"L_te \[4, 2\], L_tr \[1, 4\] do not match"),
        ({"L_te": L.T}, r"I_te \[4, 3\], L_te \[2, 4\] do not match|L_te \[2, 4\], L_tr"),
        ({"I_te": np.ones((4, 3, 2))}, r"I_te \[4, 3, 2\] must be a matrix"),
        ({"L_te": 2 * L}, "L_te has 2 in row 0, column 0"),
        ({"T_te": X[:, :2] * [[1], [np.nan], [1], [1]]}, "Row 1 of .*T_te holds NaN"),
        ({"I_train": X}, "both I_tr and I_train"),
    ],
)
def test_parts_that_do_not_match_are_named(change, message, tmp_path):
    given = {name: x for name, x in (PARTS | change).items() if x is not None}
    scipy.io.savemat(tmp_path / "d.mat", given)
    with pytest.raises(ValueError, match=message):
        read_parts(tmp_path / "d.mat")

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from safetensors.torch import save_file

from torchcp.io import read_features, read_labels

X = np.array([[0.5, 1.0], [2.0, -3.0], [4.0, 0.25]])
IDS = ["007", "NA", "long name"]


@pytest.mark.parametrize(
    ("name", "save", "ids"),
    [
        ("x.npy", lambda p: np.save(p, X.astype(">f2")), None),
        ("x.npz", lambda p: np.savez(p, anything=X, names=IDS, labels=[0, 1, 1]), IDS),
        ("x.npz", lambda p: scipy.sparse.save_npz(p, scipy.sparse.csr_array(X)), None),
        ("x.safetensors", lambda p: save_file({"e": torch.tensor(X).bfloat16()}, p), None),
        ("x.mat", lambda p: scipy.io.savemat(p, {"A": X, "gnd": [1, 2, 2], "ids": IDS}), IDS),
        ("x.mat", lambda p: scipy.io.savemat(p, {"A": X, "ids": np.array(IDS, object)}), IDS),
        ("x.mat", lambda p: scipy.io.savemat(p, {"A": scipy.sparse.csc_array(X)}), None),
        ("x.txt", lambda p: np.savetxt(p, X), None),
        ("x.csv", lambda p: np.savetxt(p, X, delimiter=",", header="u,v"), None),
    ],
)
def test_stored_forms(tmp_path, name, save, ids):
    save(tmp_path / name)
    features = read_features(tmp_path / name)
    assert (features.ids, features.values.tolist()) == (ids, X.tolist())


def test_one_of_several_arrays_is_picked_by_name(tmp_path):
    np.savez(path := tmp_path / "x.npz", first=X, second=2 * X, labels=[4, -1, 7])
    assert read_features(f"{path}:second").values.tolist() == (2 * X).tolist()
    assert read_labels(path, 3) == ["4", None, "7"]
    with pytest.raises(ValueError, match=r"first \[3, 2\], second \[3, 2\].*x.npz:NAME"):
        read_features(path)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x": np.array([[1, 2], [3, np.nan]])}, "Row 1 of .* holds NaN"),
        ({"x": np.zeros((2, 2, 2))}, r"shape \[2, 2, 2\]"),
        ({"x": X.astype(complex)}, "real numbers"),
        ({"x": X.astype(object)}, "Python objects"),
        ({"x": X, "ids": ["a", "b", "a"]}, "Rows 0 and 2 .* share the id 'a'"),
        ({"x": X, "ids": ["a"]}, "1 ids for 3 rows"),
    ],
)
def test_faulty_arrays_are_refused(tmp_path, arrays, message):
    np.savez(tmp_path / "x.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        read_features(tmp_path / "x.npz")


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".safetensors", ".mat"])
@pytest.mark.parametrize("text", ["", "not an array, whatever the name says"])
def test_damaged_arrays_are_refused(file, suffix, text):
    with pytest.raises(ValueError, match=f"x{suffix} is damaged"):
        read_features(file(text, f"x{suffix}"))


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("u,v\n0.5,1\n2,-3\n4,0.25", None),
        ("0.5,1\n2,-3\n4,0.25", None),
        ("u,v,ID\n0.5,1,10\n2,-3,5\n4,0.25,07", ["10", "5", "07"]),
        ("patient_id,u,v\n10,0.5,1\n5,2,-3\n7,4,0.25", ["10", "5", "7"]),
        (",0,1\n0,0.5,1\n1,2,-3\n2,4,0.25", ["0", "1", "2"]),
        ("id,0,1\na,0.5,1\nb,2,-3\nc,4,0.25", ["a", "b", "c"]),
        (",id,0,1\n0,a,0.5,1\n1,b,2,-3\n2,c,4,0.25", ["a", "b", "c"]),
        ('"u" "v"\n"a" 0.5 1\n"b" 2 -3\n"c" 4 0.25', ["a", "b", "c"]),
        ("007,0.5,1\n8,2,-3\n9,4,0.25", ["007", "8", "9"]),
        ("1,0.5,1.0\n2,2.0,-3.0\n3,4.0,0.25", ["1", "2", "3"]),
        ('id,u,v\n="007",5e-1,1\n\'=b,2,−3\nc,4,25%', ["007", "=b", "c"]),
    ],
)
def test_layouts(file, text, ids):
    features = read_features(file(text))
    assert (features.ids, features.values.tolist()) == (ids, X.tolist())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1\n0.5,1\n2,-3\n4,0.25", "line 1 was read as column names"),
        ("u,v,label\n0.5,1,0\n2,-3,1\n4,0.25,1", "column 'label' is left out"),
        ("u,v,notes\n0.5,1,odd\n2,-3,\n4,0.25,", "column 'notes' is left out"),
        ("a,0.5,1\nb,2,-3\nc,4,0.25\nTotal,6.5,-1.75", "line 4: what seems a total"),
    ],
)
def test_what_is_left_out_is_mentioned(file, text, message):
    with pytest.warns(UserWarning, match=message):
        assert read_features(file(text)).values.tolist() == X.tolist()


def test_a_last_column_of_words_needs_no_name(file):
    with pytest.warns(UserWarning, match="column 3 is left out"):
        assert read_features(file("0.5,2,good\n" * 10)).values.tolist() == [[0.5, 2]] * 10


@pytest.mark.parametrize("text", ['"1,234.5",2.5', "1.234,5;2,5", "1 234,5\t2,5", "1234,500;2,500"])
def test_grouped_digits(file, text):
    assert read_features(file(text)).values.tolist() == [[1234.5, 2.5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,u,v\na,1,2\nb,,3", "line 3: column 'u' is empty"),
        ("id,u,v\na,,\nb,1,3", "line 2: column 'u' is empty"),
        ("a,1,2\nb,3", "line 2: column 3 is empty"),
        ("a\nb,1,3\nc,2,x", "line 3: column 3 holds 'x'"),
        ("nan,nan\n1,2\n3,4", "line 1: column 1 holds 'nan'"),
        ("id,u,v\na,1,2\nb,3,inf", "line 3: column 'v' holds 'inf'"),
        ("id,u,v\na,1,2\nb,3,1_0", "line 3: column 'v' holds '1_0'"),
        ("id,u,v\na,1,2\n\na,3,4", "line 4: the id 'a' is also on line 2"),
        ("id,u,v\na,1,2\n,3,4", "line 3: the id in column 'id' is empty"),
        ("u\tv\n1,234\t2", "line 2: '1,234' may mean 1.234 or 1234"),
        ("u;v\n0,5;1\n0.5;2", "line 3: .*another decimal mark"),
        ("17,0.5,1.5\n4,2.5,3.5", "line 1: .*may be ids or a feature"),
    ],
)
def test_faulty_tables_are_refused_by_line(file, text, message):
    with pytest.raises(ValueError, match=f"t.csv, {message}"):
        read_features(file(text))


@pytest.mark.parametrize("name", ["target", "Cluster"])
def test_a_column_that_would_be_read_as_labels_is_no_feature(file, name):
    with pytest.warns(UserWarning, match=f"'{name}' is left out"):
        assert read_features(file(f"x,{name}\n0.5,0\n1.5,1\n")).values.tolist() == [[0.5], [1.5]]

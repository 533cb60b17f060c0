"""Label matrices and lists in a cell, as people save them."""

import json

import numpy as np
import pytest

from tests.io.files.test_forms import every_form, save
from torchcp.constraints.labels import encode_labels
from torchcp.io import read_labelling, read_labels

IDS, NAMES = ["a.jpg", "b.jpg", "c.jpg", "d.jpg", "e.jpg"], ["sky", "sea", "sea lion"]
MATRIX = np.array([[1, 1, 0], [0, 1, 0], [1, 0, 1], [0, 1, 1], [1, 0, 0]])
LISTS = [[name for name, flag in zip(NAMES, row, strict=True) if flag] for row in MATRIX]
SETS, NUMBERS = list(map(set, LISTS)), [set(map(str, np.flatnonzero(row))) for row in MATRIX]


@every_form
def test_a_matrix_in_every_form(tmp_path, form):
    rows, path = MATRIX.tolist(), tmp_path / "t.csv"
    spell = form.get("header", str)
    expected = [set(map(spell, each)) for each in SETS] if spell else NUMBERS
    assert read_labels(save(path, [NAMES, *rows], **form), 5) == expected
    keyed = [[name, *row] for name, row in zip(IDS, rows, strict=True)][::-1]
    assert read_labels(save(path, [["file", *NAMES], *keyed], **form), IDS) == expected


@every_form
@pytest.mark.parametrize("mark", [";", "|", ", "])
def test_lists_in_every_form(tmp_path, form, mark):
    rows = [("id", "labels"), *zip(IDS, map(mark.join, LISTS), strict=True)]
    assert read_labels(save(tmp_path / "t.csv", rows, **form), IDS) == SETS


@pytest.mark.parametrize("top", ["", "Labels of the test set\n\n"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", [",", ";", "\t", " "])
def test_bare_rows(file, mark, end, top):
    def read(rows):
        text = top + "".join(mark.join(row) + "\n" for row in rows)
        return read_labels(file(text.replace("\n", end), "t.txt"), 5)

    for spell in (str, "{:.18e}".format, lambda x: str(2 * x - 1), lambda x: str(bool(x))):
        assert read([map(spell, row) for row in MATRIX]) == NUMBERS
    if mark != " ":
        assert read(LISTS) == SETS


def test_lists_as_programs_write_them(file, columns, tmp_path):
    for spell, expected in ((str, SETS), (json.dumps, SETS)):
        assert read_labels(columns("id,label", IDS, map(spell, LISTS)), IDS) == expected
    for lists in (MATRIX.tolist(), [list(map(int, each)) for each in NUMBERS]):
        records = [{"id": name, "labels": each} for name, each in zip(IDS, lists, strict=True)]
        assert read_labels(file(json.dumps(records), "t.json"), IDS) == NUMBERS
        spaced = (" ".join(map(str, each)) for each in lists)
        assert read_labels(columns("id,label", IDS, spaced), IDS) == NUMBERS
    assert read_labels(columns(",0,1,2", range(5), *MATRIX.T), 5) == NUMBERS  # pandas.
    np.save(tmp_path / "t.npy", MATRIX.astype(bool))
    assert read_labels(tmp_path / "t.npy", 5) == NUMBERS


def test_one_hot_rows_are_plain_classes(columns, tmp_path):
    np.save(tmp_path / "t.npy", hot := np.eye(4, 3, dtype=int)[[2, 0, 3, 1]])
    assert read_labelling(tmp_path / "t.npy", 4).labels == ["2", "0", None, "1"]
    assert read_labels(columns("a,b,c", *hot.T), 4) == ["c", "a", None, "b"]


def test_a_lone_column_under_titles(file):
    text = "Test set\nExported on Monday\nlabels\n" + "\n".join(map(";".join, LISTS))
    assert read_labels(file(text), 5) == SETS


def test_a_column_of_remarks_is_passed_over(columns):
    path = columns(f"id,{','.join(NAMES)},remarks", IDS, *MATRIX.T, ["checked"] * 5)
    with pytest.warns(UserWarning, match="taken for a label matrix, not 'remarks'"):
        assert read_labels(path, IDS) == SETS


def test_empty_columns_beside_the_labels_make_no_matrix(columns):
    path = columns("id,mood,note,date", IDS, ["glad", "", "", "sad", ""], [""] * 5, [""] * 5)
    with pytest.warns(UserWarning, match="'mood' was taken for the labels"):
        assert read_labels(path, IDS) == ["glad", None, None, "sad", None]


def test_a_separator_inside_names_does_not_cut_them(columns):
    names = ["Food, drink", "Travel", "R&D; other", "lost card", "card"]
    assert read_labels(columns("id,label", IDS, names), IDS) == names
    path = columns("id,label", IDS[:2], names := ["Billing, refund", "Billing, invoice"])
    with pytest.warns(UserWarning, match="read as one class.*semicolons"):
        assert read_labels(path, IDS[:2]) == names
    assert read_labels(path, IDS[:2], multilabel=True)[0] == {"Billing", "refund"}
    path = columns("id,label", IDS[:2], ["a;b", "a"])
    assert read_labels(path, IDS[:2], multilabel=False) == ["a;b", "a"]


def test_a_clustering_is_told_of_several_classes(columns):
    with pytest.raises(ValueError, match=r"row 0 several classes \(sea; sky\)"):
        read_labelling(columns(",".join(NAMES), *MATRIX.T), 5)
    with pytest.warns(UserWarning, match="'sky;sea' seems to list several"):
        read_labelling(columns("id,label", IDS, map(";".join, LISTS)), IDS)


def test_a_wrong_matrix_is_named(file, columns, tmp_path):
    np.save(tmp_path / "t.npy", MATRIX.T)
    for path, message in (
        (tmp_path / "t.npy", r"shape \[3, 5\].*\[5, classes\].*Transpose"),
        (columns("", *MATRIX[:4].T), "4 rows and 3 columns, for 5 items"),
        (file("a,b,c,d\n1,0,0,1\n0,2,1,0\n0,0,1,1\n", "u.csv"), "line 3: column 'b' holds '2'"),
        (file("id,a,b,c\n0,n/a,0,1\n1,0,1,0\n2,1,1,0\n", "v.csv"), "line 2: column 'a' holds"),
    ):
        with pytest.raises(ValueError, match=message):
            read_labels(path, 5)


def test_sets_are_encoded_as_the_matrix_that_they_came_from():
    matrix = np.eye(12, dtype=bool) | np.eye(12, k=1, dtype=bool)
    sets = [set(map(str, np.flatnonzero(row))) for row in matrix]
    (first, second), classes = encode_labels(sets, ["10", None])
    assert (first.tolist(), classes) == (matrix.tolist(), list(map(str, range(12))))
    assert second.nonzero().tolist() == [[0, 10]]
